"""Best paths, N-best lists, posteriors and pruning of a lattice, given a cost for each arc."""

from itertools import pairwise
from typing import Any

import numpy as np

from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.jit import inline, kernel, wide
from kaldi_ec.search.heap import HEAP, heap_pop, heap_push


@inline
def _plus(a: float, b: float, total: bool) -> float:
    low, high = min(a, b), max(a, b)
    return low - np.log1p(np.exp(low - high)) if total and high < np.inf else low


@kernel
def _distances(src: np.ndarray, dst: np.ndarray, cost: np.ndarray, total: bool, both: np.ndarray) -> None:
    both[0, 0] = both[1, -1] = 0.0
    for arc in range(len(src)):
        both[0, dst[arc]] = _plus(both[0, dst[arc]], both[0, src[arc]] + cost[arc], total)
    for arc in range(len(src) - 1, -1, -1):
        both[1, src[arc]] = _plus(both[1, src[arc]], both[1, dst[arc]] + cost[arc], total)


def distances(lattice: Lattice, cost: np.ndarray, total: bool = False) -> np.ndarray:
    """Two rows: each state's cost from the start and to the end, of the best path or of all paths."""
    both = np.full((2, lattice.num_states or 1), np.inf)
    _distances(lattice.src, lattice.dst, cost, total, both)
    return both


def excess(lattice: Lattice, cost: np.ndarray, total: bool = False) -> np.ndarray:
    """How much more it costs to go through each arc than to go freely."""
    forward, backward = distances(lattice, cost, total)
    return forward[lattice.src] + cost + backward[lattice.dst] - backward[0]


def posteriors(lattice: Lattice, cost: np.ndarray) -> np.ndarray:
    return np.exp(-excess(lattice, cost, total=True))


def prune(lattice: Lattice, cost: np.ndarray, beam: float) -> Lattice:
    kept = np.flatnonzero(excess(lattice, cost) <= beam + 1e-6)
    if len(kept) == len(lattice):
        return lattice
    return lattice.rewired(kept, lattice.src[kept], lattice.dst[kept], lattice.num_states - 1)


@kernel
def _nbest(
    first: np.ndarray, dst: np.ndarray, cost: np.ndarray, ahead: np.ndarray, beam: float, room: Any
) -> int:
    """Returns the number of paths, or -1 for lack of room.

    Each is an earlier path's prefix, one other arc, and then the best way to the end. A row of ``turns``
    has where that prefix begins and ends in ``arcs``, and the other arc.
    """
    starts, arcs, heap, turns = room
    end, paths, size, num_turns = len(ahead) - 1, 0, 0, 1
    starts[0], turns[0, 0], turns[0, 1], turns[0, 2] = 0, 0, 0, -1
    waiting = heap_push(heap, 0, 0.0, 0)
    while waiting and paths + 1 < len(starts):
        extra, turn, state = heap[0].key, heap[0].value, 0
        waiting = heap_pop(heap, waiting)
        if size + end > len(arcs):
            return -1
        for at in range(turns[turn, 0], turns[turn, 1]):
            arcs[size], size = arcs[at], size + 1
        if turn:
            arcs[size], size, state = turns[turn, 2], size + 1, wide(dst[turns[turn, 2]])
        while state != end:
            best = first[state]
            for arc in range(first[state] + 1, first[state + 1]):
                if cost[arc] + ahead[dst[arc]] < cost[best] + ahead[dst[best]]:
                    best = arc
            for arc in range(first[state], first[state + 1] if paths + 2 < len(starts) else 0):
                detour = extra + cost[arc] + ahead[dst[arc]] - ahead[state]
                if arc != best and detour <= beam:
                    if num_turns == len(heap):
                        return -1
                    turns[num_turns, 0], turns[num_turns, 1], turns[num_turns, 2] = starts[paths], size, arc
                    waiting, num_turns = heap_push(heap, waiting, detour, num_turns), num_turns + 1
            arcs[size], size, state = best, size + 1, wide(dst[best])
        paths += 1
        starts[paths] = size
    return paths


def nbest_ragged(
    lattice: Lattice, cost: np.ndarray, most: int, beam: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The cheapest paths, best first: path ``i`` is ``arcs[first[i]:first[i + 1]]``."""
    if not len(lattice):
        return np.zeros(1, np.int64), np.zeros(0, np.int64)
    graph = lattice.first, lattice.dst, cost, distances(lattice, cost)[1]
    starts, size, count = np.empty(most + 1, np.int64), len(lattice) + 16 * most, -1
    while count < 0:
        size *= 4
        arcs, heap, turns = np.empty(size, np.int64), np.empty(size, HEAP), np.empty((size, 3), np.int64)
        count = _nbest(*graph, float(beam), (starts, arcs, heap, turns))
    return starts[: count + 1], arcs[: starts[count]].copy()


def nbest(lattice: Lattice, cost: np.ndarray, most: int, beam: float = np.inf) -> list[np.ndarray]:
    """The arcs of the cheapest paths. Their words differ if the lattice is determinized."""
    first, arcs = nbest_ragged(lattice, cost, most, beam)
    return [arcs[begin:end] for begin, end in pairwise(first)]


def best_path(lattice: Lattice, cost: np.ndarray) -> np.ndarray:
    """The arcs of the cheapest path; none for an empty lattice."""
    return nbest_ragged(lattice, cost, 1)[1]
