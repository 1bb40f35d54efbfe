"""One table of the transcripts of many recordings: CSV, TSV, LJSpeech's, JSON lines, or Kaldi's ``text``."""

import csv
import io
import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.sound_file import SOUND_SUFFIXES
from kaldi_ec.formats.text import read_text

TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".psv", ".jsonl", ".ndjson", ".json", ".txt")
# Headings, in lower case and without separators. The first that a table has is taken.
_FILE = (
    "filename",
    "path",
    "audiofilepath",
    "wavfilename",
    "audiopath",
    "filepath",
    "file",
    "audio",
    "wav",
    "id",
)
_TEXT = (
    "normalizedtranscription",
    "normalizedtext",
    "transcription",
    "transcript",
    "sentence",
    "text",
    "phrase",
    "words",
    "prompt",
    "word",
    "label",
)
_SPEAKER = ("speaker", "speakerid", "speakername", "clientid", "spkid", "spk")
_DELIMITERS = "\t|;,"

_Rows = list[tuple[int, list[str]]]  # each with its line number


class TableRow(NamedTuple):
    line: int
    recording: str  # its name or path, as the table gives it
    text: str
    speaker: str  # empty if the table does not say


def _json_rows(path: Path, text: str) -> _Rows:
    """A list of objects, an object on each line, or one object of names and texts; under a heading."""
    try:
        whole = json.loads(text)
    except (ValueError, RecursionError):
        whole = None
    if isinstance(whole, dict) and not {_heading(key) for key in whole} & set(_TEXT):
        whole = [{"file": name, "text": words} for name, words in whole.items() if isinstance(words, str)]
    records = list(enumerate(whole, 1)) if isinstance(whole, list) else [(1, whole)] if whole else []
    for line, each in enumerate(text.split("\n") if whole is None else (), 1):
        try:
            records += [(line, json.loads(each))] if each.strip() else []
        except (ValueError, RecursionError):
            raise bad_file(path, "is not valid JSON", "Give an object on each line", line) from None
    objects = [(line, each) for line, each in records if isinstance(each, dict)]
    keys = list(dict.fromkeys(key for _, each in objects for key in each))
    return [(0, keys), *((line, [_json_cell(each.get(key)) for key in keys]) for line, each in objects)]


def _json_cell(value: object) -> str:
    value = value.get("path") if isinstance(value, dict) else value  # as Hugging Face nests its audio
    return "" if value is None else str(value)


def _parses(text: str) -> Iterator[tuple[str, _Rows]]:
    """The ways to read the text, each with its delimiter. Common Voice and LJSpeech quote nothing."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    for delimiter in (each for each in _DELIMITERS if each in text):
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
        with suppress(csv.Error):
            yield delimiter, [(reader.line_num, row) for row in reader if any(row)]
        yield delimiter, [(number, line.split(delimiter)) for number, line in lines]
    yield " ", [(number, line.split(None, 1)) for number, line in lines]


def _heading(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.lower())


def _cell(row: list[str], column: int | None) -> str:
    return row[column].strip().strip('"') if column is not None and column < len(row) else ""


def _column(headings: list[str], names: tuple[str, ...]) -> int | None:
    return next((headings.index(name) for name in names if name in headings), None)


class _Table:
    """One reading of a table. ``matches`` counts the rows that name a recording."""

    def __init__(self, rows: _Rows, delimiter: str, is_recording: Callable[[str], bool]) -> None:
        self._delimiter = delimiter
        self._headings: list[str] = []
        for at, (_, row) in enumerate(rows):
            if any(is_recording(cell.strip(' "')) for cell in row):
                break
            if len(row) > 1 and _column(headings := list(map(_heading, row)), _TEXT) is not None:
                self._headings = headings
                rows = rows[at + 1 :]
                break
        self._rows = rows
        self._text = _column(self._headings, _TEXT)
        self._speaker = _column(self._headings, _SPEAKER)
        self._file = 0
        self._named: _Rows = []
        best = (0, False, 0)
        width = 1 if delimiter == " " else max((len(row) for _, row in rows), default=0)
        for column in (each for each in range(width) if each not in (self._text, self._speaker)):
            named = [(line, row) for line, row in rows if is_recording(_cell(row, column))]
            # A column of row numbers may name recordings too, by chance.
            with_suffix = sum(Path(_cell(row, column)).suffix.lower() in SOUND_SUFFIXES for _, row in named)
            merit = (with_suffix, bool(named) and column == _column(self._headings, _FILE), len(named))
            if merit > best:
                best = merit
                self._file = column
                self._named = named
        self.matches = len(self._named)
        self.is_mostly_matched = 2 * self.matches >= len(rows)

    def rows(self, path: Path) -> list[TableRow]:
        """Under a heading, all of them. Without one, rows that name no recording may be titles."""
        if self._headings:
            rows = [(line, row) for line, row in self._rows if _cell(row, self._file)]
            return [self._headed_row(path, line, row) for line, row in rows]
        has_two_texts = any(_cell(row, 1) and _cell(row, 1) == _cell(row, 2) for _, row in self._named)
        if self._delimiter == "|" or has_two_texts:
            return self._ljspeech_rows()
        others = [[cell for at, cell in enumerate(row) if at != self._file] for _, row in self._named]
        cells = [[cell for cell in row if cell.strip()] for row in others]
        if min(map(len, filter(None, cells)), default=1) > 1:
            line = self._named[0][0]
            fix = "Name the columns in a first row, such as file_name,transcription,speaker"
            raise bad_file(path, "has several columns that could be the transcript", fix, line)
        return [
            TableRow(line, _cell(row, self._file), " ".join(own), "")
            for (line, row), own in zip(self._named, cells)
        ]

    def _headed_row(self, path: Path, line: int, row: list[str]) -> TableRow:
        text = _cell(row, self._text)
        if any(map(str.strip, row[len(self._headings) :])):
            if self._text != len(self._headings) - 1:
                fix = f"Put quotes around any cell that has a '{self._delimiter}'"
                raise bad_file(path, "has more cells than there are headings", fix, line)
            text = self._delimiter.join(row[self._text :])
        if not text:  # the normalised text may be given only where it differs
            others = (_cell(row, self._headings.index(name)) for name in _TEXT[:6] if name in self._headings)
            text = next(filter(None, others), "")
        return TableRow(line, _cell(row, self._file), text, _cell(row, self._speaker))

    def _ljspeech_rows(self) -> list[TableRow]:
        """``id|text|normalised text``, or as Piper has it, ``id|speaker|text``."""
        middles = [_cell(row, 1) for _, row in self._named]
        has_speakers = 2 * len(set(middles)) <= len(middles) and all(
            len(row) == 3 and re.fullmatch(r"[^\W\d]\w*", middle) and _heading(middle) != _heading(row[2])
            for middle, (_, row) in zip(middles, self._named)
        )
        found = []
        for middle, (line, row) in zip(middles, self._named):
            texts = [cell for at, cell in enumerate(row[:3]) if at != self._file and cell.strip()] or [""]
            found.append(TableRow(line, _cell(row, self._file), texts[-1], middle if has_speakers else ""))
        return found


def read_transcript_table(path: Path, is_recording: Callable[[str], bool]) -> list[TableRow]:
    """The rows of a table, or none if the file is something else. Raises KaldiEcError.

    The delimiter and the column of recordings are those by which most cells satisfy ``is_recording``.
    """
    text = read_text(path)
    is_json = path.suffix.lower().endswith(("json", "jsonl"))
    parses = [("", _json_rows(path, text))] if is_json else _parses(text)
    table = max(
        (_Table(rows, delimiter, is_recording) for delimiter, rows in parses), key=lambda each: each.matches
    )
    is_prose = path.suffix.lower() == ".txt" and not table.is_mostly_matched and ".trans." not in path.name
    return table.rows(path) if table.matches and not is_prose else []
