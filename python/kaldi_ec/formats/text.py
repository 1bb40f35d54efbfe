"""Text files as people save them. Every text input is decoded here."""

import codecs
import gzip
import math
import re
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import yaml

from kaldi_ec.errors import PathLike, bad_file

GZIP_MAGIC = b"\x1f\x8b"
GZIP_ERRORS = (EOFError, zlib.error, gzip.BadGzipFile)
MAX_SYMBOL_ID = 100_000_000

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: PathLike, fix: str = "Check the path") -> Path:
    path = Path(path)
    if path.is_dir():
        raise bad_file(path, "is a directory, where a file is expected", fix)
    if not path.exists():
        raise bad_file(path, "no such file", fix)
    return path


def require_dir(path: PathLike, what: str) -> Path:
    path = Path(path)
    if not path.is_dir():
        raise bad_file(path, "not a directory" if path.exists() else "no such directory", f"Give {what}")
    return path


def read_bytes(path: PathLike) -> bytes:
    """The content of a file, unpacked if it is gzipped."""
    raw = require_file(path).read_bytes()
    try:
        return gzip.decompress(raw) if raw.startswith(GZIP_MAGIC) else raw
    except GZIP_ERRORS:
        raise bad_file(path, "the gzip data is cut short or corrupt", "Make the file again") from None


def _encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 without a mark: ids and separators are ASCII, so one byte in two is mostly zero.
    even, odd = raw[0:4096:2].count(0), raw[1:4096:2].count(0)
    if max(even, odd) > min(len(raw), 4096) // 8 and min(even, odd) * 8 < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_text(path: PathLike) -> str:
    """Decoded text with ``\\n`` line ends. Legacy code pages cannot be told apart, so they are refused."""
    raw = read_bytes(path)
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise bad_file(
            path,
            f"byte 0x{raw[error.start]:02x} is not {encoding.upper()}: the file is in another encoding",
            "Save it as UTF-8, e.g. with: iconv -f WINDOWS-1252 -t UTF-8",
            raw.count(b"\n", 0, error.start) + 1,
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise bad_file(path, "holds binary data", "Give a text file", line)
    # Marks also stand inside files that were joined with cat; DOS editors end a file with Ctrl-Z.
    return re.sub("\r+\n|\r", "\n", text).replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")


def read_rows(path: PathLike) -> Iterator[tuple[int, list[str]]]:
    """Line number and fields of every line that is not blank."""
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if fields := line.split():
            yield number, fields


def read_map(path: PathLike) -> dict[str, tuple[int, str]]:
    """A Kaldi table as key -> (line number, rest of the line). A repeated key is an error."""
    table: dict[str, tuple[int, str]] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if fields := line.split(None, 1):
            key = fields[0]
            if key in table:
                problem = f"duplicate id {key}, first seen on line {table[key][0]}"
                raise bad_file(path, problem, "Remove or rename one of them", number)
            table[key] = (number, fields[1].strip() if len(fields) > 1 else "")
    return table


def read_table(path: PathLike) -> dict[str, list[str]]:
    """A Kaldi table such as ``text``, as key -> fields."""
    return {key: rest.split() for key, (_, rest) in read_map(path).items()}


def read_symbols(path: PathLike) -> dict[str, int]:
    """An OpenFst symbol table, as symbol -> id."""
    symbols: dict[str, int] = {}
    taken: set[int] = set()
    for symbol, (number, rest) in read_map(path).items():
        if not re.fullmatch("[0-9]{1,9}", rest) or int(rest) > MAX_SYMBOL_ID:
            raise bad_file(path, f"expected a symbol and its id, found '{symbol} {rest}'", "Fix it", number)
        if int(rest) in taken:
            raise bad_file(path, f"id {rest} is given to two symbols", "Make the table again", number)
        symbols[symbol] = int(rest)
        taken.add(int(rest))
    if not symbols:
        raise bad_file(path, "the symbol table is empty", "Make it again")
    return symbols


def parse_number(field: str, path: PathLike, line: int) -> float:
    try:
        value = float(field)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise bad_file(path, f"'{field}' is not a number", "Write it like 0.25, with a decimal point", line)
    return value


def read_yaml(path: PathLike) -> dict[str, Any]:
    try:
        content = yaml.load(read_text(path), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except (yaml.YAMLError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        problem = f"not valid YAML ({getattr(error, 'problem', error)})"
        raise bad_file(path, problem, "Fix the syntax", mark.line + 1 if mark else None) from None
    if content is not None and not isinstance(content, dict):
        raise bad_file(path, "expected lines of 'name: value'", "Write the file as a YAML mapping")
    return content or {}


def write_yaml(path: Path, content: dict[str, Any]) -> None:
    text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)
    path.write_text(text, encoding="utf-8")


def write_rows(path: Path, rows: Iterable[Iterable[object]], separator: str = " ") -> None:
    with open(path, "w", encoding="utf-8", newline="\n") as stream:
        stream.writelines(separator.join(map(str, row)) + "\n" for row in rows)
