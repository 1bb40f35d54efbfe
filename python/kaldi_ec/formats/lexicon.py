"""Lexicons as text: Kaldi's, CMUdict, the Montreal Forced Aligner's, HTK's, and lists of IPA."""

import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kaldi_ec.errors import PathLike, bad_file, warn_count
from kaldi_ec.formats.ipa import has_ipa_letters, split_ipa
from kaldi_ec.formats.text import parse_number, read_text

log = logging.getLogger(__name__)

_SENTENCE_MARKS = ("<s>", "</s>")
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_ENCLOSED = re.compile(r"/([^/]+)/|\[([^\]]+)\]")
_COLUMNS = 4  # a probability, and three numbers about silence
_MANY = 200  # entries, among which a phone that is used once stands out


class Entry(NamedTuple):
    word: str
    probability: float
    phones: tuple[str, ...]
    line: int = 0


def _is_fraction(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field)) and not field.isdecimal()


def _headword_parts(text: str, rest: list[str], separator: str, phones: set[str]) -> list[str]:
    """The fields after the first that still belong to the headword, as "york" does in "new york".

    Args:
        text: The whole line.
        rest: Its fields after the first.
        separator: What most lines have between headword and phones: a tab, or two spaces.
        phones: All fields that follow the separator in any line.
    """
    size = len(text.partition(separator)[0].split()) - 1
    if separator not in text or not 0 < size < len(rest):
        return []
    parts = [field for field in rest[:size] if not _is_fraction(field) and field[0] not in "[="]
    is_headword = parts == rest[: len(parts)] and (separator == "\t" or not phones.issuperset(parts))
    return parts if is_headword else []


def _rows(path: PathLike) -> Iterator[Entry]:
    """Each line as an entry whose ``phones`` may still begin with columns of numbers."""
    numbered = enumerate(read_text(path, mend=True).split("\n"), 1)
    lines = [(line, text.strip()) for line, text in numbered if text.strip() and not text.startswith(";;;")]
    separator = next((s for s in ("\t", "  ") if 2 * sum(s in text for _, text in lines) > len(lines)), None)
    phones = {p for _, text in lines for p in text.partition(separator)[2].split()} if separator else set()
    joined = []
    for line, text in lines:
        word, *rest = text.split()
        if "#" in rest:
            rest = rest[: rest.index("#")]
        if separator and (parts := _headword_parts(text, rest, separator, phones)):
            word = "_".join([word, *parts])
            del rest[: len(parts)]
            joined.append(word)
        if rest[1:] and re.fullmatch(r"\[.*\]", rest[0]) and not rest[1].startswith("["):
            del rest[0]  # HTK's output symbol
        if word not in _SENTENCE_MARKS:
            yield Entry(re.sub(r"(?<=.)\([0-9]+\)$", "", word), 1.0, tuple(rest), line)
    warn_count(log, joined, f"headwords of {path} have spaces, and are joined")


def _leading_numbers(fields: Sequence[str]) -> int:
    return next((at for at, field in enumerate(fields) if not _NUMBER.fullmatch(field)), len(fields))


def _with_probabilities(rows: Sequence[Entry], path: PathLike) -> Iterator[Entry]:
    """Move each row's leading numbers, as in ``lexiconp.txt``, out of its phones.

    A fraction is always a number. An integer may be a phone, as in X-SAMPA, so the other rows decide.
    """
    sizes = [_leading_numbers(row.phones) for row in rows]
    phones_are_numbers = 2 * sum(size == len(row.phones) for size, row in zip(sizes, rows)) > len(rows)
    phones = {phone for size, row in zip(sizes, rows) for phone in row.phones[size:]}
    firsts = [row.phones[0] for size, row in zip(sizes, rows) if size]
    all_have_probability = len(firsts) == len(rows) and all(
        each == "1" or _is_fraction(each) for each in firsts
    )
    has_fractions = any(map(_is_fraction, firsts))
    has_counts = 2 * len(firsts) > len(rows) and any(each[1:] for each in firsts)  # which are refused
    for size, row in zip(sizes, rows):
        columns = int(all_have_probability)
        for at, field in enumerate(row.phones[: min(size, _COLUMNS)]):
            is_column = (at > 0 or has_counts or (has_fractions and field == "1")) and field not in phones
            if _is_fraction(field) or (is_column and not phones_are_numbers and at == columns):
                columns = at + 1
        probability = parse_number(row.phones[0], path, row.line) if columns else 1.0
        if not 0 < probability <= 1:
            raise bad_file(
                path, f"the probability of {row.word} is {probability}", "Give one in (0, 1]", row.line
            )
        yield row._replace(probability=probability, phones=row.phones[columns:])


def _check(entry: Entry, path: PathLike, may_be_bare: bool) -> None:
    word, _, phones, line = entry
    if not phones and not may_be_bare:
        raise bad_file(path, f"{word} has no phones", "Write the word, a space, then its phones", line)
    if word in ("<eps>", "#0") or any(phone == "<eps>" or phone.startswith("#") for phone in phones):
        raise bad_file(path, "uses a symbol that Kaldi reserves", "Remove or rename it", line)
    if number := next(filter(_is_fraction, phones), None):
        fix = "Put one or four numbers straight after the word"
        raise bad_file(path, f"the number {number} stands among the phones of {word}", fix, line)


def _distinct(entries: Sequence[Entry]) -> list[Entry]:
    """Of repeated pronunciations, keep the likeliest."""
    found: dict[tuple[str, tuple[str, ...]], Entry] = {}
    for entry in entries:
        key = (entry.word, entry.phones)
        if key not in found or entry.probability > found[key].probability:
            found[key] = entry
    return list(found.values())


def read_lexicon(path: PathLike, may_be_bare: bool = False) -> list[Entry]:
    """Read lines of a word and its phones. A probability, alone or with three for silence, may be between.

    A word that ``may_be_bare`` needs no phones.
    """
    entries = list(_with_probabilities(list(_rows(path)), path))
    if not entries:
        raise bad_file(path, "holds no words", "Write lines of 'word phone phone ...'")
    for entry in entries:
        _check(entry, path, may_be_bare)
    return _distinct(entries)


def _unwrapped(entries: Sequence[Entry]) -> list[Entry]:
    """An entry for each /pronunciation/ or [pronunciation]; none at all unless most lines are written so."""
    found = [_ENCLOSED.findall(" ".join(entry.phones)) for entry in entries]
    if 2 * sum(map(bool, found)) <= len(entries):
        return []
    return [
        entry._replace(phones=phones or entry.phones)
        for entry, enclosed in zip(entries, found)
        for phones in [tuple("".join(groups).split()) for groups in enclosed] or [()]
    ]


def _is_unspaced(entries: Sequence[Entry]) -> bool:
    unspaced = sum(len(each.phones) == 1 and len(split_ipa(each.phones[0])) > 1 for each in entries)
    return 2 * unspaced > len(entries)


def _split_as_ipa(entry: Entry) -> Entry:
    text = "".join(entry.phones)
    if re.fullmatch("(?i)sil|spn|nsn|lau", text):
        return entry
    return entry._replace(phones=tuple(split_ipa(text)) or entry.phones)


def read_dictionary(path: PathLike) -> list[Entry]:
    """Read a lexicon that is to define a phone set.

    Beyond ``read_lexicon``, it splits unspaced IPA, drops HTK's final ``sp``, and warns of odd phones.
    """
    entries = read_lexicon(path)
    unwrapped = _unwrapped(entries)
    entries = unwrapped or entries
    if _is_unspaced(entries):
        if unwrapped or has_ipa_letters(entry.phones[0] for entry in entries):
            log.info("%s has no spaces between its phones, so it is split as IPA", path)
            entries = [_split_as_ipa(entry) for entry in entries]
        else:
            log.warning(
                "Most words of %s are one phone each. If they are not, separate the phones by spaces", path
            )
    if 2 * sum(entry.phones[-1] == "sp" for entry in entries) > len(entries):  # HTK's optional silence
        entries = [
            each._replace(phones=each.phones[:-1])
            if each.phones[1:] and each.phones[-1] in ("sp", "sil")
            else each
            for each in entries
        ]
    uses = Counter(phone for entry in entries for phone in entry.phones)
    warn_count(log, list(filter(str.isdecimal, uses)), f"numbers of {path} are taken for phones")
    rare = [phone for phone, count in uses.items() if count == 1 and len(phone) > 3 and len(entries) >= _MANY]
    warn_count(
        log, rare, f"phones of {path} are used once; if they are parts of headwords, put a tab after those"
    )
    return _distinct(entries)
