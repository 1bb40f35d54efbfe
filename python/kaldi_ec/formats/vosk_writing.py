"""Writes the FSTs that Vosk composes as it decodes."""

import struct
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from kaldi_ec.formats.fst import CONST_STATE, MAGIC, Fst, parse_header
from kaldi_ec.formats.reach import next_labels

_EXPANDED, _SORTED = 1, {"ilabel": 0x10000000, "olabel": 0x40000000}  # OpenFst's properties
_SYMBOLS_MAGIC, _ADD_ON_MAGIC, _HAS_OUTPUT_SYMBOLS = 2125658996, 446681434, 2
_NGRAM_VERSION = 4


def _string(text: str) -> bytes:
    return struct.pack("<i", len(data := text.encode())) + data


def _header(
    kind: str, version: int, side: str, sizes: tuple[int, int, int], words: Mapping[int, str]
) -> bytes:
    """``sizes`` are the start state, the states and the arcs. Those are sorted by ``side``."""
    numbers = struct.pack(
        "<iiQqqq", version, _HAS_OUTPUT_SYMBOLS * bool(words), _EXPANDED | _SORTED[side], *sizes
    )
    parts = [MAGIC, _string(kind), _string("standard"), numbers]
    if words:
        parts += [
            struct.pack("<i", _SYMBOLS_MAGIC),
            _string("words"),
            struct.pack("<qq", max(words) + 1, len(words)),
        ]
        parts += [_string(word) + struct.pack("<q", index) for index, word in sorted(words.items())]
    return b"".join(parts)


def _const(fst: Fst, side: str, words: Mapping[int, str]) -> list[bytes]:
    states, src = np.zeros(fst.num_states, CONST_STATE), fst.src
    states["final"], states["first"], states["size"] = fst.final, fst.first[:-1], np.diff(fst.first)
    for column, labels in enumerate(("ilabel", "olabel")):
        states["epsilons"][:, column] = np.bincount(src[fst.arcs[labels] == 0], minlength=fst.num_states)
    sizes = fst.start, fst.num_states, len(fst.arcs)
    return [_header("const", 2, side, sizes, words), states.tobytes(), fst.sorted_by(side).arcs.tobytes()]


def write_lookahead_fst(path: Path, fst: Fst, final_label: int) -> None:
    """Of the type ``olabel_lookahead``, with its labels as they are. No FST may use ``final_label``."""
    first, intervals = next_labels(fst, final_label)
    # Each state has its number of intervals in two words, the intervals, and the number of labels in them.
    starts, table = (
        2 * first[:-1] + 3 * np.arange(fst.num_states),
        np.zeros(intervals.size + 3 * fst.num_states, "<i4"),
    )
    ends, is_interval = np.r_[starts[1:], len(table)] - 1, np.ones(len(table), bool)
    is_interval[np.r_[starts, starts + 1, ends]] = False
    table[starts], table[is_interval] = np.diff(first), intervals.ravel()
    table[ends] = np.diff(np.r_[0, np.cumsum(np.diff(intervals))][first])
    with open(path, "wb") as stream:
        stream.write(
            _header("olabel_lookahead", 1, "olabel", (-1, 0, 0), {}) + struct.pack("<i", _ADD_ON_MAGIC)
        )
        stream.writelines(_const(fst, "olabel", {}))
        # There are tables: none for inputs, one for outputs. It is not of inputs, and has no relabelling.
        stream.write(struct.pack("<5?iq", True, False, True, False, False, final_label, fst.num_states))
        stream.write(table.data)


def write_grammar_fst(path: Path, fst: Fst, words: Mapping[int, str]) -> None:
    with open(path, "wb") as stream:
        stream.writelines(_const(fst, "ilabel", words))


def ngram_with_unigrams(data: bytes, labels: range, cost: float, words: Mapping[int, str]) -> bytes:
    """A sound FST of the type ``ngram`` with more words after its empty history, above all its labels."""
    header = parse_header(data)
    states, futures, finals = struct.unpack_from("<3q", data, header.end)
    bitmaps = (-(-bits // 64) * 8 for bits in (2 * states + 1, futures + states + 1, states))
    sizes = [header.end + 24, *bitmaps, 4 * (states + 1), 4 * futures, 4 * (states + 1 + finals)]
    _, tree, bitmap, ends, histories, onward, costs, rest = np.split(
        np.frombuffer(data, "u1"), np.cumsum(sizes)
    )
    bits = np.unpackbits(bitmap, count=futures + states + 1, bitorder="little")
    known = int(bits[1:].argmin())
    bits = np.insert(bits, 1, np.ones(len(labels), "u1"))
    bitmap = np.packbits(np.pad(bits, (0, -len(bits) % 64)), bitorder="little")
    onward = np.insert(onward, 4 * known, np.array(labels, "<i4").view("u1"))
    rest = np.insert(rest, 4 * known, np.full(len(labels), cost, "<f4").view("u1"))
    start = _header("ngram", _NGRAM_VERSION, "ilabel", (header.start, states, 0), words)
    body = np.concatenate([tree, bitmap, ends, histories, onward, costs, rest])
    return start + struct.pack("<3q", states, futures + len(labels), finals) + body.tobytes()
