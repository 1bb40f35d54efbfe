"""Speakers with dysarthria and a downloaded Vosk model: files, streams and the export."""

import argparse
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

import kaldi_ec
from common import ROOT, enter_pack, link, parser, print_table, run_parts, subset
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.text import read_table, write_rows
from kaldi_ec.profile.profile_dir import ProfileDir
from kaldi_ec.scoring.wer import sum_errors
from live import streamed, waves
from personalize import HOME, measured, transcribed, up_to

MODEL = Path("model")
TEST = "data/test"
PROFILE = HOME / "adapt34"


def enter(arguments) -> dict[str, str]:
    """Returns a data dir of each speaker's test speech, with no transcripts."""
    enter_pack(arguments, "dysarthric")
    link("corpus", arguments.torgo)
    link(str(MODEL), arguments.published)
    speakers = sorted({name for (name,) in read_table(f"{TEST}/utt2spk").values()})
    parts = {name: subset(TEST, HOME / f"test_{name}", speakers=[name]) for name in speakers}
    for part in parts.values():
        Path(part, "text").unlink()
    return parts


def in_parallel(work, *arguments) -> list:
    with ProcessPoolExecutor(2) as workers:
        return list(workers.map(work, *arguments))


def text_file(name: str, parts) -> Path:
    write_rows(HOME / name, sorted(chain(*parts)))
    return HOME / name


def vosk_ctm(model: Path, data: str, *grammar: str) -> str:
    command = [sys.executable, ROOT / "benchmarks" / "vosk_ctm.py", model, f"{data}/wav.scp", *grammar]
    return subprocess.check_output(command, text=True)


def exported_ctm(name: str, data: str) -> str:
    kaldi_ec.export(PROFILE, model := HOME / f"export_{name}", speaker=name)
    return vosk_ctm(model, data)


def streamed_words(name: str, data: str) -> list[list[str]]:
    recognizer = kaldi_ec.Recognizer(PROFILE, speaker=name)
    return [[utt, *streamed(recognizer, samples)[0]] for utt, samples in waves(Path(data)).items()]


def show(systems: dict[str, Path | str]) -> None:
    rows = []
    for title, path in systems.items():
        (score,) = kaldi_ec.score(TEST, path)
        total = score.total
        right = 100 * (total.words - total.substitutions - total.deletions) / total.words
        rates = [score.wer, right, *(each.wer for each in score.speakers.values())]
        for kind in ("sentences", "words"):
            rates.append(sum_errors(score.utterances[utt] for utt in read_table(f"data/{kind}/text")).wer)
        curve = score._confidence and score._confidence.words
        quality = (f"{curve.auc:.3f}", f"{curve.nce:.3f}") if curve else ("", "")
        rows.append((title, *(f"{each:.1f}" for each in rates), *quality))
    print_table(
        ("", "% WER", "% of words right", *score.speakers, "sentences", "single words", "AUC", "NCE"), rows
    )


def rivals(arguments) -> None:
    """Whisper's words come with the pack."""
    parts = enter(arguments)
    (HOME / "vosk.ctm").write_text("".join(in_parallel(partial(vosk_ctm, MODEL), parts.values())))
    show({"Vosk": HOME / "vosk.ctm", "Whisper small, not adapted": "whisper_small.txt"})


def learned(data: str, profile: Path) -> Path:
    """The decode dir of the test speech, by a profile of all four speakers."""
    costs = measured("--nj=2", MODEL, data, profile)
    print_table(("learning", "seconds", "CPU seconds", "MB"), [("four speakers", *costs)])
    return transcribed(profile, Path(TEST), nj=2)


def wer_at_mix_of(data: str, decode: Path) -> float:
    """The test's WER, if it had the same shares of each speaker's sentences and single words as ``data``."""

    def kinds(folder: str) -> dict[str, tuple[str, bool]]:
        speakers = read_table(f"{folder}/utt2spk")
        return {
            utt: (speakers[utt][0], len(words) > 1) for utt, words in read_table(f"{folder}/text").items()
        }

    errors = kaldi_ec.score(TEST, decode)[0].utterances
    tested = kinds(TEST)
    rates = {
        kind: sum_errors(errors[utt] for utt in tested if tested[utt] == kind).wer
        for kind in set(tested.values())
    }
    text = read_table(f"{data}/text")
    return float(np.mean([rates[kind] for utt, kind in kinds(data).items() for _ in text[utt]]))


def files(arguments) -> None:
    enter(arguments)
    decode = learned("data/adapt34", PROFILE)
    show({"`personalize` and `transcribe`": decode})
    print(f"The test's WER at the mix that the promise is for: {wer_at_mix_of('data/adapt34', decode):.1f}\n")


def more_speech(arguments) -> None:
    enter(arguments)
    show({"with all of `adapt`": learned("data/adapt", HOME / "adapt")})


def words_alone(name: str, test: str) -> list[list[str]]:
    home = HOME / f"adapt34_{name}"
    measured(MODEL, subset("data/adapt34", home, speakers=[name]), profile := home.with_suffix(".profile"))
    return [[utt, *words] for utt, words in read_table(transcribed(profile, Path(test)) / "text").items()]


def alone(arguments) -> None:
    parts = enter(arguments)
    found = in_parallel(words_alone, parts, parts.values())
    show({"each speaker learned alone": text_file("alone", found)})


def shuffled(arguments) -> None:
    """Each recording gets the transcript of another of its speaker's."""
    enter(arguments)
    data = Path(subset("data/adapt34", HOME / "shuffled"))
    text = read_table(data / "text")
    rng = np.random.default_rng(0)
    for utts in read_data_dir(data).spk2utt.values():
        order = rng.permutation(utts).tolist()
        text |= {utt: text[other] for utt, other in zip(order, np.roll(order, 1))}
    write_rows(data / "text", ([utt, *words] for utt, words in text.items()))
    show({"with shuffled transcripts": learned(str(data), HOME / "shuffled_profile")})


def streams(arguments) -> None:
    """After ``files``."""
    parts = enter(arguments)
    show({"`Recognizer`": text_file("streams", in_parallel(streamed_words, parts, parts.values()))})


def export(arguments) -> None:
    """After ``files``."""
    parts = enter(arguments)
    (HOME / "export.ctm").write_text("".join(in_parallel(exported_ctm, parts, parts.values())))
    show({"Vosk with the export": HOME / "export.ctm"})


def stages(arguments) -> None:
    """After ``files``, which gives the figure of the last stage that was kept."""
    parts = [Path(each) for each in enter(arguments).values()]
    results = ProfileDir(PROFILE).read(with_graphs=False).results
    kept = [at for at, result in enumerate(results) if at and result.is_kept]
    kaldi_ec.transcribe(MODEL, TEST, HOME / "plain", nj=2)
    systems: dict[str, Path | str] = {"`transcribe` with the plain model": HOME / "plain"}
    for at in kept[:-1]:
        systems[results[at].name] = text_file(f"stage{at}", in_parallel(partial(up_to, at, PROFILE), parts))
    show(systems | {results[kept[-1]].name: HOME / "adapt34_decode"})


def add_inputs(options: argparse.ArgumentParser) -> argparse.ArgumentParser:
    for name, what in (("torgo", "the audio of `dysarthric`"), ("published", "vosk-model-small-en-us")):
        options.add_argument(f"--{name}", type=lambda path: Path(path).resolve(), required=True, help=what)
    return options


def main() -> None:
    options = add_inputs(parser(__doc__))
    run_parts(options, (rivals, files, streams, export, stages, alone, more_speech, shuffled))


if __name__ == "__main__":
    main()
