"""Lexicons as text."""

import re
from typing import NamedTuple

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.text import parse_number, read_rows

RESERVED_WORDS = ("<eps>", "<s>", "</s>", "#0")


class Entry(NamedTuple):
    word: str
    probability: float
    phones: tuple[str, ...]
    line: int = 0


def read_lexicon(path: PathLike) -> list[Entry]:
    """``word phones`` or ``word probability phones``, with CMUdict's comments and ``WORD(2)``."""
    rows = [(line, fields) for line, fields in read_rows(path) if not fields[0].startswith(";;;")]
    numeric = sum(bool(re.fullmatch(r"[-+.,e0-9]*[0-9]", fields[1])) for _, fields in rows if fields[1:])
    has_probabilities = 2 * numeric > len(rows)
    entries: dict[tuple[str, tuple[str, ...]], Entry] = {}
    for line, (word, *phones) in rows:
        phones = phones[: phones.index("#")] if "#" in phones else phones
        probability = parse_number(phones.pop(0), path, line) if has_probabilities and phones else 1.0
        if not 0 < probability <= 1:
            raise bad_file(path, f"the probability of {word} is {probability}", "Give one in (0, 1]", line)
        if not phones:
            raise bad_file(path, f"{word} has no phones", "Write the word, a space, then its phones", line)
        if word in RESERVED_WORDS or any(phone == "<eps>" or phone.startswith("#") for phone in phones):
            raise bad_file(path, "uses a symbol that Kaldi reserves", "Remove or rename it", line)
        key = (re.sub(r"(?<=.)\([0-9]+\)$", "", word), tuple(phones))
        if key not in entries or probability > entries[key].probability:
            entries[key] = Entry(key[0], probability, key[1], line)
    if not entries:
        raise bad_file(path, "holds no words", "Write lines of 'word phone phone ...'")
    return list(entries.values())


def position_tags(length: int) -> list[str]:
    return ["_S"] if length == 1 else ["_B", *["_I"] * (length - 2), "_E"]
