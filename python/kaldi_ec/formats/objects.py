"""Kaldi's serialised objects: tokens, numbers, vectors and matrices, binary or text."""

import gzip
import re
import struct
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import IO, Any, TypeVar, cast

import numpy as np

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats.text import read_bytes

_TOKEN = re.compile(rb"\s*(\S{1,256})\s?")
_ROW_END = re.compile(rb"[\n;]")
# A byte of a compressed matrix lies between two of its column's quantiles: which two, and how far along.
_PIECE = np.searchsorted([64, 192], np.arange(256))
_FRACTION = np.interp(np.arange(256), [0, 64, 192, 255], [0, 1, 2, 3]) - _PIECE
_Writer = TypeVar("_Writer", bound="ArchiveWriter")


@lru_cache(4)
def _places_in_triangle(rows: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its index in the lower triangle."""
    row, column = np.indices((rows, rows))
    longer = np.maximum(row, column)
    return longer * (longer + 1) // 2 + np.minimum(row, column)


class ObjectReader:
    """A cursor over one Kaldi object. Every size is checked against what the file holds."""

    def __init__(self, path: PathLike, what: str, data: Any = None, position: int = 0) -> None:
        """``what`` names the object in errors. ``data`` (bytes or a memory map) replaces reading ``path``."""
        self.path = path
        self.what = what
        self.data: bytes = read_bytes(path) if data is None else data
        self.position = position
        self.begin()

    def begin(self) -> None:
        """Notes whether the next object is binary, and if so steps over the two bytes that say it."""
        self.binary = self.data[self.position : self.position + 2] == b"\0B"
        if self.binary:
            self.position += 2

    def error(self, problem: str) -> KaldiEcError:
        has_lines = not self.binary and isinstance(self.data, bytes)
        line = self.data.count(b"\n", 0, self.position) + 1 if has_lines else None
        problem = f"not a whole {self.what} ({problem} at byte {self.position})"
        return bad_file(self.path, problem, "Check the path, or copy or make the file again", line)

    def take(self, size: int) -> bytes:
        if not 0 <= size <= len(self.data) - self.position:
            raise self.error("the file is cut short or corrupt")
        self.position += size
        return self.data[self.position - size : self.position]

    def peek(self) -> str:
        """The next token, or an empty string at the end of the file."""
        match = _TOKEN.match(self.data, self.position)
        return match[1].decode("ascii", "replace") if match else ""

    def token(self) -> str:
        match = _TOKEN.match(self.data, self.position)
        if not match:
            raise self.error("the file is cut short")
        self.position = match.end()
        return match[1].decode("ascii", "replace")

    def expect(self, *choices: str) -> str:
        token = self.token()
        if token not in choices:
            raise self.error(f"expected {' or '.join(choices)}, found {token[:30]!a}")
        return token

    def integer(self) -> int:
        if not self.binary:
            token = self.token()
            if not re.fullmatch("-?[0-9]{1,9}", token):
                raise self.error("expected an integer")
            return int(token)
        size, value = struct.unpack("<bi", self.take(5))
        if abs(size) != 4:
            raise self.error("expected an integer")
        return int(value)

    def integer_rows(self, rows: int, width: int) -> np.ndarray:
        """A table of what ``integer`` reads."""
        if not self.binary:
            return np.array([self.integer() for _ in range(rows * width)], np.int32).reshape(rows, width)
        found = np.frombuffer(self.take(5 * rows * width), [("size", "i1"), ("value", "<i4")])
        if (np.abs(found["size"]) != 4).any():
            raise self.error("expected an integer")
        return found["value"].astype(np.int32).reshape(rows, width)

    def count(self) -> int:
        """An integer that says how many items follow."""
        value = self.integer()
        if not 0 <= value <= len(self.data) - self.position:
            raise self.error("the file is cut short or corrupt")
        return value

    def real(self) -> float:
        if not self.binary:
            return float(self._numbers(self.token().encode())[0])
        size = self.take(1)[0]
        if size not in (4, 8):
            raise self.error("expected a number")
        return float(struct.unpack("<f" if size == 4 else "<d", self.take(size))[0])

    def integers(self, width: int = 1) -> np.ndarray:
        """A vector of integers. With a ``width`` of 2, a vector of pairs, flattened."""
        if self.binary:
            return np.frombuffer(self.take(4 * width * self.count()), "<i4")
        return self._numbers(self.bracketed().replace(b",", b" "), np.int32)

    def symmetric(self) -> np.ndarray:
        """A matrix that is stored as its lower triangle."""
        if self.binary:
            size = 4 if self.expect("FP", "DP") == "FP" else 8
            rows = self.count()
            values = np.frombuffer(self.take(size * (rows * (rows + 1) // 2)), f"<f{size}")
        else:
            values = self._numbers(self.bracketed())
            rows = int((2 * len(values)) ** 0.5)
        if len(values) != rows * (rows + 1) // 2:
            raise self.error("expected a triangle of numbers")
        return values.astype(float)[_places_in_triangle(rows)]

    def vector(self) -> np.ndarray:
        if not self.binary:
            return self._numbers(self.bracketed())
        size = 4 if self.expect("FV", "DV") == "FV" else 8
        return np.frombuffer(self.take(size * self.count()), f"<f{size}")

    def matrix(self) -> np.ndarray:
        if self.binary:
            kind = self.expect("FM", "DM", "CM", "CM2", "CM3")
            if kind.startswith("CM"):
                return self._compressed(kind)
            size = 4 if kind == "FM" else 8
            height = self.count()
            width = self.count()
            return np.frombuffer(self.take(size * height * width), f"<f{size}").reshape(height, width)
        rows = [self._numbers(row) for row in _ROW_END.split(self.bracketed()) if row.strip()]
        if len({len(row) for row in rows}) > 1:
            raise self.error("a matrix has rows of different lengths")
        return np.array(rows) if rows else np.zeros((0, 0), np.float32)

    def _compressed(self, kind: str) -> np.ndarray:
        low, span, height, width = struct.unpack("<ffii", self.take(16))
        if min(height, width) < 0 or not abs(low) + abs(span) < 1e30:
            raise self.error("a compressed matrix is corrupt")
        if not height * width:
            return np.zeros((0, 0), np.float32)
        if kind != "CM":
            size = 2 if kind == "CM2" else 1
            codes = np.frombuffer(self.take(size * height * width), f"<u{size}").reshape(height, width)
            return (low + span / (256**size - 1) * codes).astype(np.float32)
        # Each column has four quantiles, and a byte for each value that interpolates between them.
        quantiles = low + span / 65535 * np.frombuffer(self.take(8 * width), "<u2").reshape(width, 4)
        codes = np.frombuffer(self.take(height * width), np.uint8).reshape(width, height).T
        piece = _PIECE[codes]
        column = np.arange(width)
        below = quantiles[column, piece]
        above = quantiles[column, piece + 1]
        return np.ascontiguousarray(below + (above - below) * _FRACTION[codes], np.float32)

    def bracketed(self) -> bytes:
        """The text between the next ``[`` and ``]``."""
        self.expect("[")
        content = self.take(self.data.find(b"]", self.position) - self.position)
        self.position += 1
        return content

    def _numbers(self, text: bytes, dtype: type = np.float32) -> np.ndarray:
        try:
            with np.errstate(over="ignore"):
                return np.array(text.split(), dtype)
        except (ValueError, OverflowError):
            raise self.error("expected numbers") from None


class ObjectWriter:
    """Builds a Kaldi object in ``data``. Text has enough digits to give each float32 back exactly."""

    def __init__(self, binary: bool = True) -> None:
        self.binary = binary
        self.data = bytearray(b"\0B" if binary else b"")

    def tokens(self, *tokens: str) -> None:
        self.data += "".join(f"{token} " for token in tokens).encode()

    def newline(self) -> None:
        if not self.binary:
            self.data += b"\n"

    def integer(self, *values: int) -> None:
        for value in values:
            self.data += struct.pack("<bi", 4, value) if self.binary else b"%d " % value

    def real(self, value: float) -> None:
        self.data += struct.pack("<bf", 4, value) if self.binary else _text([value])

    def vector(self, values: np.ndarray) -> None:
        if self.binary:
            self._array("FV", values)
        else:
            self.data += b" [ " + _text(values.tolist()) + b"]\n"

    def matrix(self, values: np.ndarray) -> None:
        if self.binary:
            self._array("FM", values)
        else:
            self.data += b" [" + b"".join(b"\n  " + _text(row) for row in values.tolist()) + b"]\n"

    def _array(self, kind: str, values: np.ndarray) -> None:
        self.tokens(kind)
        self.integer(*values.shape)
        self.data += values.astype("<f4").tobytes()


class ArchiveWriter:
    """A context manager that writes a Kaldi archive, gzipped at ``level`` if its name ends in ``.gz``."""

    def __init__(self, path: Path, level: int) -> None:
        if path.suffix == ".gz":
            self._stream = cast(IO[bytes], gzip.GzipFile(path, "wb", compresslevel=level, mtime=0))
        else:
            self._stream = open(path, "wb")  # noqa: SIM115 (closed by __exit__)

    def write_record(self, key: str, record: bytes) -> None:
        self._stream.write(key.encode() + b" " + record)

    def __enter__(self: _Writer) -> _Writer:
        return self

    def __exit__(self, *_: Any) -> None:
        self._stream.close()


def _text(values: Iterable[float]) -> bytes:
    return b"".join(b"%.9g " % value for value in values)
