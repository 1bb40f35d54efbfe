"""Kaldi's serialised objects: tokens, numbers, vectors and matrices, binary or text."""

import re
import struct

import numpy as np

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats.text import read_bytes

_TOKEN = re.compile(rb"\s*(\S{1,256})\s?")
_ROW_END = re.compile(rb"[\n;]")


class ObjectReader:
    """A cursor over one Kaldi object. Every size is checked against what the file holds."""

    def __init__(self, path: PathLike, what: str) -> None:
        self.path, self.what = path, what
        self.data = read_bytes(path)
        self.binary = self.data.startswith(b"\0B")
        self.position = 2 if self.binary else 0

    def error(self, problem: str) -> KaldiEcError:
        line = None if self.binary else self.data.count(b"\n", 0, self.position) + 1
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
        if not (match := _TOKEN.match(self.data, self.position)):
            raise self.error("the file is cut short")
        self.position = match.end()
        return match[1].decode("ascii", "replace")

    def expect(self, *choices: str) -> str:
        if (token := self.token()) not in choices:
            raise self.error(f"expected {' or '.join(choices)}, found {token[:30]!a}")
        return token

    def integer(self) -> int:
        if not self.binary:
            if not re.fullmatch("-?[0-9]{1,9}", token := self.token()):
                raise self.error("expected an integer")
            return int(token)
        size, value = struct.unpack("<bi", self.take(5))
        if abs(size) != 4:
            raise self.error("expected an integer")
        return int(value)

    def count(self) -> int:
        """An integer that says how many items follow."""
        if not 0 <= (value := self.integer()) <= len(self.data) - self.position:
            raise self.error("the file is cut short or corrupt")
        return value

    def real(self) -> float:
        if not self.binary:
            return float(self._numbers(self.token().encode())[0])
        if (size := self.take(1)[0]) not in (4, 8):
            raise self.error("expected a number")
        return float(struct.unpack("<f" if size == 4 else "<d", self.take(size))[0])

    def integers(self) -> np.ndarray:
        if self.binary:
            return np.frombuffer(self.take(4 * self.count()), "<i4")
        return self._numbers(self._bracketed(), np.int32)

    def vector(self) -> np.ndarray:
        if not self.binary:
            return self._numbers(self._bracketed())
        size = 4 if self.expect("FV", "DV") == "FV" else 8
        return np.frombuffer(self.take(size * self.count()), f"<f{size}")

    def matrix(self) -> np.ndarray:
        if self.binary:
            size = 4 if self.expect("FM", "DM") == "FM" else 8
            height, width = self.count(), self.count()
            return np.frombuffer(self.take(size * height * width), f"<f{size}").reshape(height, width)
        rows = [self._numbers(row) for row in _ROW_END.split(self._bracketed()) if row.strip()]
        if len({len(row) for row in rows}) > 1:
            raise self.error("a matrix has rows of different lengths")
        return np.array(rows) if rows else np.zeros((0, 0), np.float32)

    def _bracketed(self) -> bytes:
        self.expect("[")
        content = self.take(self.data.find(b"]", self.position) - self.position)
        self.position += 1
        return content

    def _numbers(self, text: bytes, dtype: type = np.float32) -> np.ndarray:
        try:
            return np.array(text.split(), dtype)
        except (ValueError, OverflowError):
            raise self.error("expected numbers") from None
