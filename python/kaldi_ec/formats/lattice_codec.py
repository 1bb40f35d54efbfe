"""One lattice to and from Kaldi's bytes: compact or plain, binary or text.

Bad data raises ValueError, and CutShortError if more bytes might mend it.
"""

import numpy as np

from kaldi_ec.formats.fst import CutShortError, Header, header_bytes, parse_header
from kaldi_ec.formats.lattice import Lattice, empty_lattice, make_lattice
from kaldi_ec.jit import kernel, wide

MAX_STATES = 20_000_000
_CUT, _CORRUPT = -1, -2


@kernel
def _walk(words: np.ndarray, num_states: int, compact: bool, rows: np.ndarray) -> tuple[int, int]:
    """Step through a binary lattice and return its size in words and in arcs, finals included.

    If ``rows`` has room, each arc gets (src, dst, label, offset of costs, offset of tids, tids).
    """
    at = arcs = 0
    for state in range(num_states):
        left = 1
        is_final = True
        while left:
            weight = at if is_final else at + 2
            # Two costs, and at least one more word: a string's length, a next state or an arc count.
            if weight + 3 > len(words):
                return _CUT, 0
            if compact:
                string, size = weight + 3, wide(words[weight + 2])
                after = string + size
            else:
                string, size = at, wide(not is_final and words[at] != 0)
                after = weight + 2
            if size < 0:
                return _CORRUPT, 0
            if after + (2 if is_final else 1) > len(words):
                return _CUT, 0
            if is_final:
                dst, label, left = num_states, 0, wide(words[after])
                if left < 0 or words[after + 1] != 0:
                    return _CORRUPT, 0
            else:
                dst, label, left = words[after], words[at + 1], left - 1
                if not 0 <= dst < num_states:
                    return _CORRUPT, 0
            if arcs < len(rows):
                rows[arcs, 0], rows[arcs, 1], rows[arcs, 2] = state, dst, label
                rows[arcs, 3], rows[arcs, 4], rows[arcs, 5] = weight, string, size
            arcs += 1
            at = after + (2 if is_final else 1)
            is_final = False
    return at, arcs


def _measure(data: bytes, position: int) -> tuple[Header, np.ndarray, int]:
    header = parse_header(data, position)
    if header.fst_type != "vector" or header.arc_type not in ("compactlattice44", "lattice4"):
        raise ValueError(f"it is an FST with {header.arc_type!a} arcs, not a lattice")
    if not 0 <= header.num_states <= MAX_STATES or not -1 <= header.start < max(header.num_states, 1):
        raise ValueError(f"its header is corrupt, or it has over {MAX_STATES} states")
    words = np.frombuffer(data, "<i4", (len(data) - header.end) // 4, header.end)
    size, arcs = _walk(words, header.num_states, header.arc_type != "lattice4", np.empty((0, 6), np.int64))
    if size == _CUT:
        raise CutShortError
    if size == _CORRUPT:
        raise ValueError("its arcs are corrupt")
    return header, words[:size], arcs


def binary_end(data: bytes, position: int) -> int:
    """Where the binary lattice that begins at ``position`` ends."""
    header, words, _ = _measure(data, position)
    return header.end + words.nbytes


def _checked(rows: np.ndarray, costs: np.ndarray, tids: np.ndarray, start: int, end: int) -> Lattice:
    """``rows`` holds (src, dst, label, offset into ``tids``, number of tids)."""
    if not (costs > -1e30).all():
        raise ValueError("a cost is not a number")
    usable = (costs < np.inf).all(axis=1)
    rows, costs = rows[usable], costs[usable].astype(np.float64)
    first = np.append(0, np.cumsum(rows[:, 4]))
    tids = tids[np.repeat(rows[:, 3] - first[:-1], rows[:, 4]) + np.arange(first[-1])]
    if rows[:, :3].min(initial=0) < 0 or tids.min(initial=0) < 0:
        raise ValueError("it has a negative label or state")
    return make_lattice(rows[:, 0], rows[:, 1], rows[:, 2], *costs.T, end, (first, tids), start)  # type: ignore


def decode_binary(data: bytes) -> Lattice:
    header, words, arcs = _measure(data, 0)
    if header.start < 0 or not header.num_states:
        return empty_lattice()
    rows = np.empty((arcs, 6), np.int64)
    _walk(words, header.num_states, header.arc_type != "lattice4", rows)
    costs = words.view("<f4")[rows[:, 3:4] + np.arange(2)]
    return _checked(rows[:, [0, 1, 2, 4, 5]], costs, words, header.start, header.num_states)


class TextLineError(ValueError):
    """``line`` counts from 0 within the lattice."""

    def __init__(self, line: int) -> None:
        super().__init__("a line is neither an arc nor a final state")
        self.line = line


def _text_row(fields: list[bytes]) -> tuple[int, int, int, float, float, list[int]]:
    weight = fields.pop().split(b",") if b"," in fields[-1] else [b"0", b"0"]
    tids = [int(tid) for tid in weight[2].split(b"_")] if len(weight) == 3 and weight[2] else []
    numbers = [int(field) for field in fields]
    if len(weight) > 3 or len(numbers) not in (1, 3, 4) or max(numbers[:2]) > MAX_STATES:
        raise ValueError
    if not all(0 <= number < 2**31 for number in numbers + tids):
        raise ValueError
    if len(numbers) == 4 and numbers[2]:
        tids = [numbers[2]]
    dst, label = (numbers[1], numbers[-1]) if len(numbers) > 1 else (-1, 0)
    return numbers[0], dst, label, float(weight[0]), float(weight[1]), tids


def decode_text(data: bytes) -> Lattice:
    rows, costs = [], []
    tids: list[int] = []
    for number, line in enumerate(data.split(b"\n")):
        if fields := line.split():
            try:
                src, dst, label, graph, acoustic, string = _text_row(fields)
            except ValueError:
                raise TextLineError(number) from None
            rows.append((src, dst, label, len(tids), len(string)))
            costs.append((graph, acoustic))
            tids += string
    if not rows:
        return empty_lattice()
    table = np.array(rows, np.int64)
    end = int(table[:, :2].max()) + 1
    table[table[:, 1] < 0, 1] = end
    return _checked(table, np.array(costs), np.array(tids, np.int32), rows[0][0], end)


def _final_arcs(lattice: Lattice) -> tuple[np.ndarray, int]:
    """Which arcs Kaldi would hold as final weights, and how many states that leaves."""
    end = lattice.num_states - 1
    into_end = lattice.dst == end
    sources = lattice.src[into_end]
    if lattice.label[into_end].any() or (sources[1:] == sources[:-1]).any():
        return np.zeros(len(lattice), bool), end + 1
    return into_end, end


def encode_binary(lattice: Lattice) -> bytes:
    """As a CompactLattice."""
    if not len(lattice):
        return header_bytes("compactlattice44", -1, 0)
    is_final, num_states = _final_arcs(lattice)
    sizes = np.diff(lattice.tid_first)
    src, arcs, finals = lattice.src, np.flatnonzero(~is_final), np.flatnonzero(is_final)
    # A state is: two costs, a string, an 8-byte arc count. An arc: two labels, the same weight, dst.
    head = np.full(num_states, 5)
    head[src[finals]] += sizes[finals]
    before = np.append(0, np.cumsum(6 + sizes[arcs]))
    first = np.searchsorted(src[arcs], np.arange(num_states + 1))
    state_at = np.cumsum(head) - head + before[first[:-1]]
    words = np.zeros(head.sum() + before[-1], "<i4")
    costs = words.view("<f4")
    costs[state_at] = costs[state_at + 1] = np.inf
    if num_states == lattice.num_states:
        costs[state_at[-1] : state_at[-1] + 2] = 0
    words[state_at + head - 2] = np.diff(first)
    weight_at = np.empty(len(lattice), np.int64)
    weight_at[finals] = state_at[src[finals]]
    weight_at[arcs] = np.cumsum(head)[src[arcs]] + before[:-1] + 2
    words[weight_at[arcs] - 2] = words[weight_at[arcs] - 1] = lattice.label[arcs]
    words[weight_at[arcs] + 3 + sizes[arcs]] = lattice.dst[arcs]
    costs[weight_at], costs[weight_at + 1], words[weight_at + 2] = lattice.graph, lattice.acoustic, sizes
    words[np.repeat(weight_at + 3 - lattice.tid_first[:-1], sizes) + np.arange(len(lattice.tids))] = (
        lattice.tids
    )
    return header_bytes("compactlattice44", 0, num_states) + words.tobytes()


def encode_text(lattice: Lattice) -> bytes:
    """As a CompactLattice, with the line break that follows the key and the closing blank line."""
    lines = [""]
    is_final, num_states = _final_arcs(lattice)
    for arc, (src, dst, label) in enumerate(zip(lattice.src, lattice.dst, lattice.label)):
        tids = "_".join(map(str, lattice.tids[lattice.tid_first[arc] : lattice.tid_first[arc + 1]]))
        weight = f"{lattice.graph[arc]:.8g},{lattice.acoustic[arc]:.8g},{tids}"
        lines.append(f"{src}\t{weight}" if is_final[arc] else f"{src}\t{dst}\t{label}\t{weight}")
    if num_states == lattice.num_states:
        lines.append(f"{num_states - 1}")
    return "\n".join([*lines, "", ""]).encode()
