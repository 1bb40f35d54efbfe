"""``personalize --phrases``: commands that are recognised, and other words that are taken for one."""

import json
import shutil
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import kaldi_ec
from common import DIGIT_WORDS, enter_pack, link, parser, print_table, run_parts, subset
from dysarthric import MODEL, add_inputs, enter, vosk_ctm
from kaldi_ec.formats.data_dir import read_data_dir
from kaldi_ec.formats.text import read_table, write_rows
from kaldi_ec.models.vosk.folder import VoskDir
from kaldi_ec.models.vosk.graphs import VoskGraphs
from personalize import HOME, audio, measured, transcribed

Words = dict[str, list[str]]


def by_vosk(model: Path, data: str, phrases: Path) -> Words:
    """With the list and the word for all other speech as its grammar."""
    listed = phrases.read_text().splitlines()
    known = set(VoskGraphs.of(VoskDir(model)).words.values())
    unknown = next(word for word in ("[unk]", "<UNK>") if word in known)
    grammar = json.dumps([*(each if each in known else each.lower() for each in listed), unknown])
    found: Words = {utt: [] for utt in read_table(f"{data}/wav.scp")}
    for utt, _, _, _, word, _ in map(str.split, vosk_ctm(model, data, grammar).splitlines()):
        found[utt] += [word] * (word != unknown)
    return found


def by_kaldi_ec(model: Path, data: str, out: Path, **options) -> Words:
    kaldi_ec.transcribe(model, data, out, **options)
    return read_table(out / "text")


def without_text(data: str, name: str, **wanted) -> str:
    part = subset(data, HOME / name, **wanted)
    Path(part, "text").unlink()
    return part


def one_speaker(name: str) -> dict[str, Words]:
    adapt = subset("data/commands_adapt", HOME / f"commands_{name}", speakers=[name])
    write_rows(phrases := HOME / f"{name}.txt", read_table(f"{adapt}/text").values())
    measured("--phrases", phrases, MODEL, adapt, profile := HOME / f"commands_{name}.profile")
    kaldi_ec.export(profile, exported := HOME / f"commands_{name}.export")
    systems: dict[str, Words] = {}
    for kind in ("test", "other"):
        data = without_text(f"data/commands_{kind}", f"commands_{kind}_{name}", speakers=[name])
        decode = partial(by_kaldi_ec, data=data, out=Path(f"{data}_decode"))
        found = {
            "Vosk, with the list as its grammar": by_vosk(MODEL, data, phrases),
            "the same with our export": by_vosk(exported, data, phrases),
            "`transcribe --phrases`, the plain model": decode(MODEL, phrases=phrases),
            "`personalize --phrases`": decode(profile),
            **{f"at strictness {each}": decode(profile, strictness=each) for each in (0, 0.7, 1.4)},
        }
        for title, words in found.items():
            systems.setdefault(title, {}).update(words)
    return systems


def dysarthric(arguments) -> None:
    """One take of each of a speaker's 30 words is learned from."""
    enter(arguments)
    said = read_table("data/commands_test/text")
    others = read_table("data/commands_other/text")
    with ProcessPoolExecutor(2) as workers:
        parts = list(workers.map(one_speaker, read_data_dir("data/commands_adapt").spk2utt))
    rows = []
    for title in parts[0]:
        found = {utt: words for part in parts for utt, words in part[title].items()}
        right = sum([word.upper() for word in found[utt]] == words for utt, words in said.items())
        rows.append((title, right, sum(bool(found[utt]) for utt in others)))
    print_table(("", f"right, of {len(said)}", f"others accepted, of {len(others)}"), rows)


def upsampling(model: Path, out: Path) -> Path:
    """A copy with which Vosk takes the digits' 8 kHz."""
    shutil.copytree(model, out, copy_function=shutil.copyfile, dirs_exist_ok=True)
    with open(out / "conf/mfcc.conf", "a") as config:
        config.write("\n--allow-upsample=true\n")
    return out


def digits(arguments) -> None:
    """Three takes of each digit. A rejected one counts as an error."""
    enter_pack(arguments, "digits")
    link("corpus/recordings", arguments.fsdd / "recordings")
    reference = "data/test"
    if arguments.tuning:
        spare = read_table("data/adapt100/text").keys() - read_table("data/adapt30/text").keys()
        reference = subset("data/adapt100", "data/tuning", utts=spare)
    test = audio(reference, has_text=False)
    write_rows(phrases := HOME / "digits.txt", [[word] for word in DIGIT_WORDS])
    rows = []
    for title, model in (("published", arguments.published), ("ocean", arguments.packs / "ocean/vosk")):
        heard = by_vosk(upsampling(model, HOME / f"{title}_upsampling"), str(test), phrases)
        write_rows(by_rival := HOME / "vosk", ([utt, *words] for utt, words in heard.items()))
        measured("--nj=2", "--phrases", phrases, model, audio("data/adapt30"), profile := HOME / title)
        kaldi_ec.transcribe(profile, test, lenient := HOME / f"{title}_all", strictness=0, nj=2)
        systems = (by_rival, transcribed(profile, test, nj=2), lenient)
        rows.append((title, *(kaldi_ec.score(reference, each)[0].wer for each in systems)))
    print_table(("% WER", "Vosk with the list", "`personalize --phrases`", "at strictness 0"), rows)


def main() -> None:
    options = add_inputs(parser(__doc__))
    options.add_argument("--fsdd", type=lambda path: Path(path).resolve(), required=True, help="the digits")
    options.add_argument("--tuning", action="store_true", help="test on digits outside the test set")
    run_parts(options, (dysarthric, digits))


if __name__ == "__main__":
    main()
