"""personalize and transcribe, from audio with default options, against stock Kaldi on the same data."""

import contextlib
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import kaldi_ec
from common import DIGIT_WORDS, cpu_seconds, enter_pack, link, parser, print_table, run_parts, subset
from kaldi_ec.data.features import Features
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.text import read_table, write_rows
from kaldi_ec.live.offline import OfflineRecognizer
from kaldi_ec.profile.pipeline import SpeakerPipeline
from kaldi_ec.profile.profile_dir import ProfileDir
from protocols import HALVES, LANG, joined
from stock import HOME as STOCK_HOME
from stock import Stock

HOME = Path("ec/personalize")
TRI3, MONO = "exp/tri3", "exp/mono"


def audio(data: str, name: str = "", has_text: bool = True, **wanted: list[str]) -> Path:
    """A data dir with nothing but the audio, and the transcripts if they are to be learned from."""
    out = Path(subset(data, HOME / (name or Path(data).name + "_test" * (not has_text)), **wanted))
    for table in ("feats.scp", "cmvn.scp", *["text"] * (not has_text)):
        (out / table).unlink(missing_ok=True)
    return out


def transcribed(profile: Path, test: Path, nj: int = 1) -> Path:
    kaldi_ec.transcribe(profile, test, out := profile.with_name(f"{profile.name}_decode"), nj=nj)
    return out


def best_score(reference: str, lattices: Path | str):
    """At the LM weight that suits the test set best, which flatters a rival."""
    scores = (
        kaldi_ec.score(reference, lattices, lang=LANG, lm_weight=weight)[0] for weight in range(8, 31, 2)
    )
    return min(scores, key=lambda score: score.wer)


def digit_wer(test: Path, size: int, words: list[str]) -> float:
    name = f"{size}_" + "".join(str(DIGIT_WORDS.index(word)) for word in words)
    kaldi_ec.personalize(
        MONO, audio(f"data/adapt{size}", f"adapt{name}", words=words), HOME / name, lang=LANG
    )
    return kaldi_ec.score("data/test", transcribed(HOME / name, test))[0].wer


def digits(arguments) -> None:
    enter_pack(arguments, "digits")
    link("corpus/recordings", arguments.fsdd / "recordings")
    rng, stock, rows = np.random.default_rng(0), Stock(MONO, "--beam=13 --max-active=7000"), []
    test, unsupervised = audio("data/test", has_text=False), f"{MONO}/decode_fmllr_dev"
    for size in (10, 30, 100):
        halves = [sorted(rng.choice(DIGIT_WORDS, 5, replace=False).tolist()) for _ in range(arguments.halves)]
        with ProcessPoolExecutor(2) as pool:
            whole, *partly = pool.map(
                partial(digit_wer, test, size), [DIGIT_WORDS, *map(list, set(map(tuple, halves)))]
            )
        adapt = f"data/adapt{size}"
        rivals = [
            best_score("data/test", stock.decode(f"{size}_{n}", [(adapt, "data/test")], transforms)).wer
            for n, transforms in enumerate((unsupervised, stock.supervised_transforms(adapt)))
        ]
        rows.append((size, *rivals, whole, max(partly)))
    header = ("stock: unsupervised fMLLR, MAP", "stock: supervised fMLLR, MAP", "`personalize`", "worst half")
    print_table(("utterances a speaker", *header), rows)


def memory(pid: int) -> float:
    """MB of a process and its descendants, with shared pages counted once."""
    with contextlib.suppress(OSError, IndexError):
        own = int(Path(f"/proc/{pid}/smaps_rollup").read_text().split("Pss:")[1].split()[0]) / 1024
        return own + sum(
            memory(int(child)) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        )
    return 0.0


def measured(*arguments: object, command: str = "personalize") -> tuple[float, float, float]:
    """Seconds, CPU seconds and peak MB of a command, whose output goes to the screen."""
    start, peaks = time.monotonic(), [0.0]

    def run() -> None:
        line = [sys.executable, "-m", "kaldi_ec", command, *map(str, arguments)]
        with open(HOME / "log", "a") as log, subprocess.Popen(line, stderr=log) as process:
            while process.poll() is None:
                peaks.append(memory(process.pid))
                time.sleep(0.5)
        if process.returncode:
            sys.exit(f"{command} failed: see {HOME.absolute() / 'log'}")

    cpu = cpu_seconds(run)
    return time.monotonic() - start, cpu, max(peaks)


@threadpool_limits.wrap(1)
def up_to(stage: int, path: Path, test: Path) -> list[list[str]]:
    """The words of a profile without the stages after this line of its table."""
    stored = ProfileDir(path)
    profile = stored.read()
    data = read_data_dir(test)
    features = Features(data, stored.dirs.am, any_rate=True)
    last = [step.name for step in profile.steps].index(profile.results[stage].name)
    blank = [step.blank(profile.base) for step in profile.steps]
    profile = replace(profile, steps=[*profile.steps[: last + 1], *blank[last + 1 :]])
    found = []
    for name, utts in data.spk2utt.items():
        recognizer = OfflineRecognizer(SpeakerPipeline(profile.base, profile.params(name)), unsupervised=True)
        for each in recognizer(Utterance(utt, raw=features.raw(utt)) for utt in utts):
            found.append([each.utt, *(word.word for word in each.words)])
    return found


def show(systems: dict) -> None:
    def wer(score, kind: str) -> float:
        own = [errors for name, errors in score.speakers.items() if name.startswith(kind)]
        return 100 * sum(each.total for each in own) / sum(each.words for each in own)

    rows = [(name, score.wer, wer(score, "child"), wer(score, "adult")) for name, score in systems.items()]
    print_table(("% WER", "all", "children", "adults"), rows)


def both_halves(name: str, tests: list[Path]):
    decodes = [transcribed(HOME / f"{name}{half}", test, nj=2) for half, test in enumerate(tests)]
    both = HOME / f"{name}_both"
    both.mkdir(exist_ok=True)
    (both / "ctm").write_bytes(b"".join((each / "ctm").read_bytes() for each in decodes))
    joined(decodes, both / "text")
    (score,) = kaldi_ec.score("data/dev", both)
    print(*(line for line in str(score).splitlines() if line.startswith("Confidence, words")), flush=True)
    return score


def enter_ocean(arguments) -> tuple[list[Path], list[Path]]:
    enter_pack(arguments, "ocean")
    link("corpus/WAVE", arguments.speechocean / "WAVE")
    return [audio(adapt) for adapt, _ in HALVES], [audio(test, has_text=False) for _, test in HALVES]


def ocean(arguments) -> None:
    adapts, tests = enter_ocean(arguments)
    costs = [
        (
            "the pool and 47 speakers",
            *measured(
                "--nj=2", "--lang", LANG, "--pool", audio("data/pool"), TRI3, adapts[0], HOME / "pool0"
            ),
        )
    ]
    # A profile hands on its pool alone, so the second half meets nothing of the first.
    known, one = ("--pool", HOME / "pool0"), [next(iter(read_table("data/dev_b/spk2utt")))]
    costs.append(
        (
            "one speaker, given the profile",
            *measured(*known, TRI3, audio("data/dev_b", "one", speakers=one), HOME / "one_profile"),
        )
    )
    costs.append(
        ("47 speakers, given the profile", *measured("--nj=2", *known, TRI3, adapts[1], HOME / "pool1"))
    )
    print_table(("learning", "seconds", "CPU seconds", "MB"), costs)
    show({"`personalize`": both_halves("pool", tests)})


def stages(arguments) -> None:
    """After ``ocean``. The last stage that was kept is the whole."""
    tests, systems = enter_ocean(arguments)[1], {}
    profiles = [HOME / f"pool{half}" for half in range(2)]
    tables = [ProfileDir(path).read(with_graphs=False).results for path in profiles]
    kept = sorted({at for table in tables for at, result in enumerate(table) if at and result.is_kept})
    for stage in kept[:-1]:
        with ProcessPoolExecutor(2) as pool:
            write_rows(HOME / "text", chain(*pool.map(partial(up_to, stage), profiles, tests)))
        systems[tables[0][stage].name] = kaldi_ec.score("data/dev", HOME / "text")[0]
    show(systems | {tables[0][kept[-1]].name: kaldi_ec.score("data/dev", HOME / "pool_both")[0]})


def pool_alone(arguments) -> None:
    """After ``ocean``. Under new names, the speakers get nothing of their transcripts."""
    tests, decodes = enter_ocean(arguments)[1], []
    for half, (_, test) in enumerate(HALVES):
        strangers = audio(test, f"strangers{half}", has_text=False)
        rows = read_table(tests[half] / "utt2spk").items()
        write_rows(strangers / "utt2spk", ((utt, f"new_{name}") for utt, (name,) in rows))
        decodes.append(HOME / f"strangers{half}_decode")
        kaldi_ec.transcribe(HOME / f"pool{half}", strangers, decodes[-1], nj=2)
    show({"the pool alone": kaldi_ec.score("data/dev", joined(decodes, HOME / "text"))[0]})


def no_pool(arguments) -> None:
    adapts, tests = enter_ocean(arguments)
    for half, adapt in enumerate(adapts):
        measured("--nj=2", "--lang", LANG, TRI3, adapt, HOME / f"alone{half}")
    show({"`personalize`, no pool": both_halves("alone", tests)})


def rival(arguments) -> None:
    enter_ocean(arguments)
    stock = Stock(TRI3, "--beam=12 --max-active=3000")
    pooled = stock.adapted(f"{TRI3}/final.mdl", "data/pool", f"{TRI3}/decode_pool", STOCK_HOME / "pool.mdl")
    decodes = {
        "before": f"{TRI3}/decode_dev",
        "stock, no pool": stock.decode("own", HALVES, f"{TRI3}/decode_dev"),
        "stock": stock.decode("dev", HALVES, f"{TRI3}/decode_dev", pooled),
    }
    systems = {}
    for name, lattices in decodes.items():
        systems[f"{name}, LM weight 20"] = kaldi_ec.score("data/dev", lattices, lang=LANG, lm_weight=20)[0]
        best = best_score("data/dev", lattices)
        systems[f"{name}, best LM weight: {best.lm_weight}"] = best
    show(systems)


def main() -> None:
    options = parser(__doc__, audio=True)
    options.add_argument("--halves", type=int, default=5, help="of the digits, to adapt on at each size")
    run_parts(options, (digits, ocean, stages, pool_alone, no_pool, rival))


if __name__ == "__main__":
    main()
