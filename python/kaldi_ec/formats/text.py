"""Text files in the encodings and compressions that people use. Every text input is decoded here."""

import bz2
import codecs
import gzip
import logging
import lzma
import math
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, cast

import yaml

from kaldi_ec.errors import PathLike, bad_file

log = logging.getLogger(__name__)

GZIP_MAGIC = b"\x1f\x8b"
GZIP_ERRORS = (EOFError, zlib.error, gzip.BadGzipFile)
_COMPRESSIONS: tuple[tuple[str, bytes, Callable[[bytes], bytes]], ...] = (
    ("gzip", re.escape(GZIP_MAGIC), gzip.decompress),
    ("bzip2", b"BZh[1-9]1AY&SY", bz2.decompress),
    ("xz", b"\xfd7zXZ", lzma.decompress),
)
MAX_SYMBOL_ID = 100_000_000

# As in Kaldi, only ASCII spaces and tabs separate a symbol from its id.
_SYMBOL = re.compile(r"[ \t]*([^ \t]+)[ \t]+([0-9]{1,9})\s*")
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
    """``what`` names the kind of directory, such as "a Kaldi data dir", for the error message."""
    path = Path(path)
    if not path.is_dir():
        raise bad_file(path, "not a directory" if path.exists() else "no such directory", f"Give {what}")
    return path


def open_maybe_gzipped(path: Path) -> IO[bytes]:
    """Opens a file for reading, through gzip if its content is gzipped, whatever its name is."""
    with open(path, "rb") as probe:
        is_gzipped = probe.read(2) == GZIP_MAGIC
    return cast(IO[bytes], gzip.open(path)) if is_gzipped else open(path, "rb")


def read_bytes(path: PathLike) -> bytes:
    """The content of a file, unpacked if it is compressed."""
    raw = require_file(path).read_bytes()
    for name, magic, unpack in _COMPRESSIONS:
        if re.match(magic, raw):
            try:
                return unpack(raw)
            except (*GZIP_ERRORS, OSError, ValueError, lzma.LZMAError):
                raise bad_file(
                    path, f"the {name} data is cut short or corrupt", "Make the file again"
                ) from None
    return raw


def _encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 without a mark: ids and separators are ASCII, so one byte in two is mostly zero.
    even = raw[0:4096:2].count(0)
    odd = raw[1:4096:2].count(0)
    if max(even, odd) > min(len(raw), 4096) // 8 and min(even, odd) * 8 < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _has_stray_lines(raw: bytes, path: PathLike) -> bool:
    """Whether at most one line, or one in a thousand, is not ASCII. If so, warns that Latin-1 is assumed."""
    lines = raw.split(b"\n")
    stray = [number for number, line in enumerate(lines, 1) if not line.isascii()]
    is_few = len(stray) <= max(1, len(lines) // 1000)
    if is_few:
        log.warning("%s:%d: %d lines are not UTF-8, and are read as Latin-1", path, stray[0], len(stray))
    return is_few


def decode_text_file(raw: bytes, path: PathLike, mend: bool = False) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with ``\\n`` line ends. ``path`` is for messages.

    Legacy code pages cannot be told apart, so they are refused. With ``mend``, a file that is ASCII but
    for a few lines is read as Latin-1.
    """
    encoding = _encoding(raw)
    if encoding == "utf-8" and b"\0" in raw:
        raise bad_file(path, "holds binary data", "Give a text file", raw.count(b"\n", 0, raw.index(0)) + 1)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not (mend and encoding == "utf-8" and _has_stray_lines(raw, path)):
            raise bad_file(
                path,
                f"byte 0x{raw[error.start]:02x} is not {encoding.upper()}: the file is in another encoding",
                "Save it as UTF-8, e.g. with: iconv -f WINDOWS-1252 -t UTF-8",
                raw.count(b"\n", 0, error.start) + 1,
            ) from None
        text = raw.decode("latin-1")
    if "\0" in text:
        raise bad_file(
            path, "holds binary data", "Give a text file", text.count("\n", 0, text.index("\0")) + 1
        )
    if "\r" in text:
        text = re.sub("\r+\n|\r", "\n", text)
    return text.removeprefix("\ufeff").rstrip("\x1a")  # DOS editors end a file with Ctrl-Z


def visible_text(text: str) -> str:
    """Removes zero-width spaces and byte-order marks, which files joined with cat also have inside."""
    return text.replace("\ufeff", "").replace("\u200b", "")


def read_text(path: PathLike, mend: bool = False) -> str:
    """A text file's content, without invisible characters. For ``mend``, see ``decode_text_file``."""
    return visible_text(decode_text_file(read_bytes(path), path, mend))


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


def _symbol_rows(path: PathLike, text: str) -> Iterator[tuple[int, str, int]]:
    for number, line in enumerate(text.split("\n"), 1):
        if not visible_text(line).strip():
            continue
        match = _SYMBOL.fullmatch(line)
        if not match or int(match[2]) > MAX_SYMBOL_ID:
            raise bad_file(path, f"expected a symbol and its id, found '{line.strip()}'", "Fix it", number)
        yield number, match[1], int(match[2])


def _parse_symbols_fast(text: str) -> dict[str, int]:
    """Parses a table laid out exactly as Kaldi writes it. Empty for any other, or if there are duplicates."""
    if re.search(r"(?m)^(?!\S+ [0-9]{1,8}$).", text):
        return {}
    fields = text.split()
    symbols = dict(zip(fields[::2], map(int, fields[1::2])))
    return symbols if 2 * len(set(symbols.values())) == len(fields) else {}


def _parse_symbols_checked(path: PathLike, text: str) -> dict[str, int]:
    symbols: dict[str, int] = {}
    lines: dict[int, int] = {}
    for number, symbol, index in _symbol_rows(path, text):
        if symbol in symbols:
            problem = f"duplicate id {symbol}, first seen on line {lines[symbols[symbol]]}"
            raise bad_file(path, problem, "Remove or rename one of them", number)
        if index in lines:
            raise bad_file(path, f"id {index} is given to two symbols", "Make the table again", number)
        symbols[symbol] = index
        lines[index] = number
    if not symbols:
        raise bad_file(path, "the symbol table is empty", "Make it again")
    return symbols


def read_symbols(path: PathLike) -> dict[str, int]:
    """An OpenFst symbol table, as symbol -> id.

    Invisible characters are removed from a symbol, unless it would then be empty or equal to another.
    """
    text = decode_text_file(read_bytes(path), path)
    symbols = _parse_symbols_fast(text) or _parse_symbols_checked(path, text)
    if visible_text(text) != text:
        for symbol in list(symbols):
            visible = visible_text(symbol)
            if visible and visible not in symbols:
                symbols[visible] = symbols.pop(symbol)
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
