"""Best paths, N-best lists, posteriors and pruning of a lattice, given a cost for each arc."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.jit import inline, kernel, wide
from kaldi_ec.search.heap import HEAP, heap_pop, heap_push


@inline
def _plus(a: float, b: float, total: bool) -> float:
    """Combines the costs of two paths: in the log semiring if ``total``, else in the tropical one."""
    low, high = min(a, b), max(a, b)
    return low - np.log1p(np.exp(low - high)) if total and high < np.inf else low


@kernel
def _distances(src: np.ndarray, dst: np.ndarray, cost: np.ndarray, total: bool, costs: np.ndarray) -> None:
    costs[0, 0] = costs[1, -1] = 0.0
    for arc in range(len(src)):
        costs[0, dst[arc]] = _plus(costs[0, dst[arc]], costs[0, src[arc]] + cost[arc], total)
    for arc in range(len(src) - 1, -1, -1):
        costs[1, src[arc]] = _plus(costs[1, src[arc]], costs[1, dst[arc]] + cost[arc], total)


def distances(lattice: Lattice, cost: np.ndarray, total: bool = False) -> np.ndarray:
    """Two rows: each state's forward cost from the start, and its backward cost to the end.

    They are those of the best path, or with ``total`` of all paths together.
    """
    costs = np.full((2, lattice.num_states or 1), np.inf)
    _distances(lattice.src, lattice.dst, cost, total, costs)
    return costs


def excess(lattice: Lattice, cost: np.ndarray, total: bool = False) -> np.ndarray:
    """How much more the best path through each arc costs than the best of all.

    With ``total``, paths are summed instead, which gives minus the log of the arc's posterior.
    """
    forward, backward = distances(lattice, cost, total)
    return forward[lattice.src] + cost + backward[lattice.dst] - backward[0]


def posteriors(lattice: Lattice, cost: np.ndarray) -> np.ndarray:
    return np.exp(-excess(lattice, cost, total=True))


def prune(lattice: Lattice, cost: np.ndarray, beam: float) -> Lattice:
    kept = np.flatnonzero(excess(lattice, cost) <= beam + 1e-6)
    if len(kept) == len(lattice):
        return lattice
    return lattice.with_arc_copies(kept, lattice.src[kept], lattice.dst[kept], lattice.num_states - 1)


@kernel
def _nbest(
    first: np.ndarray, dst: np.ndarray, cost: np.ndarray, backward: np.ndarray, beam: float, buffers: Any
) -> int:
    """Writes the best paths into ``buffers``. Returns their number, or -1 if a buffer is too small.

    Each path is an earlier path's prefix, one arc that departs from it, and then the best way to the end.
    A row of ``detours`` has where that prefix begins and ends in ``arcs``, and the departing arc.
    """
    starts, arcs, heap, detours = buffers
    end = len(backward) - 1
    num_paths = size = starts[0] = 0
    detours[0, 0], detours[0, 1], detours[0, 2] = 0, 0, -1
    num_detours = 1
    heap_size = heap_push(heap, 0, 0.0, 0)
    while heap_size and num_paths + 1 < len(starts):
        extra, detour = heap[0].key, heap[0].value
        heap_size = heap_pop(heap, heap_size)
        if size + end > len(arcs):
            return -1
        for at in range(detours[detour, 0], detours[detour, 1]):
            arcs[size] = arcs[at]
            size += 1
        state = 0
        if detour:
            arcs[size] = detours[detour, 2]
            size += 1
            state = wide(dst[detours[detour, 2]])
        while state != end:
            best = first[state]
            for arc in range(first[state] + 1, first[state + 1]):
                if cost[arc] + backward[dst[arc]] < cost[best] + backward[dst[best]]:
                    best = arc
            if num_paths + 2 < len(starts):  # more paths are wanted after this one
                for arc in range(first[state], first[state + 1]):
                    arc_extra = extra + cost[arc] + backward[dst[arc]] - backward[state]
                    if arc != best and arc_extra <= beam:
                        if num_detours == len(heap):
                            return -1
                        detours[num_detours, 0] = starts[num_paths]
                        detours[num_detours, 1] = size
                        detours[num_detours, 2] = arc
                        heap_size = heap_push(heap, heap_size, arc_extra, num_detours)
                        num_detours += 1
            arcs[size] = best
            size += 1
            state = wide(dst[best])
        num_paths += 1
        starts[num_paths] = size
    return num_paths


def nbest_ragged(
    lattice: Lattice, cost: np.ndarray, most: int, beam: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Up to ``most`` paths, best first, as (first, arcs): path i is ``arcs[first[i]:first[i + 1]]``."""
    if not len(lattice):
        return np.zeros(1, np.int64), np.zeros(0, np.int64)
    graph = lattice.first, lattice.dst, cost, distances(lattice, cost)[1]
    starts = np.empty(most + 1, np.int64)
    size = len(lattice) + 16 * most
    count = -1
    while count < 0:
        size *= 4
        arcs = np.empty(size, np.int64)
        heap = np.empty(size, HEAP)
        detours = np.empty((size, 3), np.int64)
        count = _nbest(*graph, float(beam), (starts, arcs, heap, detours))
    return starts[: count + 1], arcs[: starts[count]].copy()


def nbest(lattice: Lattice, cost: np.ndarray, most: int, beam: float = np.inf) -> list[np.ndarray]:
    """The arcs of the cheapest paths. Their words differ if the lattice is determinized."""
    first, arcs = nbest_ragged(lattice, cost, most, beam)
    return [arcs[begin:end] for begin, end in pairwise(first)]


def best_path(lattice: Lattice, cost: np.ndarray) -> np.ndarray:
    """The arcs of the cheapest path; none for an empty lattice."""
    return nbest_ragged(lattice, cost, 1)[1]


def separate_paths(lattice: Lattice, paths: Sequence[np.ndarray], costs: Sequence[float]) -> Lattice:
    """A lattice of just those paths, which share no arc, each with one of ``costs`` added to its graph's."""
    arcs = np.concatenate(paths)
    ends = np.cumsum([len(path) for path in paths])
    src = np.arange(len(arcs))
    dst = src + 1
    src[ends[:-1]] = 0
    dst[ends - 1] = len(arcs)
    graph = lattice.graph[arcs]
    graph[ends - 1] += costs
    return lattice.with_arc_copies(arcs, src, dst, len(arcs), graph)
