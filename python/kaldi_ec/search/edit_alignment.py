"""Aligns what was heard with a known word sequence, choosing among its pronunciations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_ec.jit import inline, kernel, wide
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.phone_lattice import PhoneLattice
from kaldi_ec.search.word_tree import Spellings

MAX_CELLS = 20_000_000  # heard states times reference phones
SUBSTITUTE, DELETE, INSERT, _SKIP = -1, -2, -3, -4  # the kinds of edit; arcs of C count from 0
_LEAST_POSTERIOR = 1e-3
_ARC = np.dtype([(name, "i4") for name in ("src", "dst", "kind", "node", "heard")] + [("cost", "f4")])


class Reference:
    """The pronunciations of a word sequence, as a graph with a unit on each node. Node 0 is the start."""

    def __init__(self, words: Sequence[int], spellings: Spellings) -> None:
        units, position, ends = [0], [-1], [0]
        edges: list[tuple[int, int, float]] = []
        for index, word in enumerate(words):
            starts, ends = ends, []
            for spelling, cost in spellings.of(word):
                node = len(units)
                edges += [(start, node, cost) for start in starts]
                edges += [(n, n + 1, 0.0) for n in range(node, node + len(spelling) - 1)]
                units += spelling.tolist()
                position += [index] * len(spelling)
                ends.append(len(units) - 1)
        table = np.array(sorted(edges)).reshape(-1, 3)
        self.unit, self.position = np.array(units, np.int32), np.array(position)
        first = np.searchsorted(table[:, 0], np.arange(len(units) + 1))
        self.tables = (self.unit, first, table[:, 1].astype(np.int32), table[:, 2].copy())


@dataclass(frozen=True)
class Alignment:
    """Edits with their posteriors. Those of a single best alignment are in order, each of weight 1."""

    cost: float
    kind: np.ndarray
    unit: np.ndarray  # for an insertion, the unit before it
    position: np.ndarray  # of the unit's word; -1 before the first
    heard: np.ndarray  # -1 for none
    weight: np.ndarray
    edit_cost: np.ndarray


@inline
def _plus(a: float, b: float, total: bool) -> float:
    low, high = min(a, b), max(a, b)
    return low - np.log1p(np.exp(low - high)) if total and high - low < 20.0 else low


@inline
def _add(
    room: Any, sizes: Any, src: int, cell: int, state: int, kind: int, node: int, heard: int, cost: float
) -> None:
    """Record an arc to the point (cell, state), making that point if it is new."""
    arcs, head, points = room
    if not cost < np.inf or sizes[0] == len(arcs):
        return
    point = head[cell]
    while point >= 0 and points[point, 0] != state:
        point = points[point, 1]
    if point < 0:
        point = sizes[1]
        points[point, 0], points[point, 1], head[cell] = state, head[cell], point
        sizes[1] += 1
    arc = arcs[sizes[0]]
    arc.src, arc.dst, arc.kind, arc.node, arc.heard, arc.cost = src, point, kind, node, heard, cost
    sizes[0] += 1


@kernel
def _compose(heard: Any, edits: Any, reference: Any, room: Any, sizes: np.ndarray) -> None:
    """The three machines. ``sizes`` gets the numbers of arcs and of points."""
    out_first, heard_dst, heard_label, heard_cost = heard
    phone, column, index, arc_dst, arc_emission, substitute, delete, insert, arc_cost, emissions = edits
    unit, edge_first, edge_dst, edge_cost = reference
    frames, nodes = len(out_first) - 1, len(unit)
    _, head, points = room
    # Deleting before or after the final epsilons is one alignment, and must be counted once.
    ends_in_epsilons = True
    for way in range(len(heard_dst)):
        ends_in_epsilons &= heard_dst[way] < frames - 1 or heard_label[way] == 0
    head[0], points[0, 0], points[0, 1], sizes[1] = 0, 0, -1, 1
    for cell in range(frames * nodes):
        frame, node = cell // nodes, cell % nodes
        point = wide(head[cell])
        while point >= 0:
            state = wide(points[point, 0])
            if frame == frames - 1 and state == 0 and edge_first[node] == edge_first[node + 1]:
                _add(room, sizes, point, frames * nodes, 0, _SKIP, node, -1, 0.0)
            may_delete = frame < frames - 1 or not ends_in_epsilons
            for way in range(out_first[frame] - may_delete, out_first[frame + 1]):
                takes = way >= out_first[frame]  # the first turn takes no heard symbol
                symbol = wide(heard_label[way]) - 1 if takes else -1
                row = wide(heard_dst[way]) * nodes if takes else frame * nodes
                base = heard_cost[way] if takes else 0.0
                if takes and symbol < 0:
                    _add(room, sizes, point, row + node, state, _SKIP, node, -1, base)
                    continue
                for edge in range(edge_first[node] - takes, edge_first[node + 1]):
                    moves = edge >= edge_first[node]  # the first turn takes no intended phone
                    to = wide(edge_dst[edge]) if moves else node
                    paid = base + (edge_cost[edge] if moves else 0.0)
                    if state == 0:
                        at = column[unit[to]]
                        kind = (SUBSTITUTE if takes else DELETE) if moves else INSERT
                        cost = (
                            (substitute[symbol, at] if takes else delete[at]) if moves else insert[symbol, at]
                        )
                        _add(room, sizes, point, row + to, 0, kind, to, symbol, paid + cost)
                    key = phone[unit[to]] + 1 if moves else 0
                    for arc in range(index[state, key], index[state, key + 1]):
                        if (arc_emission[arc] >= 0) == takes:
                            cost = (
                                paid
                                + arc_cost[arc]
                                + (emissions[symbol, arc_emission[arc]] if takes else 0.0)
                            )
                            _add(
                                room,
                                sizes,
                                point,
                                row + to,
                                wide(arc_dst[arc]),
                                wide(arc),
                                to,
                                symbol,
                                cost,
                            )
            point = wide(points[point, 1])


@kernel
def _weigh(arcs: Any, end: int, total: bool, both: np.ndarray, weight: np.ndarray) -> float:
    """Returns the cost. ``weight`` gets each arc's posterior."""
    forward, backward, size, last = both[0], both[1], len(arcs), end
    forward[0] = backward[end] = 0.0
    for at in range(size):
        arc = arcs[at]
        forward[arc.dst] = _plus(forward[arc.dst], forward[arc.src] + arc.cost, total)
    for at in range(size - 1, -1, -1):
        arc = arcs[at]
        if total:
            backward[arc.src] = _plus(backward[arc.src], backward[arc.dst] + arc.cost, total)
            weight[at] = np.exp(forward[last] - forward[arc.src] - arc.cost - backward[arc.dst])
        elif arc.dst == end and forward[arc.src] + arc.cost == forward[end]:
            weight[at], end = 1.0, arc.src
    return forward[last]


def fits(heard: PhoneLattice, reference: Reference) -> bool:
    return heard.lattice.num_states * len(reference.unit) <= MAX_CELLS


def align_edits(
    heard: PhoneLattice, edits: EditTransducer, reference: Reference, posteriors: bool = False
) -> Alignment:
    """The best alignment, or all of them with their posteriors. With no path, the cost is infinite."""
    lattice = heard.lattice
    tables = (lattice.first, lattice.dst, lattice.label, lattice.costs(1.0))
    size = 64 + 4 * len(lattice) * len(reference.unit)
    while True:
        arcs, sizes = np.empty(size, _ARC), np.zeros(2, np.int64)
        head = np.full(lattice.num_states * len(reference.unit) + 1, -1, np.int32)  # the last cell is the end
        points = np.empty((size + 1, 2), np.int32)  # state of C, next point of the cell
        _compose(tables, edits.tables, reference.tables, (arcs, head, points), sizes)
        if sizes[0] < size:
            break
        size *= 4
    cost, weight = np.inf, np.zeros(sizes[0])
    if head[-1] >= 0:
        cost = _weigh(arcs[: sizes[0]], int(head[-1]), posteriors, np.full((2, sizes[1]), np.inf), weight)
    kept = np.flatnonzero(weight > _LEAST_POSTERIOR)
    kept = kept[arcs["kind"][kept] != _SKIP]
    found, node = arcs[kept], arcs["node"][kept]
    return Alignment(
        cost,
        found["kind"],
        reference.unit[node],
        reference.position[node],
        found["heard"],
        weight[kept],
        found["cost"],
    )
