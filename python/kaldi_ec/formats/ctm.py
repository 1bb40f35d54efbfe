"""CTM files: ``recording channel start duration token [confidence]``."""

from typing import NamedTuple

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.text import parse_number, read_rows


class CtmEntry(NamedTuple):
    start: float
    duration: float
    token: str
    confidence: float | None
    channel: str = "1"


def _is_number(field: str) -> bool:
    return field.replace(",", ".").replace(".", "", 1).isdecimal()


def read_nist_rows(path: PathLike) -> list[tuple[int, list[str]]]:
    """``read_rows`` without the ``;;`` comments that CTM, stm and trn files may have."""
    return [(line, fields) for line, fields in read_rows(path) if not fields[0].startswith(";;")]


def is_ctm(path: PathLike) -> bool:
    """Whether a text file is a CTM, as opposed to lines of ``utterance token token ...``."""
    rows = [fields for _, fields in read_nist_rows(path)[:50]]
    timed = [row for row in rows if len(row) in (5, 6) and _is_number(row[2]) and _is_number(row[3])]
    # A phone may be a digit (as in X-SAMPA), so numbers alone do not prove that a line has times.
    has_fractions = any(not row[3].isdecimal() for row in timed)
    repeats_ids = len({row[0] for row in timed}) < len(timed)
    return (has_fractions or repeats_ids) and 2 * len(timed) > len(rows)


def read_ctm(path: PathLike) -> dict[str, list[CtmEntry]]:
    """The entries of each recording, in time order."""
    entries: dict[str, list[CtmEntry]] = {}
    for line, fields in read_nist_rows(path):
        if len(fields) not in (5, 6):
            fix = "A CTM line is 'utterance channel start duration token [confidence]'"
            raise bad_file(path, f"found {len(fields)} fields", fix, line)
        start, duration, *rest = (parse_number(field, path, line) for field in fields[2:4] + fields[5:])
        entry = CtmEntry(start, duration, fields[4], rest[0] if rest else None, fields[1])
        entries.setdefault(fields[0], []).append(entry)
    return {key: sorted(found, key=lambda entry: entry.start) for key, found in entries.items()}
