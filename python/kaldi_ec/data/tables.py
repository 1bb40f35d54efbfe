"""Matches the rows of a folder's transcript tables to its recordings."""

import re
from collections.abc import Sequence
from pathlib import Path

from kaldi_ec.errors import KaldiEcError, bad_file, examples
from kaldi_ec.formats.sound_file import SOUND_SUFFIXES
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.formats.text import read_map
from kaldi_ec.formats.transcript_table import TABLE_SUFFIXES, TableRow, read_transcript_table

# Common Voice's tables of clips that were voted down, and of no transcripts.
_NOT_TRANSCRIPTS = ("invalidated.tsv", "reported.tsv", "clip_durations.tsv")


def _parts(name: str) -> list[str]:
    """A path from any system, as its folders and its file's name without an audio suffix."""
    *folders, last = re.split(r"[/\\]+", nfc(name))
    stem, dot, suffix = last.rpartition(".")
    return [
        *(each for each in folders if each != "."),
        stem if dot + suffix.lower() in SOUND_SUFFIXES else last,
    ]


def _ending(name: str, size: int) -> tuple[str, ...]:
    return tuple(each.casefold() for each in _parts(name)[-size:])


def _num_shared(one: list[str], other: list[str]) -> int:
    """The number of last parts that two paths have in common."""
    same = [a.casefold() == b.casefold() for a, b in zip(reversed(one), reversed(other))]
    return [*same, False].index(False)


class Tables:
    """Reads those of ``files`` that are tables of the ``recordings``. The first to list a recording counts.

    Attributes:
        rows: By the path of the recording.
        errors: Of the tables that could not be used.
        absent: Messages about rows whose recordings are not there.
    """

    def __init__(self, files: Sequence[Path], recordings: Sequence[Path]) -> None:
        self.rows: dict[Path, TableRow] = {}
        self.errors: list[KaldiEcError] = []
        self.absent: list[str] = []
        self._by_ending: dict[tuple[str, ...], list[Path]] = {}
        for each in recordings:
            for size in (1, 2):
                self._by_ending.setdefault(_ending(str(each), size), []).append(each)
        tables = [each for each in files if each.suffix.lower() in TABLE_SUFFIXES or each.name == "text"]
        tables.sort(key=lambda each: (not each.name.startswith(("metadata.", "validated.")), each))
        for path in (each for each in tables if each.name not in _NOT_TRANSCRIPTS):
            try:
                rows = self._kaldi_rows(path) if path.name == "text" else self._table_rows(path)
                self.rows = self._matched(path, rows) | self.rows
            except KaldiEcError as error:
                self.errors.append(error)

    def _candidates(self, name: str) -> list[Path]:
        return self._by_ending.get(_ending(name, 2)) or self._by_ending.get(_ending(name, 1), [])

    def _table_rows(self, path: Path) -> list[TableRow]:
        return read_transcript_table(path, lambda name: bool(self._candidates(name)))

    def _kaldi_rows(self, path: Path) -> list[TableRow]:
        """An utterance is the recording of its own name, or the one that its line of ``wav.scp`` mentions."""
        speakers, sources = (
            read_map(each) if each.is_file() else {} for each in map(path.with_name, ("utt2spk", "wav.scp"))
        )
        rows = []
        for utt, (line, text) in read_map(path).items():
            fields = (each.strip("'\"|") for each in sources.get(utt, (0, ""))[1].split())
            named = [each for each in fields if Path(each).suffix.lower() in SOUND_SUFFIXES]
            rows.append(
                TableRow(line, named[0] if len(named) == 1 else utt, text, speakers.get(utt, (0, ""))[1])
            )
        return rows

    def _best_recordings(self, table: Path, name: str) -> tuple[int, list[Path]]:
        """Those that ``name`` fits best, and the number of its parts that they have."""
        parts = _parts(name)
        merits = {
            each: (
                _num_shared(parts, _parts(str(each))),
                each.is_relative_to(table.parent),
                _parts(str(each)) == _parts(str(table.parent / name)),
                nfc(name).endswith(nfc(each.name)),
            )
            for each in self._candidates(name)
        }
        best = max(merits.values(), default=(0,))
        return best[0], [each for each, merit in merits.items() if merit == best]

    def _matched(self, table: Path, rows: list[TableRow]) -> dict[Path, TableRow]:
        fits = [self._best_recordings(table, row.recording) for row in rows]
        # If the table's folders are those on the disk, a row in another folder is not of a namesake here.
        has_folders = any(shared > 1 for shared, _ in fits)
        found: dict[Path, TableRow] = {}
        absent = []
        for row, (shared, recordings) in zip(rows, fits):
            if not recordings or (has_folders and shared == 1 and len(_parts(row.recording)) > 1):
                absent.append(row.recording)
                continue
            if len({each.with_suffix("") for each in recordings}) > 1:
                problem = f"'{row.recording}' could be any of {examples(list(map(str, recordings)))}"
                raise bad_file(table, problem, "Give its path from the table's folder", row.line)
            for recording in recordings if row.text.strip() else ():
                earlier = found.setdefault(recording, row)
                if earlier.text.split() != row.text.split():
                    problem = f"{recording.name} has another transcript on line {earlier.line}"
                    raise bad_file(table, problem, "Remove one of the two", row.line)
        if absent and found:
            self.absent.append(
                f"{table} lists {len(absent)} recordings that are not there ({examples(absent)})"
            )
        return found
