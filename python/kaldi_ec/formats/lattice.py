"""A lattice in memory."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kaldi_ec.jit import kernel


@dataclass(frozen=True)
class Lattice:
    """Kaldi's CompactLattice as arrays with an entry for each arc.

    States are in topological order and all lie on a path from state 0 to the last state, which is
    the only final one and has no weight: Kaldi's final weights are epsilon arcs into it. Arcs are
    sorted by ``src``. Arc ``a`` spans the transition-ids ``tids[tid_first[a]:tid_first[a + 1]]``.
    A lattice with no path has no arcs.
    """

    src: np.ndarray
    dst: np.ndarray
    label: np.ndarray
    graph: np.ndarray
    acoustic: np.ndarray
    tid_first: np.ndarray
    tids: np.ndarray

    def __len__(self) -> int:
        return len(self.src)

    @property
    def num_states(self) -> int:
        return int(self.src[-1]) + 2 if len(self) else 0

    @property
    def first(self) -> np.ndarray:
        """The arcs of state ``s`` are ``first[s]:first[s + 1]``."""
        return np.searchsorted(self.src, np.arange(self.num_states + 1))

    def costs(self, lm_weight: float, word_penalty: float = 0.0) -> np.ndarray:
        """Each arc's cost as Kaldi's scoring scripts count it."""
        return self.graph + self.acoustic / lm_weight + word_penalty * (self.label != 0)

    def words(self, path: np.ndarray) -> list[int]:
        """The labels along a path of arcs."""
        return [label for label in self.label[path].tolist() if label]

    def alignment(self, path: np.ndarray) -> np.ndarray:
        """The transition-ids along a path of arcs."""
        return gather_strings(self.tid_first, self.tids, path)[1]

    def with_costs(self, graph: np.ndarray, acoustic: np.ndarray | None = None) -> "Lattice":
        return replace(self, graph=graph, acoustic=self.acoustic if acoustic is None else acoustic)

    def with_arc_copies(
        self, arcs: np.ndarray, src: np.ndarray, dst: np.ndarray, end: int, graph: np.ndarray | None = None
    ) -> "Lattice":
        """A lattice whose arc ``i`` is a copy of ``arcs[i]`` that goes from ``src[i]`` to ``dst[i]``.

        ``end`` is its final state. ``graph``, if given, has the copies' graph costs.
        """
        strings = gather_strings(self.tid_first, self.tids, arcs)
        graph = self.graph[arcs] if graph is None else graph
        return make_lattice(src, dst, self.label[arcs], graph, self.acoustic[arcs], end, strings)


def gather_strings(first: np.ndarray, items: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Selects ``rows`` of a ragged array, whose row ``r`` is ``items[first[r]:first[r + 1]]``.

    Returns the new ``first`` and ``items``.
    """
    starts = first[rows]
    sizes = first[rows + 1] - starts
    new_first = np.zeros(len(rows) + 1, np.int64)
    np.cumsum(sizes, out=new_first[1:])
    return new_first, items[np.repeat(starts - new_first[:-1], sizes) + np.arange(new_first[-1])]


def ragged_sums(first: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The sum of each row of a ragged array; 0 for an empty one."""
    return np.diff(np.append(0, np.cumsum(values))[first])


@kernel
def _number_states(first: np.ndarray, dst: np.ndarray, start: int, end: int, work: np.ndarray) -> bool:
    """Sorts states topologically by depth-first search. Returns False if there is a cycle.

    ``work[0]`` gets each state's rank, or -1 if it is on no path from ``start`` to ``end``. The other
    three rows of ``work`` are scratch space.
    """
    size = len(first) - 1
    rank = work[0]
    colour = work[1]
    unvisited_end = work[2]
    stack = work[3]
    for state in range(size):
        rank[state] = -1
        unvisited_end[state] = first[state + 1]
        colour[state] = 0  # 1 while on the stack, 2 when finished
    stack[0] = start
    colour[start] = 1
    depth = 1
    done = 0
    while depth:
        state = stack[depth - 1]
        if unvisited_end[state] > first[state]:
            unvisited_end[state] -= 1
            child = dst[unvisited_end[state]]
            if colour[child] == 1:
                return False
            if colour[child] == 0:
                stack[depth] = child
                colour[child] = 1
                depth += 1
            continue
        depth -= 1
        colour[state] = 2
        reaches_end = state == end
        for arc in range(first[state], first[state + 1]):
            reaches_end |= rank[dst[arc]] >= 0
        if reaches_end:
            rank[state] = done
            done += 1
    for state in range(size):
        if rank[state] >= 0:
            rank[state] = done - 1 - rank[state]
    return True


def make_lattice(
    src: Any,
    dst: Any,
    label: Any,
    graph: Any,
    acoustic: Any,
    end: int,
    strings: tuple[np.ndarray, np.ndarray] | None = None,
    start: int = 0,
) -> Lattice:
    """A ``Lattice`` from arcs in any order, without those on no path. Raises ValueError for a cycle.

    ``end`` is the final state, and ``strings`` has the arcs' transition-ids as (tid_first, tids).
    """
    src = np.asarray(src, np.int32)
    dst = np.asarray(dst, np.int32)
    size = max(int(src.max(initial=0)), int(dst.max(initial=0)), start, end) + 1
    order = np.argsort(src, kind="stable")
    first = np.searchsorted(src[order], np.arange(size + 1))
    work = np.empty((4, size), np.int32)
    if not _number_states(first, dst[order], start, end, work):
        raise ValueError("it has a cycle")
    src = work[0][src]
    dst = work[0][dst]
    kept = np.flatnonzero((src >= 0) & (dst >= 0))
    kept = kept[np.argsort(src[kept], kind="stable")]
    if strings is None:
        tid_first = np.zeros(len(kept) + 1, np.int64)
        tids = np.zeros(0, np.int32)
    else:
        tid_first, tids = gather_strings(*strings, kept)
    return Lattice(
        src[kept],
        dst[kept],
        np.asarray(label, np.int32)[kept],
        np.asarray(graph, np.float64)[kept],
        np.asarray(acoustic, np.float64)[kept],
        tid_first,
        tids.astype(np.int32, copy=False),
    )


def linear_lattice(labels: Any) -> Lattice:
    """A lattice with one path, which has these labels, no costs and no alignment."""
    states = np.arange(len(labels) + 1, dtype=np.int32)
    zeros = np.zeros(len(states))
    label = np.append(labels, 0).astype(np.int32)
    return Lattice(states, states + 1, label, zeros, zeros, np.zeros(len(states) + 1, np.int64), states[:0])


def empty_lattice() -> Lattice:
    return make_lattice([], [], [], [], [], 1)
