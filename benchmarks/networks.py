"""Chain models and Vosk folders, against real Kaldi and the vosk package."""

import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

import kaldi_ec
from common import cpu_seconds, kaldi, parser, print_table, run_parts, subset
from kaldi_ec.data.features import Features
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.matrices import read_archive, write_archive
from kaldi_ec.formats.text import read_table, write_rows
from kaldi_ec.models.model_dir import ModelDir
from personalize import HOME, audio, both_halves, enter_ocean, measured, show
from protocols import HALVES, LANG
from recogniser import kaldi_wer

CHAIN = "exp/chain"


def speed(arguments) -> None:
    """Kaldi gets its features ready-made, and we start from the audio."""
    enter_ocean(arguments)
    data, beams = audio("data/dev", "dev_audio"), "--beam=13 --max-active=3000 --lattice-beam=6"
    kaldi(
        f"compute-mfcc-feats --config={CHAIN}/mfcc.conf scp:{data}/wav.scp ark,scp:raw.ark,raw.scp &&"
        "apply-cmvn-online "
        f"--spk2utt=ark:data/dev/spk2utt {CHAIN}/global_cmvn.stats scp:raw.scp ark:feats.ark"
    )
    theirs = (
        f"nnet3-latgen-faster {beams} --acoustic-scale=1.0 --frame-subsampling-factor=3 --allow-partial=true "
    )
    theirs += f"{CHAIN}/final.mdl {CHAIN}/graph/HCLG.fst ark:feats.ark 'ark:|gzip -c >lat.gz'"
    ours = f"kaldi-ec recognize {beams} {CHAIN}/graph {CHAIN} {data} {CHAIN}/decode_ours"
    times = [cpu_seconds(partial(kaldi, command)) for command in (theirs, ours)]
    wers = [kaldi_wer("data/dev", f"{CHAIN}/{name}", 10) for name in ("decode_dev", "decode_ours")]
    print_table(("", "Kaldi", "`recognize`"), [("% WER", *wers), ("CPU seconds", *times)])


def pool(arguments) -> None:
    adapts, tests = enter_ocean(arguments)
    given = ("--nj=2", "--lang", LANG, "--pool")
    costs = [
        (
            "the pool and 47 speakers",
            *measured(*given, audio("data/pool"), CHAIN, adapts[0], HOME / "chain0"),
        ),
        (
            "47 speakers, given the profile",
            *measured(*given, HOME / "chain0", CHAIN, adapts[1], HOME / "chain1"),
        ),
    ]
    print_table(("learning", "seconds", "CPU seconds", "MB"), costs)
    before = kaldi_ec.score("data/dev", f"{CHAIN}/decode_dev", lang=LANG, lm_weight=10)[0]
    show({"Kaldi": before, "`personalize`": both_halves("chain", tests)})


def vosk_hears(model: Path | str, data: Path | str) -> list[list[str]]:
    command = [sys.executable, "run_vosk.py", model, f"{data}/wav.scp"]
    return [line.split() for line in subprocess.check_output(command, text=True).splitlines()]


def _alone(adapt: str, test: str, name: str) -> tuple[float, list[list[str]], list[list[str]]]:
    home = HOME / "alone" / name
    own = (
        audio(adapt, f"alone/{name}/adapt", speakers=[name]),
        audio(test, f"alone/{name}/test", speakers=[name]),
    )
    seconds = measured("vosk", own[0], home / "profile")[1]
    seconds += cpu_seconds(partial(kaldi_ec.export, home / "profile", home / "model"))
    found = seconds, vosk_hears("vosk", own[1]), vosk_hears(home / "model", own[1])
    shutil.rmtree(home)
    return found


def vosk(arguments) -> None:
    """Each speaker alone, from the Vosk folder alone."""
    enter_ocean(arguments)
    names = list(read_table("data/dev/spk2utt"))[:: arguments.every]
    with ProcessPoolExecutor(2) as workers:
        runs = [run for half in HALVES for run in workers.map(partial(_alone, *half), names)]
    (seconds, *texts), systems = zip(*runs), {}
    for name, rows in zip(("Vosk", "Vosk with the export"), texts):
        write_rows(HOME / "text", chain(*rows))
        systems[name] = kaldi_ec.score(subset("data/dev", HOME / "some", speakers=names), HOME / "text")[0]
    show(systems)
    print(
        f"{len(names)} speakers; CPU seconds for each: mean {np.mean(seconds):.1f}, most {max(seconds):.1f}\n"
    )


def _parity(am: Path, data: Path) -> list[tuple[str, str]]:
    """Kaldi's offline decoder gives each chunk one i-vector, so this compares in that way."""
    (am / "streaming").unlink()
    source, speech, folder = ModelDir(am), read_data_dir(data), am / "ivector"
    features, dim = Features(speech, source), source.network.network.dim
    write_archive(Path("raw.ark"), ((utt, features.raw(utt)) for utt in speech.utterances))
    write_rows(Path("spk2utt"), ([name, *utts] for name, utts in speech.spk2utt.items()))
    kaldi(
        f"ivector-extract-online2 --max-count=100 --cmvn-config={folder}/online_cmvn.conf "
        f"--splice-config={folder}/splice.conf --lda-matrix={folder}/final.mat "
        f"--diag-ubm={folder}/final.dubm "
        f"--global-cmvn-stats={folder}/global_cmvn.stats --ivector-extractor={folder}/final.ie "
        "ark:spk2utt ark:raw.ark ark:ivectors.ark && nnet3-compute --use-gpu=no --frame-subsampling-factor=3 "
        "--online-ivectors=ark:ivectors.ark --online-ivector-period=10 "
        f"{am}/final.mdl ark:raw.ark ark:out.ark"
    )
    outputs, gaps = dict(read_archive("out.ark")), []
    for utt, theirs in read_archive("ivectors.ark"):
        given = np.hstack([raw := features.raw(utt), np.repeat(theirs, 10, axis=0)[: len(raw)]])
        apart = np.linalg.norm(features[utt][::10, dim:] - theirs) / np.linalg.norm(theirs)
        gaps.append((np.abs(source.network.outputs(given) - outputs[utt]).max(), apart))
    names = "outputs, largest difference", "i-vectors, largest relative distance"
    return [(name, f"{gap:.0e}") for name, gap in zip(names, np.max(gaps, axis=0))]


def published(arguments) -> None:
    """With a published model in any language: its own words for some speech stand in for transcripts."""
    enter_ocean(arguments)
    model, home = arguments.published or sys.exit("Give --published."), HOME / "published"
    data = audio("data/dev_a", "published/data", speakers=list(read_table("data/dev_a/spk2utt"))[:1])
    write_rows(data / "text", before := vosk_hears(model, data))
    (home / "words").write_text(f"kaldi-ec = {' '.join(max(before, key=len)[1:3])}\n", encoding="utf-8")
    commands = {
        "`import-vosk`": ("import-vosk", model, home / "imported"),
        "`personalize`, ten sentences": ("personalize", model, data, home / "profile"),
        "`export`": ("export", home / "profile", home / "plain"),
        "`export --words`": ("export", "--words", home / "words", home / "profile", home / "more"),
    }
    rows = [(name, *measured(*rest, command=command)) for name, (command, *rest) in commands.items()]
    print_table(("", "seconds", "CPU seconds", "MB"), rows)
    rows = _parity(home / "imported/am", data)
    for name in ("plain", "more"):
        shutil.copytree(Path(model, "am"), home / name / "am", dirs_exist_ok=True)
        same = sum(a == b for a, b in zip(before, vosk_hears(home / name, data)))
        rows.append(
            (f"the same words with the old network and the graph of `{name}`", f"{same} of {len(before)}")
        )
    print_table(("against Kaldi and Vosk", ""), rows)


def main() -> None:
    options = parser(__doc__, audio=True)
    options.add_argument("--every", type=int, default=1, help="for vosk, take one speaker in so many")
    options.add_argument(
        "--published", type=lambda path: Path(path).resolve(), help="a Vosk model with i-vectors"
    )
    run_parts(options, (speed, pool, vosk, published))


if __name__ == "__main__":
    main()
