"""Children and non-native adults with a downloaded Vosk model, whose LM never saw their prompts."""

from concurrent.futures import ProcessPoolExecutor
from itertools import chain
from pathlib import Path

import kaldi_ec
from common import enter_pack, link, parser, print_table, run_parts
from kaldi_ec.formats.text import read_table, write_rows
from networks import vosk_hears
from personalize import HOME, audio, measured, show, transcribed

MODEL = Path("model")
ADAPT = "data/dev16_a"
TEST = "data/dev16_b"


def enter(arguments) -> list[str]:
    """Returns the speakers."""
    enter_pack(arguments, "ocean")
    link("corpus/WAVE", arguments.speechocean / "WAVE")
    link(str(MODEL), arguments.published)
    HOME.mkdir(parents=True, exist_ok=True)
    return sorted({name for (name,) in read_table(f"{TEST}/utt2spk").values()})


def score(rows):
    write_rows(HOME / "text", sorted(rows))
    return kaldi_ec.score(TEST, HOME / "text")[0]


def rivals(arguments) -> None:
    """Whisper's words come with the pack."""
    enter(arguments)
    whisper = kaldi_ec.score(TEST, "whisper_small.txt")[0]
    show({"Vosk": score(vosk_hears(MODEL, TEST)), "Whisper small, not adapted": whisper})


def learned(title: str, profile: Path, *options: object) -> None:
    costs = measured("--nj=2", *options, MODEL, audio(ADAPT), profile)
    print_table(("learning", "seconds", "CPU seconds", "MB"), [(title, *costs)])
    show({title: kaldi_ec.score(TEST, transcribed(profile, audio(TEST, has_text=False), nj=2))[0]})


def together(arguments) -> None:
    enter(arguments)
    learned("all in one run", HOME / "together")


def pool(arguments) -> None:
    enter(arguments)
    learned("with the pool", HOME / "pooled", "--pool", audio("data/pool"))


def words_alone(name: str) -> list[list[str]]:
    measured(MODEL, audio(ADAPT, f"{name}_adapt", speakers=[name]), HOME / name)
    decode = transcribed(HOME / name, audio(TEST, f"{name}_test", has_text=False, speakers=[name]))
    return [[utt, *words] for utt, words in read_table(decode / "text").items()]


def alone(arguments) -> None:
    names = enter(arguments)
    with ProcessPoolExecutor(2) as workers:
        show({"each speaker learned alone": score(chain(*workers.map(words_alone, names)))})


def main() -> None:
    options = parser(__doc__)
    for name, what in (("speechocean", "the speechocean762 corpus"), ("published", "vosk-model-small-en-us")):
        options.add_argument(f"--{name}", type=lambda path: Path(path).resolve(), required=True, help=what)
    run_parts(options, (rivals, together, pool, alone))


if __name__ == "__main__":
    main()
