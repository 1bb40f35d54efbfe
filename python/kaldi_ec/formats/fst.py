"""OpenFst's binary files (vector and const, tropical weights) as flat arrays.

OpenFst itself aborts or allocates without bound on a corrupt file, so users' FSTs are read here,
and ``kaldifst`` only ever sees what has been checked.
"""

import errno
import lzma
import os
import struct
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.openfst import kaldifst
from kaldi_ec.formats.text import read_bytes
from kaldi_ec.jit import kernel, wide

MAGIC = struct.pack("<i", 2125659606)
ARC = np.dtype([("ilabel", "<i4"), ("olabel", "<i4"), ("weight", "<f4"), ("dst", "<i4")])
CONST_STATE = np.dtype([("final", "<f4"), ("first", "<u4"), ("size", "<u4"), ("epsilons", "<u4", 2)])
_EXPANDED_AND_MUTABLE = 3  # OpenFst's property bits
# The flags of a header.
_HAS_INPUT_SYMBOLS = 1
HAS_OUTPUT_SYMBOLS = 2
_IS_ALIGNED = 4


class CutShortError(ValueError):
    """The data ends before the object does."""


@dataclass(frozen=True)
class Header:
    fst_type: str
    arc_type: str
    aligned: bool
    start: int
    num_states: int
    num_arcs: int
    end: int  # the offset of the first state
    output_symbols: dict[int, str]


class _Cursor:
    def __init__(self, data: bytes, position: int) -> None:
        self.data = data
        self.position = position

    def numbers(self, layout: str) -> tuple[int, ...]:
        size = struct.calcsize(layout)
        if self.position + size > len(self.data):
            raise CutShortError
        self.position += size
        return struct.unpack_from(layout, self.data, self.position - size)

    def string(self) -> str:
        (size,) = self.numbers("<i")
        if not 0 <= size <= 4096:
            raise ValueError("the header is corrupt")
        self.numbers(f"{size}x")
        return self.data[self.position - size : self.position].decode("utf-8", "replace")


@kernel
def _find_symbols(data: np.ndarray, bounds: np.ndarray) -> int:
    """Fills ``bounds`` with the offsets of a symbol table's entries. Returns how many are complete.

    An entry is a 4-byte length, the name, and an 8-byte id. ``bounds[0]`` must already be set.
    """
    for count in range(len(bounds) - 1):
        at = bounds[count]
        if at + 12 > len(data) or data[at + 2] or data[at + 3]:
            return count
        bounds[count + 1] = at + 12 + data[at] + 256 * wide(data[at + 1])
    return len(bounds) - 2 if bounds[-1] > len(data) else len(bounds) - 1


def _symbol_bounds(cursor: _Cursor) -> np.ndarray:
    """Steps over a symbol table, and returns the offsets of its entries and of its end."""
    cursor.numbers("<i")
    cursor.string()
    _, count = cursor.numbers("<qq")
    if not 0 <= count <= len(cursor.data) // 12:
        raise CutShortError
    bounds = np.full(count + 1, cursor.position)
    if _find_symbols(np.frombuffer(cursor.data, np.uint8), bounds) < count:
        raise CutShortError
    cursor.position = int(bounds[-1])
    return bounds


def _symbols(data: bytes, bounds: np.ndarray) -> dict[int, str]:
    numbers = np.frombuffer(data, np.uint8)[bounds[1:, None] + np.arange(-8, 0)].view("<i8").ravel()
    symbols: dict[int, str] = {}
    for index, (begin, end) in zip(numbers.tolist(), pairwise(bounds.tolist())):
        if symbols.get(index, "<s>") in ("<s>", "</s>"):  # relabelling can make these clash with words
            symbols[index] = data[begin + 4 : end - 8].decode("utf-8", "replace")
    return symbols


def parse_header(data: bytes, position: int = 0) -> Header:
    """Raises ValueError if there is no header at ``position``."""
    cursor = _Cursor(data, position)
    if struct.pack("<i", *cursor.numbers("<i")) != MAGIC:
        raise ValueError("it does not begin like an OpenFst binary file")
    fst_type = cursor.string()
    arc_type = cursor.string()
    version, flags, _, start, num_states, num_arcs = cursor.numbers("<iiQqqq")
    symbols: dict[int, str] = {}
    if flags & _HAS_INPUT_SYMBOLS:
        _symbol_bounds(cursor)
    if flags & HAS_OUTPUT_SYMBOLS:
        symbols = _symbols(data, _symbol_bounds(cursor))
    aligned = bool(flags & _IS_ALIGNED) or version == 1
    return Header(fst_type, arc_type, aligned, start, num_states, num_arcs, cursor.position, symbols)


def header_bytes(arc_type: str, start: int, num_states: int) -> bytes:
    """The header of a vector FST without symbol tables."""
    names = b"".join(struct.pack("<i", len(name)) + name.encode() for name in ("vector", arc_type))
    return MAGIC + names + struct.pack("<iiQqqq", 2, 0, _EXPANDED_AND_MUTABLE, start, num_states, 0)


@dataclass(frozen=True)
class Fst:
    """The arcs of state ``s`` are ``arcs[first[s]:first[s + 1]]``; ``final`` is inf where not final."""

    start: int
    first: np.ndarray
    arcs: np.ndarray
    final: np.ndarray

    @property
    def num_states(self) -> int:
        return len(self.final)

    @property
    def src(self) -> np.ndarray:
        return np.repeat(np.arange(self.num_states, dtype=np.int32), np.diff(self.first))

    @staticmethod
    def from_arrays(start: int, src: np.ndarray, arcs: np.ndarray, final: np.ndarray) -> "Fst":
        """From ``arcs`` in any order, with ``src`` giving the state that each leaves."""
        order = np.argsort(src, kind="stable")
        first = np.searchsorted(src[order], np.arange(len(final) + 1))
        return Fst(start, first, arcs.take(order), final.astype(np.float32))

    @staticmethod
    def from_arcs(arcs: Iterable[tuple[int, int, int, int, float]], finals: Mapping[int, float]) -> "Fst":
        """From (src, dst, ilabel, olabel, weight) rows. The start state is 0."""
        rows = np.array(list(arcs), np.float64).reshape(-1, 5)
        table = np.empty(len(rows), ARC)
        for column, name in enumerate(("dst", "ilabel", "olabel", "weight"), 1):
            table[name] = rows[:, column]
        final = np.full(int(max(rows[:, :2].max(initial=0), *finals, 0)) + 1, np.inf)
        final[list(finals)] = list(finals.values())
        return Fst.from_arrays(0, rows[:, 0].astype(np.int32), table, final)

    def sorted_by(self, label: str) -> "Fst":
        """With each state's arcs sorted by ``ilabel`` or ``olabel``."""
        order = np.argsort((self.src.astype(np.int64) << 32) + self.arcs[label], kind="stable")
        return Fst(self.start, self.first, self.arcs.take(order), self.final)


@kernel
def _find_states(words: np.ndarray, offsets: np.ndarray) -> bool:
    """Fills ``offsets`` with where each state of a vector FST begins, and the last ends. False if corrupt.

    In 32-bit ``words``, a state is its final weight, a 64-bit arc count, and four words for each arc.
    """
    at = 0
    for state in range(len(offsets) - 1):
        if at + 3 > len(words) or words[at + 1] < 0 or words[at + 2] != 0:
            return False
        offsets[state] = at
        at += 3 + 4 * wide(words[at + 1])
    offsets[-1] = at
    return at <= len(words)


def _vector_body(data: bytes, header: Header) -> Fst:
    words = np.frombuffer(data, "<i4", (len(data) - header.end) // 4, header.end)
    offsets = np.empty(header.num_states + 1, np.int64)
    if not _find_states(words, offsets):
        raise CutShortError
    is_arc = np.ones(offsets[-1], bool)
    for field in range(3):
        is_arc[offsets[:-1] + field] = False
    first = (offsets - 3 * np.arange(len(offsets))) // 4
    return Fst(header.start, first, words[: offsets[-1]][is_arc].view(ARC), words[offsets[:-1]].view("<f4"))


def _const_body(data: bytes, header: Header) -> Fst:
    def padded(offset: int) -> int:
        return offset + -offset % 16 if header.aligned else offset

    arcs_at = padded(padded(header.end) + CONST_STATE.itemsize * header.num_states)
    if header.num_arcs < 0 or arcs_at + ARC.itemsize * header.num_arcs > len(data):
        raise CutShortError
    states = np.frombuffer(data, CONST_STATE, header.num_states, padded(header.end))
    first = np.append(0, np.cumsum(states["size"], dtype=np.int64))
    if first[-1] != header.num_arcs or (first[:-1] != states["first"]).any():
        raise ValueError("its states are corrupt")
    arcs = np.frombuffer(data, ARC, header.num_arcs, arcs_at).copy()
    return Fst(header.start, first, arcs, states["final"].copy())


def parse_body(data: bytes, header: Header) -> Fst:
    """The vector or const FST that follows ``header`` in ``data``. Raises ValueError if it is unusable."""
    if header.arc_type != "standard" or header.fst_type not in ("vector", "const"):
        raise ValueError(f"it is a {header.fst_type!a} FST with {header.arc_type!a} arcs")
    if not 0 <= header.num_states <= len(data) // 12:
        raise CutShortError
    if not 0 <= header.start < header.num_states:
        raise ValueError("it is empty or has no start state")
    return checked(_vector_body(data, header) if header.fst_type == "vector" else _const_body(data, header))


def checked(fst: Fst) -> Fst:
    """Returns ``fst``, or raises ValueError if a label, a next state or a weight is out of range."""
    arcs = fst.arcs
    if (
        any(arcs[name].min(initial=0) < 0 for name in ("ilabel", "olabel", "dst"))
        or arcs["dst"].max(initial=0) >= fst.num_states
        or not ((arcs["weight"] > -1e9).all() and (fst.final > -1e9).all())
    ):
        raise ValueError("its arcs are corrupt")
    return fst


def read_fst(path: PathLike) -> Fst:
    data = read_bytes(path)
    try:
        return parse_body(data, parse_header(data))
    except ValueError as error:
        problem = f"not a usable FST: {str(error) or 'it is cut short or corrupt'}"
        raise bad_file(path, problem, "Make it again, as a vector or const FST with standard arcs") from None


def write_fst(path: Path, fst: Fst) -> None:
    """Writes a vector FST, compressed if the name ends in ``.xz``."""
    offsets = 4 * fst.first[:-1] + 3 * np.arange(fst.num_states)
    words = np.zeros(3 * fst.num_states + 4 * len(fst.arcs), "<i4")
    is_arc = np.ones(len(words), bool)
    for field in range(3):
        is_arc[offsets + field] = False
    words[offsets] = fst.final.astype("<f4").view("<i4")
    words[offsets + 1] = np.diff(fst.first)
    words[is_arc] = np.ascontiguousarray(fst.arcs).view("<i4")
    with lzma.open(path, "wb", preset=2) if path.suffix == ".xz" else open(path, "wb") as stream:
        stream.write(header_bytes("standard", fst.start, fst.num_states))
        stream.write(words.data)


def to_kaldifst(fst: Fst) -> Any:
    with tempfile.NamedTemporaryFile() as scratch:
        write_fst(Path(scratch.name), fst)
        return kaldifst.StdVectorFst.read(scratch.name)


def from_kaldifst(fst: Any) -> Fst:
    with tempfile.NamedTemporaryFile() as scratch:
        if not fst.write(scratch.name):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), tempfile.gettempdir())
        return read_fst(scratch.name)
