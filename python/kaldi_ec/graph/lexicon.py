"""Lexicons as text, and the part of a lang dir that is made from them."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.fst import Fst, write_fst
from kaldi_ec.formats.lang_dir import Pronunciation
from kaldi_ec.formats.text import parse_number, read_rows, write_rows

RESERVED_WORDS = ("<eps>", "<s>", "</s>", "#0")


class Entry(NamedTuple):
    word: str
    probability: float
    phones: tuple[str, ...]


def read_lexicon(path: PathLike) -> list[Entry]:
    """``word phones`` or ``word probability phones``, with CMUdict's comments and ``WORD(2)``."""
    rows = [(line, fields) for line, fields in read_rows(path) if not fields[0].startswith(";;;")]
    numeric = sum(bool(re.fullmatch(r"[-+.,e0-9]*[0-9]", fields[1])) for _, fields in rows if fields[1:])
    has_probabilities = 2 * numeric > len(rows)
    entries: dict[tuple[str, tuple[str, ...]], float] = {}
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
        entries[key] = max(probability, entries.get(key, 0.0))
    if not entries:
        raise bad_file(path, "holds no words", "Write lines of 'word phone phone ...'")
    return [Entry(word, probability, phones) for (word, phones), probability in entries.items()]


def position_tags(length: int) -> list[str]:
    return ["_S"] if length == 1 else ["_B", *["_I"] * (length - 2), "_E"]


def write_phone_set(lang: Path, name: str, phones: Sequence[str], ids: dict[str, int]) -> None:
    """``phones/<name>`` in Kaldi's three forms."""
    write_rows(lang / "phones" / f"{name}.txt", ([phone] for phone in phones))
    write_rows(lang / "phones" / f"{name}.int", ([ids[phone]] for phone in phones))
    write_rows(lang / "phones" / f"{name}.csl", [[ids[phone] for phone in phones]], ":")


@dataclass(frozen=True)
class Silence:
    """The optional silence between words."""

    phone: int | None
    probability: float = 0.5


def _disambiguators(entries: Sequence[Pronunciation], silence: int | None) -> list[int]:
    """A number for each pronunciation that repeats or begins another, or is the silence; else 0."""
    repeats = Counter(entry.phones for entry in entries)
    prefixes = {entry.phones[:size] for entry in entries for size in range(1, len(entry.phones))}
    used: Counter[tuple[int, ...]] = Counter()
    numbers = []
    for entry in entries:
        used[entry.phones] += (
            repeats[entry.phones] > 1 or entry.phones in prefixes or entry.phones == (silence,)
        )
        numbers.append(used[entry.phones])
    return numbers


def _transducer(
    entries: Sequence[Pronunciation], silence: Silence, after_silence: int, loops: Sequence[tuple[int, int]]
) -> Fst:
    """Words leave and return to one state, through a state for silence if there is one."""
    if silence.phone is None or not silence.probability:
        hub, size, endings = 0, 1, [(0, 0.0)]
        arcs = []
    else:
        hub, size = 1, 3
        endings = [(1, -math.log1p(-silence.probability)), (2, -math.log(silence.probability))]
        arcs = [(0, state, 0, 0, cost) for state, cost in endings]
        arcs.append((2, 3 if after_silence else 1, silence.phone, 0, 0.0))
        if after_silence:
            arcs.append((3, 1, after_silence, 0, 0.0))
            size = 4
    for word, phones, cost in entries:
        state = hub
        for phone in phones[:-1]:
            arcs.append((state, size, phone, word, cost))
            state, size, word, cost = size, size + 1, 0, 0.0
        arcs += [(state, end, phones[-1], word, cost + extra) for end, extra in endings]
    arcs += [(hub, hub, phone, word, 0.0) for phone, word in loops]
    return Fst.from_arcs(arcs, {hub: 0.0}).sorted_by("olabel")


def write_lexicon_files(
    out: Path,
    entries: Sequence[Pronunciation],
    word_ids: dict[str, int],
    phone_ids: dict[str, int],
    silence: Silence,
    loops: Sequence[tuple[int, int]] = (),
) -> None:
    """Write ``L.fst``, ``L_disambig.fst``, ``phones.txt`` and the lists that go with them.

    Disambiguation symbols are added after the ids in ``phone_ids`` as needed. ``loops`` are the
    (phone, word) pairs that pass through L; by default, the back-off symbol.
    """
    numbers = _disambiguators(entries, silence.phone)
    ids = dict(phone_ids)
    for number in range(max(numbers) + 2):  # the last one follows optional silence
        ids.setdefault(f"#{number}", max(ids.values()) + 1)
    if not loops and "#0" in word_ids:
        loops = [(ids["#0"], word_ids["#0"])]
    marked = [
        entry._replace(phones=(*entry.phones, ids[f"#{number}"])) if number else entry
        for entry, number in zip(entries, numbers)
    ]
    (out / "phones").mkdir(exist_ok=True)
    write_fst(out / "L.fst", _transducer(entries, silence, 0, ()))
    write_fst(out / "L_disambig.fst", _transducer(marked, silence, ids[f"#{max(numbers) + 1}"], loops))
    write_rows(out / "phones.txt", sorted(ids.items(), key=lambda item: item[1]))
    write_phone_set(out, "disambig", sorted((p for p in ids if p.startswith("#")), key=ids.__getitem__), ids)

    words, phones = ({index: name for name, index in table.items()} for table in (word_ids, ids))
    rows = [(word, word, *spelling) for word, spelling, _ in entries]
    rows += [] if silence.phone is None else [(0, 0, silence.phone)]
    named = sorted(([words[row[0]], words[row[1]], *map(phones.__getitem__, row[2:])], row) for row in rows)
    write_rows(out / "phones" / "align_lexicon.txt", (names for names, _ in named))
    write_rows(out / "phones" / "align_lexicon.int", (row for _, row in named))
