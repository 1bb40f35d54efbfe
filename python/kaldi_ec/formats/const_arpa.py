"""Kaldi's ConstArpaLm (``G.carpa``): a back-off n-gram model stored as a trie of 32-bit cells.

A node of the trie stands for an n-gram. Its cells are the log probability, the back-off weight, the
number of children, and then a (word, link) pair for each child, sorted by word. An even link is the
log probability of a child that has no node. An odd link is ``2 * distance + 1`` for a node that lies
``distance`` cells further on, or ``-(2 * index + 1)`` for the node at ``overflow[index]``.

Real files have gigabytes, so the trie is memory-mapped, and is checked only as look-ups reach it.
"""

import mmap
import struct
from typing import NamedTuple

import numpy as np

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.objects import ObjectReader
from kaldi_ec.formats.text import require_file
from kaldi_ec.jit import inline, routine, wide

_MAX_ORDER = 20
_ABSENT = -1  # in place of a position in the trie
_CORRUPT = -2


class ConstArpaLm(NamedTuple):
    """The model's arrays, in a form that compiled kernels can take. Words are integer ids."""

    bos: int
    eos: int
    unk: int  # -1 if the model has no unknown word
    order: int
    trie: np.ndarray  # as bytes, since the file does not align the cells
    cell_bytes: int  # 4, or 5 in the old format, which puts a size byte before every number
    unigrams: np.ndarray  # the position of each word's node, or -1
    overflow: np.ndarray  # the positions of nodes that are too far from their parents for a link


def _array_bytes(reader: ObjectReader, size: int) -> np.ndarray:
    """The next ``size`` bytes, without a copy."""
    if not 0 <= size <= len(reader.data) - reader.position:
        raise reader.error("the file is cut short or corrupt")
    reader.position += size
    return np.frombuffer(reader.data, np.uint8, size, reader.position - size)


def _read_positions(reader: ObjectReader, is_old: bool, num_cells: int) -> np.ndarray:
    """A table of positions in the trie. The file counts them from 1, and has 0 for none."""
    item_bytes = 9 if is_old else 8
    rows = _array_bytes(reader, item_bytes * reader.count()).reshape(-1, item_bytes)
    stored = rows[:, -8:].copy().view("<i8").ravel()
    if ((stored < 0) | (stored > num_cells - 2)).any():
        raise reader.error("a table points outside the n-grams")
    return stored - 1


def read_const_arpa(path: PathLike) -> ConstArpaLm:
    """Reads the present format, and the old one that has no tokens between its sections."""
    with open(require_file(path), "rb") as stream:
        if stream.read(2) != b"\0B":
            raise bad_file(path, "not a ConstArpaLm", "Copy it again, or make it with arpa-to-const-arpa")
        reader = ObjectReader(path, "ConstArpaLm", mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ))
    is_old = reader.data[2:3] == b"\4"

    def expect(*tokens: str) -> None:
        if not is_old:
            for token in tokens:
                reader.expect(token)

    expect("<ConstArpaLm>", "<LmInfo>")
    bos, eos, unk, order = (reader.integer() for _ in range(4))
    expect("</LmInfo>", "<LmStates>")
    num_cells = reader.count() if is_old else struct.unpack("<xq", reader.take(9))[0]
    cell_bytes = 5 if is_old else 4
    trie = _array_bytes(reader, cell_bytes * num_cells)
    expect("</LmStates>", "<LmUnigram>")
    unigrams = _read_positions(reader, is_old, num_cells)
    expect("</LmUnigram>", "<LmOverflow>")
    overflow = _read_positions(reader, is_old, num_cells)
    expect("</LmOverflow>", "</ConstArpaLm>")
    special_words = (bos, eos) if unk == -1 else (bos, eos, unk)
    if not 1 <= order <= _MAX_ORDER or not all(0 < word < len(unigrams) for word in special_words):
        raise bad_file(path, "the header of this ConstArpaLm is corrupt", "Copy or make the file again")
    return ConstArpaLm(bos, eos, unk, order, trie, cell_bytes, unigrams, overflow)


@inline
def _cell(lm: ConstArpaLm, position: int) -> int:
    at = (position + 1) * lm.cell_bytes - 4
    low = wide(lm.trie[at]) | wide(lm.trie[at + 1]) << 8 | wide(lm.trie[at + 2]) << 16
    return low | wide(np.int8(lm.trie[at + 3])) << 24


@inline
def _as_float(cell: int) -> float:
    return float(np.int32(cell).view(np.float32))


@inline
def _unigram(lm: ConstArpaLm, word: int) -> int:
    return lm.unigrams[word] if 0 <= word < len(lm.unigrams) else _ABSENT


@routine
def _child(lm: ConstArpaLm, node: int, word: int) -> tuple[int, float]:
    """The node and the log probability of the n-gram that extends ``node`` by ``word``.

    The node is ``_ABSENT`` if the n-gram has none, and the log probability is -inf if there is no such
    n-gram. Damage gives ``_CORRUPT`` and NaN.
    """
    num_cells = len(lm.trie) // lm.cell_bytes
    num_children = _cell(lm, node + 2)
    if num_children < 0 or node + 3 + 2 * num_children > num_cells:
        return _CORRUPT, np.nan
    low = 0
    high = num_children
    while low < high:
        middle = (low + high) >> 1
        if _cell(lm, node + 3 + 2 * middle) < word:
            low = middle + 1
        else:
            high = middle
    if low == num_children or _cell(lm, node + 3 + 2 * low) != word:
        return _ABSENT, -np.inf
    link = _cell(lm, node + 4 + 2 * low)
    if link % 2 == 0:
        return _ABSENT, _as_float(link)
    child = _CORRUPT
    if link > 1:
        child = node + link // 2
    elif abs(link) // 2 < len(lm.overflow):
        child = lm.overflow[abs(link) // 2]
    if child < 0 or child + 3 > num_cells:
        return _CORRUPT, np.nan
    return child, _as_float(_cell(lm, child))


@routine
def _history_node(lm: ConstArpaLm, history: np.ndarray) -> int:
    node = _unigram(lm, history[0])
    for at in range(1, len(history)):
        if node >= 0:
            node = _child(lm, node, history[at])[0]
    return node


@routine
def log_probability(lm: ConstArpaLm, history: np.ndarray, word: int) -> float:
    """The natural log probability of ``word`` after ``history``, which is oldest word first.

    A word that the model lacks counts as its unknown word, and gets -inf if there is none. The result
    is NaN if the file is damaged. Zeros at the start of ``history`` are padding.
    """
    if _unigram(lm, word) < 0:
        word = lm.unk
    if _unigram(lm, word) < 0:
        return -np.inf
    back_off = 0.0
    for oldest in range(len(history)):
        node = _history_node(lm, history[oldest:]) if history[oldest] else _ABSENT
        if node == _CORRUPT:
            return np.nan
        if node >= 0:
            found = _child(lm, node, word)[1]
            if found != -np.inf:
                return back_off + found
            back_off += _as_float(_cell(lm, node + 1))
    return back_off + _as_float(_cell(lm, _unigram(lm, word)))


@routine
def extend_history(lm: ConstArpaLm, history: np.ndarray, word: int) -> None:
    """Shifts ``word`` into ``history``, and zeroes old words until some n-gram continues what is left.

    Kaldi shortens histories in the same way, so it too ignores the back-off weight of a history that
    no n-gram continues.
    """
    for at in range(len(history)):
        history[at] = history[at + 1] if at + 1 < len(history) else word
    for oldest in range(len(history)):
        node = _history_node(lm, history[oldest:]) if history[oldest] else _ABSENT
        # A damaged history is kept, for ``log_probability`` to report.
        if node == _CORRUPT or (node >= 0 and _cell(lm, node + 2) != 0):
            return
        history[oldest] = 0
