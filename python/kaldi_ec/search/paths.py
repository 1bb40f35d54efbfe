"""Best paths, N-best lists, posteriors and pruning of a lattice, given a cost for each arc."""

import heapq
from itertools import pairwise

import numpy as np

from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.jit import inline, kernel, wide


@inline
def _plus(a: float, b: float, total: bool) -> float:
    low, high = min(a, b), max(a, b)
    return low - np.log1p(np.exp(low - high)) if total and high < np.inf else low


@kernel
def _distances(src: np.ndarray, dst: np.ndarray, cost: np.ndarray, total: bool) -> np.ndarray:
    both = np.full((2, src[-1] + 2), np.inf)
    both[0, 0] = both[1, -1] = 0.0
    for arc in range(len(src)):
        both[0, dst[arc]] = _plus(both[0, dst[arc]], both[0, src[arc]] + cost[arc], total)
    for arc in range(len(src) - 1, -1, -1):
        both[1, src[arc]] = _plus(both[1, src[arc]], both[1, dst[arc]] + cost[arc], total)
    return both


def distances(lattice: Lattice, cost: np.ndarray, total: bool = False) -> np.ndarray:
    """Two rows: each state's cost from the start and to the end, of the best path or of all paths."""
    return _distances(lattice.src, lattice.dst, cost, total) if len(lattice) else np.zeros((2, 1))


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
    first: np.ndarray, dst: np.ndarray, cost: np.ndarray, ahead: np.ndarray, most: int, beam: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each path is an earlier path's prefix, one other arc, and then the best way to the end."""
    end = len(ahead) - 1
    arcs, starts = [0][:0], [0]
    heap = [(0.0, 0, 0, -1)]  # extra cost, the shared prefix in ``arcs``, the other arc
    while heap and len(starts) <= most:
        extra, begin, stop, turn = heapq.heappop(heap)
        for at in range(begin, stop):
            arcs.append(arcs[at])
        state = 0
        if turn >= 0:
            arcs.append(turn)
            state = wide(dst[turn])
        while state != end:
            best = first[state]
            for arc in range(first[state] + 1, first[state + 1]):
                if cost[arc] + ahead[dst[arc]] < cost[best] + ahead[dst[best]]:
                    best = arc
            for arc in range(first[state], first[state + 1] if most > 1 else 0):
                detour = extra + cost[arc] + ahead[dst[arc]] - ahead[state]
                if arc != best and detour <= beam:
                    heapq.heappush(heap, (detour, starts[-1], len(arcs), arc))
            arcs.append(best)
            state = wide(dst[best])
        starts.append(len(arcs))
    return np.array(starts), np.array(arcs)


def nbest_ragged(
    lattice: Lattice, cost: np.ndarray, most: int, beam: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The cheapest paths, best first: path ``i`` is ``arcs[first[i]:first[i + 1]]``."""
    if not len(lattice):
        return np.zeros(1, np.int64), np.zeros(0, np.int64)
    return _nbest(lattice.first, lattice.dst, cost, distances(lattice, cost)[1], most, float(beam))


def nbest(lattice: Lattice, cost: np.ndarray, most: int, beam: float = np.inf) -> list[np.ndarray]:
    """The arcs of the cheapest paths. Their words differ if the lattice is determinized."""
    first, arcs = nbest_ragged(lattice, cost, most, beam)
    return [arcs[begin:end] for begin, end in pairwise(first)]


def best_path(lattice: Lattice, cost: np.ndarray) -> np.ndarray:
    """The arcs of the cheapest path; none for an empty lattice."""
    return nbest_ragged(lattice, cost, 1)[1]
