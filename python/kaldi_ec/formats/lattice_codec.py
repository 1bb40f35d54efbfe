"""One lattice to and from Kaldi's bytes: compact or plain, binary or text.

Bad data raises ValueError, and CutShortError if more bytes might complete it.
"""

import numpy as np

from kaldi_ec.formats.fst import CutShortError, Header, header_bytes, parse_header
from kaldi_ec.formats.lattice import Lattice, empty_lattice, make_lattice
from kaldi_ec.jit import kernel, wide

MAX_STATES = 20_000_000
# What ``_walk`` returns in place of a size.
_CUT = -1
_CORRUPT = -2


@kernel
def _walk(words: np.ndarray, num_states: int, compact: bool, rows: np.ndarray) -> tuple[int, int]:
    """Steps through a binary lattice's body, and returns its size in 32-bit ``words`` and its arc count.

    Each state's final weight counts as an arc to the extra state ``num_states``. If ``rows`` is long enough,
    each arc gets (src, dst, label, offset of its costs, offset of its tids, number of tids).
    """
    at = arcs = 0
    for state in range(num_states):
        left = 1  # the final weight, which is followed by the number of arcs
        is_final = True
        while left:
            weight = at if is_final else at + 2
            # Two costs, and at least one more word: a string's length, a next state or an arc count.
            if weight + 3 > len(words):
                return _CUT, 0
            if compact:
                string = weight + 3
                size = wide(words[weight + 2])
                after = string + size
            else:
                string = at
                size = 1 if not is_final and words[at] != 0 else 0  # the input label, unless epsilon
                after = weight + 2
            if size < 0:
                return _CORRUPT, 0
            if after + (2 if is_final else 1) > len(words):
                return _CUT, 0
            if is_final:
                dst = num_states
                label = 0
                left = wide(words[after])
                if left < 0 or words[after + 1] != 0:
                    return _CORRUPT, 0
            else:
                dst = words[after]
                label = words[at + 1]
                left -= 1
                if not 0 <= dst < num_states:
                    return _CORRUPT, 0
            if arcs < len(rows):
                rows[arcs, 0] = state
                rows[arcs, 1] = dst
                rows[arcs, 2] = label
                rows[arcs, 3] = weight
                rows[arcs, 4] = string
                rows[arcs, 5] = size
            arcs += 1
            at = after + (2 if is_final else 1)
            is_final = False
    return at, arcs


def _scan(data: bytes, position: int) -> tuple[Header, np.ndarray, int]:
    """Checks the binary lattice at ``position``. Returns its header, its body as words, and its arc count."""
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
    header, words, _ = _scan(data, position)
    return header.end + words.nbytes


def _to_lattice(rows: np.ndarray, costs: np.ndarray, tids: np.ndarray, start: int, end: int) -> Lattice:
    """Checks parsed arcs, and drops those of infinite cost.

    ``rows`` has (src, dst, label, offset into ``tids``, number of tids), and ``costs`` (graph, acoustic).
    """
    if not (costs > -1e30).all():
        raise ValueError("a cost is not a number")
    usable = (costs < np.inf).all(axis=1)
    rows = rows[usable]
    costs = costs[usable].astype(np.float64)
    first = np.append(0, np.cumsum(rows[:, 4]))
    tids = tids[np.repeat(rows[:, 3] - first[:-1], rows[:, 4]) + np.arange(first[-1])]
    if rows[:, :3].min(initial=0) < 0 or tids.min(initial=0) < 0:
        raise ValueError("it has a negative label or state")
    return make_lattice(rows[:, 0], rows[:, 1], rows[:, 2], *costs.T, end, (first, tids), start)  # type: ignore


def decode_binary(data: bytes) -> Lattice:
    header, words, arcs = _scan(data, 0)
    if header.start < 0 or not header.num_states:
        return empty_lattice()
    rows = np.empty((arcs, 6), np.int64)
    _walk(words, header.num_states, header.arc_type != "lattice4", rows)
    costs = words.view("<f4")[rows[:, 3:4] + np.arange(2)]
    return _to_lattice(rows[:, [0, 1, 2, 4, 5]], costs, words, header.start, header.num_states)


class TextLineError(ValueError):
    """``line`` counts from 0 within the lattice."""

    def __init__(self, line: int) -> None:
        super().__init__("a line is neither an arc nor a final state")
        self.line = line


def _parse_text_line(fields: list[bytes]) -> tuple[int, int, int, float, float, list[int]]:
    """(src, dst, label, graph cost, acoustic cost, transition-ids), with a dst of -1 for a final state."""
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
    rows = []
    costs = []
    tids: list[int] = []
    for number, line in enumerate(data.split(b"\n")):
        if fields := line.split():
            try:
                src, dst, label, graph, acoustic, string = _parse_text_line(fields)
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
    return _to_lattice(table, np.array(costs), np.array(tids, np.int32), rows[0][0], end)


def _final_arcs(lattice: Lattice) -> tuple[np.ndarray, int]:
    """A mask of the arcs that can be written as final weights, and the number of states to write.

    Either all arcs into the last state become final weights and that state is dropped, or none does.
    """
    end = lattice.num_states - 1
    into_end = lattice.dst == end
    sources = lattice.src[into_end]
    if lattice.label[into_end].any() or (sources[1:] == sources[:-1]).any():
        return np.zeros(len(lattice), bool), end + 1
    return into_end, end


def encode_binary(lattice: Lattice) -> bytes:
    """The bytes of a binary CompactLattice."""
    if not len(lattice):
        return header_bytes("compactlattice44", -1, 0)
    is_final, num_states = _final_arcs(lattice)
    sizes = np.diff(lattice.tid_first)
    src = lattice.src
    arcs = np.flatnonzero(~is_final)
    finals = np.flatnonzero(is_final)
    # In 32-bit words, a weight is two costs, a length and that many transition-ids. A state is its final
    # weight and a 64-bit arc count. Its arcs follow, each as two labels, a weight and the next state.
    state_size = np.full(num_states, 5)
    state_size[src[finals]] += sizes[finals]
    arc_offsets = np.append(0, np.cumsum(6 + sizes[arcs]))
    first = np.searchsorted(src[arcs], np.arange(num_states + 1))
    state_at = np.cumsum(state_size) - state_size + arc_offsets[first[:-1]]
    words = np.zeros(state_size.sum() + arc_offsets[-1], "<i4")
    costs = words.view("<f4")
    costs[state_at] = costs[state_at + 1] = np.inf
    if num_states == lattice.num_states:
        costs[state_at[-1] : state_at[-1] + 2] = 0
    words[state_at + state_size - 2] = np.diff(first)
    weight_at = np.empty(len(lattice), np.int64)
    weight_at[finals] = state_at[src[finals]]
    weight_at[arcs] = np.cumsum(state_size)[src[arcs]] + arc_offsets[:-1] + 2
    words[weight_at[arcs] - 2] = words[weight_at[arcs] - 1] = lattice.label[arcs]
    words[weight_at[arcs] + 3 + sizes[arcs]] = lattice.dst[arcs]
    costs[weight_at] = lattice.graph
    costs[weight_at + 1] = lattice.acoustic
    words[weight_at + 2] = sizes
    words[np.repeat(weight_at + 3 - lattice.tid_first[:-1], sizes) + np.arange(len(lattice.tids))] = (
        lattice.tids
    )
    return header_bytes("compactlattice44", 0, num_states) + words.tobytes()


def encode_text(lattice: Lattice) -> bytes:
    """A CompactLattice as text, with the line break that follows the key and the closing blank line."""
    lines = [""]
    is_final, num_states = _final_arcs(lattice)
    for arc, (src, dst, label) in enumerate(zip(lattice.src, lattice.dst, lattice.label)):
        tids = "_".join(map(str, lattice.tids[lattice.tid_first[arc] : lattice.tid_first[arc + 1]]))
        weight = f"{lattice.graph[arc]:.8g},{lattice.acoustic[arc]:.8g},{tids}"
        lines.append(f"{src}\t{weight}" if is_final[arc] else f"{src}\t{dst}\t{label}\t{weight}")
    if num_states == lattice.num_states:
        lines.append(f"{num_states - 1}")
    return "\n".join([*lines, "", ""]).encode()
