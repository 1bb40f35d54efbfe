"""Kaldi's matrices: single files, archives, and ``scp`` tables such as ``feats.scp``."""

import mmap
import re
import subprocess
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats.objects import ObjectReader, ObjectWriter
from kaldi_ec.formats.text import read_map

_KEY = re.compile(rb"\s*([^\s\0]{1,1024}) ")
_RANGE = r"(?:([0-9]{1,9}):([0-9]{1,9})|:)?"
_ENTRY = re.compile(rf"(.*?)(?::([0-9]{{1,18}}))?(?:\[{_RANGE}(?:,{_RANGE})?\])?")
_WHAT = "Kaldi matrix"


def _finite_matrix(reader: ObjectReader) -> np.ndarray:
    matrix = reader.matrix()
    if matrix.size and not -1e18 < matrix.min() <= matrix.max() < 1e18:
        raise reader.error("it holds values that are not numbers")
    return matrix


def read_matrix(path: PathLike) -> np.ndarray:
    return _finite_matrix(ObjectReader(path, _WHAT))


def read_archive(path: PathLike) -> Iterator[tuple[str, np.ndarray]]:
    """The keys and matrices of a small archive, such as ``trans.1``."""
    reader = ObjectReader(path, "archive of matrices")
    while reader.peek():
        match = _KEY.match(reader.data, reader.position)
        if not match:
            raise reader.error("expected an id")
        reader.position = match.end()
        reader.begin()
        yield match[1].decode("utf-8", "replace"), _finite_matrix(reader)


def write_matrix(path: Path, matrix: Any) -> None:
    writer = ObjectWriter()
    writer.matrix(matrix)
    path.write_bytes(writer.data)


def write_archive(path: Path, matrices: Iterable[tuple[str, np.ndarray]]) -> None:
    with open(path, "wb") as stream:
        for key, matrix in matrices:
            writer = ObjectWriter()
            writer.matrix(matrix)
            stream.write(key.encode() + b" " + writer.data)


class MatrixTable:
    """An ``scp`` file. An entry is a file, ``file:offset`` or ``command |``, and may end in a range."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._entries = read_map(path)

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    def error(self, key: str, problem: str, fix: str) -> KaldiEcError:
        return bad_file(self.path, problem, fix, self._entries[key][0])

    def __getitem__(self, key: str) -> np.ndarray:
        entry = _ENTRY.fullmatch(self._entries[key][1])
        assert entry is not None  # every line matches
        source, offset, *bounds = entry.groups()
        try:
            matrix = _load(source, int(offset or 0))
        except (OSError, ValueError) as error:
            problem = f"cannot read '{source}': {getattr(error, 'strerror', None) or error}"
            raise self.error(
                key, problem, "Check it; relative paths start from the working directory"
            ) from None
        for axis, (first, last) in enumerate((bounds[:2], bounds[2:])):
            if first is not None:
                # Like Kaldi, forgive the rounding of segment times by a few frames.
                extra_rows = 3 if axis == 0 else 0
                if not int(first) <= int(last) < matrix.shape[axis] + extra_rows:
                    raise self.error(key, f"the range is outside the matrix of {key}", "Fix the range")
                matrix = matrix.swapaxes(0, axis)[int(first) : int(last) + 1].swapaxes(0, axis)
        return matrix


def _load(source: str, offset: int) -> np.ndarray:
    if source.endswith("|"):
        done = subprocess.run(
            source[:-1], shell=True, stdin=subprocess.DEVNULL, capture_output=True, check=False
        )
        if done.returncode:
            raise OSError(f"it ended with status {done.returncode}")
        return _finite_matrix(ObjectReader(source, _WHAT, done.stdout))
    with open(source, "rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        return _finite_matrix(ObjectReader(source, _WHAT, data, min(offset, len(data))))
