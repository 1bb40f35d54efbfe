"""Aligns recognised phones with a known word sequence, choosing among its pronunciations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_ec.jit import inline, kernel, wide
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.phone_lattice import PhoneLattice
from kaldi_ec.search.word_tree import UnitLexicon

MAX_CELLS = 20_000_000  # lattice states times reference phones
SUBSTITUTE = -1  # the kinds of edit; the edit transducer's arcs count from 0
DELETE = -2
INSERT = -3
_SKIP = -4
_LEAST_POSTERIOR = 1e-3
_ARC = np.dtype([(name, "i4") for name in ("src", "dst", "kind", "node", "symbol")] + [("cost", "f4")])


class Reference:
    """The pronunciations of a word sequence, as a graph. Node 0 is the start.

    Each node has a ``unit`` (a phone in its context) and the ``position`` of its word in the sequence.
    """

    def __init__(self, words: Sequence[int], spellings: UnitLexicon) -> None:
        units = [0]
        position = [-1]
        ends = [0]
        edges: list[tuple[int, int, float]] = []
        for index, word in enumerate(words):
            starts = ends
            ends = []
            for spelling, cost in spellings.of(word):
                node = len(units)
                edges += [(start, node, cost) for start in starts]
                edges += [(n, n + 1, 0.0) for n in range(node, node + len(spelling) - 1)]
                units += spelling.tolist()
                position += [index] * len(spelling)
                ends.append(len(units) - 1)
        table = np.array(sorted(edges)).reshape(-1, 3)
        self.unit = np.array(units, np.int32)
        self.position = np.array(position)
        first = np.searchsorted(table[:, 0], np.arange(len(units) + 1))
        self.tables = (self.unit, first, table[:, 1].astype(np.int32), table[:, 2].copy())


@dataclass(frozen=True)
class Alignment:
    """Edits with their posteriors. Those of a single best alignment are in order, each of weight 1."""

    cost: float
    kind: np.ndarray
    unit: np.ndarray  # for an insertion, the unit before it
    position: np.ndarray  # of the unit's word; -1 before the first
    recognised: np.ndarray  # the recognised symbol; -1 for none
    weight: np.ndarray
    edit_cost: np.ndarray


@inline
def _plus(a: float, b: float, total: bool) -> float:
    """Combines two costs: in the log semiring if ``total``, else in the tropical one."""
    low, high = min(a, b), max(a, b)
    return low - np.log1p(np.exp(low - high)) if total and high - low < 20.0 else low


@inline
def _add(out: Any, src: int, cell: int, state: int, kind: int, node: int, symbol: int, cost: float) -> None:
    """Records an arc from the point ``src`` to the point (cell, state), making that point if it is new."""
    arcs, head, points, sizes = out
    if not cost < np.inf or sizes[0] == len(arcs):
        return
    point = head[cell]
    while point >= 0 and points[point, 0] != state:
        point = points[point, 1]
    if point < 0:
        point = sizes[1]
        points[point, 0] = state
        points[point, 1] = head[cell]
        head[cell] = point
        sizes[1] += 1
    arc = arcs[sizes[0]]
    arc.src, arc.dst = src, point
    arc.kind = kind
    arc.node = node
    arc.symbol = symbol
    arc.cost = cost
    sizes[0] += 1


@kernel
def _compose(lattice: Any, edits: Any, reference: Any, out: Any) -> None:
    """Composes the phone lattice, the edit transducer and the reference into the arcs of ``out``.

    A *cell* is a lattice state (``frame``) with a reference node. A *point*, a state of the result, is
    a cell with a state of the transducer. ``sizes`` gets the numbers of arcs and of points.
    """
    lattice_first, lattice_dst, lattice_label, lattice_cost = lattice
    phone, column, index, arc_dst, arc_emission, substitute, delete, insert, arc_cost, emissions = edits
    unit, edge_first, edge_dst, edge_cost = reference
    frames = len(lattice_first) - 1
    nodes = len(unit)
    _, head, points, sizes = out
    # Deleting before or after the final epsilons is one alignment, and must be counted once.
    ends_in_epsilons = True
    for link in range(len(lattice_dst)):
        ends_in_epsilons &= lattice_dst[link] < frames - 1 or lattice_label[link] == 0
    head[0] = 0
    points[0, 0] = 0
    points[0, 1] = -1
    sizes[1] = 1
    for cell in range(frames * nodes):
        frame, node = cell // nodes, cell % nodes
        point = wide(head[cell])
        while point >= 0:
            state = wide(points[point, 0])
            if frame == frames - 1 and state == 0 and edge_first[node] == edge_first[node + 1]:
                _add(out, point, frames * nodes, 0, _SKIP, node, -1, 0.0)
            may_delete = frame < frames - 1 or not ends_in_epsilons
            # Each loop may begin one early, with a turn in which its side stays where it is.
            for link in range(lattice_first[frame] - (1 if may_delete else 0), lattice_first[frame + 1]):
                takes_symbol = link >= lattice_first[frame]
                symbol = wide(lattice_label[link]) - 1 if takes_symbol else -1
                row = wide(lattice_dst[link]) * nodes if takes_symbol else frame * nodes
                link_cost = lattice_cost[link] if takes_symbol else 0.0
                if takes_symbol and symbol < 0:
                    _add(out, point, row + node, state, _SKIP, node, -1, link_cost)
                    continue
                for edge in range(edge_first[node] - (1 if takes_symbol else 0), edge_first[node + 1]):
                    takes_phone = edge >= edge_first[node]
                    to = wide(edge_dst[edge]) if takes_phone else node
                    base = link_cost + (edge_cost[edge] if takes_phone else 0.0)
                    if state == 0:
                        at = column[unit[to]]
                        if not takes_phone:
                            kind, edit_cost = INSERT, insert[symbol, at]
                        elif takes_symbol:
                            kind, edit_cost = SUBSTITUTE, substitute[symbol, at]
                        else:
                            kind, edit_cost = DELETE, delete[at]
                        _add(out, point, row + to, 0, kind, to, symbol, base + edit_cost)
                    key = phone[unit[to]] + 1 if takes_phone else 0
                    for arc in range(index[state, key], index[state, key + 1]):
                        if (arc_emission[arc] >= 0) == takes_symbol:
                            emission = emissions[symbol, arc_emission[arc]] if takes_symbol else 0.0
                            cost = base + arc_cost[arc] + emission
                            _add(out, point, row + to, wide(arc_dst[arc]), wide(arc), to, symbol, cost)
            point = wide(points[point, 1])


@kernel
def _forward_backward(arcs: Any, end: int, total: bool, costs: np.ndarray, weight: np.ndarray) -> float:
    """Returns the cost of reaching ``end``, and marks the best path in ``weight``.

    With ``total``, all paths count, and ``weight`` gets each arc's posterior.
    """
    forward, backward = costs[0], costs[1]
    size = len(arcs)
    last = end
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
            weight[at] = 1.0
            end = arc.src
    return forward[last]


def fits(recognised: PhoneLattice, reference: Reference) -> bool:
    """Whether the two are small enough to align."""
    return recognised.lattice.num_states * len(reference.unit) <= MAX_CELLS


def align_edits(
    recognised: PhoneLattice, edits: EditTransducer, reference: Reference, posteriors: bool = False
) -> Alignment:
    """The best alignment, or all of them with their posteriors. With no path, the cost is infinite."""
    lattice = recognised.lattice
    tables = (lattice.first, lattice.dst, lattice.label, lattice.costs(1.0))
    size = 64 + 4 * len(lattice) * len(reference.unit)
    while True:
        arcs = np.empty(size, _ARC)
        sizes = np.zeros(2, np.int64)
        head = np.full(lattice.num_states * len(reference.unit) + 1, -1, np.int32)  # the last cell is the end
        points = np.empty((size + 1, 2), np.int32)  # the transducer's state, and the next point of the cell
        _compose(tables, edits.tables, reference.tables, (arcs, head, points, sizes))
        if sizes[0] < size:
            break
        size *= 4
    cost = np.inf
    weight = np.zeros(sizes[0])
    if head[-1] >= 0:
        cost = _forward_backward(
            arcs[: sizes[0]], int(head[-1]), posteriors, np.full((2, sizes[1]), np.inf), weight
        )
    kept = np.flatnonzero(weight > _LEAST_POSTERIOR)
    kept = kept[arcs["kind"][kept] != _SKIP]
    found = arcs[kept]
    node = arcs["node"][kept]
    return Alignment(
        cost,
        found["kind"],
        reference.unit[node],
        reference.position[node],
        found["symbol"],
        weight[kept],
        found["cost"],
    )
