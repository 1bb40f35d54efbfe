"""Writes the FSTs that Vosk composes as it decodes."""

import struct
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from kaldi_ec.formats.fst import ARC, CONST_STATE, HAS_OUTPUT_SYMBOLS, MAGIC, Fst, Header, parse_header
from kaldi_ec.formats.reach import next_labels

# OpenFst's property bits.
_EXPANDED = 1
_SORTED = {"ilabel": 0x10000000, "olabel": 0x40000000}
_WEIGHT_PROPERTIES = 0x300000000 | 0xC00000000000  # weighted or not, and the same of its cycles
_SYMBOLS_MAGIC = 2125658996
_ADD_ON_MAGIC = 446681434
_NGRAM_VERSION = 4


def _string(text: str) -> bytes:
    data = text.encode()
    return struct.pack("<i", len(data)) + data


def _header(
    kind: str, version: int, side: str, sizes: tuple[int, int, int], words: Mapping[int, str]
) -> bytes:
    """The header of an FST of type ``kind``, whose arcs are sorted by ``side`` ("ilabel" or "olabel").

    ``sizes`` is (start state, number of states, number of arcs). ``words`` become the output symbols.
    """
    flags = HAS_OUTPUT_SYMBOLS if words else 0
    numbers = struct.pack("<iiQqqq", version, flags, _EXPANDED | _SORTED[side], *sizes)
    parts = [MAGIC, _string(kind), _string("standard"), numbers]
    if words:
        parts += [
            struct.pack("<i", _SYMBOLS_MAGIC),
            _string("words"),
            struct.pack("<qq", max(words) + 1, len(words)),
        ]
        parts += [_string(word) + struct.pack("<q", index) for index, word in sorted(words.items())]
    return b"".join(parts)


def _const_fst_parts(fst: Fst, side: str, words: Mapping[int, str]) -> list[bytes]:
    states = np.zeros(fst.num_states, CONST_STATE)
    src = fst.src
    states["final"] = fst.final
    states["first"] = fst.first[:-1]
    states["size"] = np.diff(fst.first)
    for column, labels in enumerate(("ilabel", "olabel")):
        states["epsilons"][:, column] = np.bincount(src[fst.arcs[labels] == 0], minlength=fst.num_states)
    sizes = fst.start, fst.num_states, len(fst.arcs)
    return [_header("const", 2, side, sizes, words), states.tobytes(), fst.sorted_by(side).arcs.tobytes()]


def write_lookahead_fst(path: Path, fst: Fst, final_label: int) -> None:
    """Writes ``fst`` as an ``olabel_lookahead`` FST, such as ``HCLr.fst``, without relabelling it.

    ``final_label`` marks final states in the lookahead table, so neither it nor the grammar may use it.
    """
    first, intervals = next_labels(fst, final_label)
    # For each state the table has a 64-bit number of intervals, the intervals, and their number of labels.
    starts = 2 * first[:-1] + 3 * np.arange(fst.num_states)
    table = np.zeros(intervals.size + 3 * fst.num_states, "<i4")
    ends = np.r_[starts[1:], len(table)] - 1
    is_interval = np.ones(len(table), bool)
    is_interval[np.r_[starts, starts + 1, ends]] = False
    table[starts] = np.diff(first)
    table[is_interval] = intervals.ravel()
    table[ends] = np.diff(np.r_[0, np.cumsum(np.diff(intervals))][first])
    with open(path, "wb") as stream:
        stream.write(
            _header("olabel_lookahead", 1, "olabel", (-1, 0, 0), {}) + struct.pack("<i", _ADD_ON_MAGIC)
        )
        stream.writelines(_const_fst_parts(fst, "olabel", {}))
        # The flags: add-on data follows; none for the input side; some for the output side; that does not
        # look ahead on input labels; and it keeps no relabelling map.
        stream.write(struct.pack("<5?iq", True, False, True, False, False, final_label, fst.num_states))
        stream.write(table.data)


def write_grammar_fst(path: Path, fst: Fst, words: Mapping[int, str]) -> None:
    """Writes a const FST sorted by input label, with ``words``, if any, as its output symbols."""
    with open(path, "wb") as stream:
        stream.writelines(_const_fst_parts(fst, "ilabel", words))


def ngram_with_unigrams(data: bytes, labels: range, cost: float, words: Mapping[int, str]) -> bytes:
    """Adds unigrams to the bytes of an ``ngram`` FST, which must already have been checked.

    Each of ``labels`` gets an arc of weight ``cost`` from the empty history. They must be higher than
    all present labels, so that the arcs stay sorted. ``words`` replace the output symbols.
    """
    header = parse_header(data)
    states, futures, finals = struct.unpack_from("<3q", data, header.end)
    bitmap_sizes = (-(-bits // 64) * 8 for bits in (2 * states + 1, futures + states + 1, states))
    sizes = [header.end + 24, *bitmap_sizes, 4 * (states + 1), 4 * futures, 4 * (states + 1 + finals)]
    sections = np.split(np.frombuffer(data, "u1"), np.cumsum(sizes))
    _, tree, arc_bitmap, final_bitmap, histories, arc_labels, state_weights, arc_weights = sections
    # After a leading 0, the bitmap has a 1 for each arc of each state. The empty history comes first.
    bits = np.unpackbits(arc_bitmap, count=futures + states + 1, bitorder="little")
    num_unigrams = int(bits[1:].argmin())
    bits = np.insert(bits, 1, np.ones(len(labels), "u1"))
    arc_bitmap = np.packbits(np.pad(bits, (0, -len(bits) % 64)), bitorder="little")
    arc_labels = np.insert(arc_labels, 4 * num_unigrams, np.array(labels, "<i4").view("u1"))
    arc_weights = np.insert(arc_weights, 4 * num_unigrams, np.full(len(labels), cost, "<f4").view("u1"))
    new_header = _header("ngram", _NGRAM_VERSION, "ilabel", (header.start, states, 0), words)
    body = np.concatenate([tree, arc_bitmap, final_bitmap, histories, arc_labels, state_weights, arc_weights])
    return new_header + struct.pack("<3q", states, futures + len(labels), finals) + body.tobytes()


def with_arc_weights(data: bytes, fst: Fst, weights: np.ndarray) -> bytearray:
    """The bytes of a vector, const or lookahead FST with other arc weights. ``fst`` was read from them.

    Every other byte stays, and with them the symbols and the lookahead table.
    """
    changed = bytearray(data)
    begin = 0
    header = parse_header(data)
    if header.fst_type.endswith("_lookahead"):
        _forget_weight_properties(changed, begin, header)
        begin = header.end + 4  # after the add-on's magic number
        header = parse_header(data, begin)
    _forget_weight_properties(changed, begin, header)
    if header.fst_type == "const":
        alignment = 16 if header.aligned else 1
        states_end = header.end + -header.end % alignment + CONST_STATE.itemsize * fst.num_states
        np.frombuffer(changed, ARC, len(weights), states_end + -states_end % alignment)["weight"] = weights
    else:  # in 32-bit words, a state has three and then four for each arc, whose third is the weight
        words = np.frombuffer(changed, "<f4", 3 * fst.num_states + 4 * len(weights), header.end)
        words[3 * (fst.src.astype(np.int64) + 1) + 4 * np.arange(len(weights)) + 2] = weights
    return changed


def _forget_weight_properties(data: bytearray, begin: int, header: Header) -> None:
    """Clears the bits that say whether the FST is weighted, in the header at ``begin``."""
    at = begin + len(MAGIC + _string(header.fst_type) + _string(header.arc_type)) + 8
    (properties,) = struct.unpack_from("<Q", data, at)
    struct.pack_into("<Q", data, at, properties & ~_WEIGHT_PROPERTIES)
