"""For each state of an FST, the output labels that can come next, as OpenFst's lookahead tables hold them."""

from typing import NamedTuple

import numpy as np
import scipy  # its csgraph, in version 1.11, misreads a csr_array

from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lattice import gather_strings
from kaldi_ec.jit import kernel, routine


class Reach(NamedTuple):
    """Each state's labels, as sorted half-open intervals: the rows ``first[s]:first[s + 1]`` for state s."""

    first: np.ndarray
    intervals: np.ndarray


def next_labels(fst: Fst, final_label: int) -> Reach:
    """The first non-epsilon output labels of the paths from each state.

    ``final_label`` is among them if a final state can be reached by output epsilons alone.
    """
    src = fst.src
    dst = fst.arcs["dst"]
    label = fst.arcs["olabel"]
    # States on a cycle of epsilons have the same labels, so each such component becomes one node.
    is_epsilon = label == 0
    epsilon_arcs = (np.ones(is_epsilon.sum(), bool), (src[is_epsilon], dst[is_epsilon]))
    epsilon_graph = scipy.sparse.csr_matrix(epsilon_arcs, (fst.num_states, fst.num_states))
    num_nodes, node_of = scipy.sparse.csgraph.connected_components(epsilon_graph, connection="strong")
    # The graph of nodes has no epsilons within a node, and an arc with ``final_label`` for each final state.
    kept = ~is_epsilon | (node_of[src] != node_of[dst])
    finals = np.flatnonzero(np.isfinite(fst.final))
    origins = node_of[np.r_[src[kept], finals]]
    order = np.argsort(origins, kind="stable")
    first_arc = np.searchsorted(origins[order], np.arange(num_nodes + 1))
    targets = node_of[np.r_[dst[kept], finals]][order].astype(np.int64)
    labels = np.r_[label[kept], np.full(len(finals), final_label)][order].astype(np.int64)
    capacity = 2 * len(origins) + 16
    while True:
        rank = np.full(num_nodes, -1)
        bounds = np.zeros(num_nodes + 1, np.int64)
        store = np.empty(capacity, np.int64)
        if _collect_intervals(first_arc, targets, labels, rank, bounds, store, first_arc.copy(), rank.copy()):
            break
        capacity *= 2
    first, packed = gather_strings(bounds, store, rank[node_of])
    return Reach(first, np.stack([packed >> 32, packed & 0xFFFFFFFF], axis=1).astype("<i4"))


@routine
def _sort(values: np.ndarray, begin: int, end: int) -> None:
    """A Shell sort of ``values[begin:end]``. numba's own sort takes over a second to compile."""
    gap = end - begin
    while gap > 1:
        gap = gap // 3 + 1
        for at in range(begin + gap, end):
            value = values[at]
            while at >= begin + gap and values[at - gap] > value:
                values[at] = values[at - gap]
                at -= gap
            values[at] = value


@kernel
def _collect_intervals(
    first: np.ndarray,
    target: np.ndarray,
    label: np.ndarray,
    rank: np.ndarray,
    bounds: np.ndarray,
    store: np.ndarray,
    cursor: np.ndarray,
    stack: np.ndarray,
) -> bool:
    """Gives each node the union of its own labels and those of its epsilon successors, depth first.

    A node's intervals are ``store[bounds[r]:bounds[r + 1]]``, where ``r`` is its ``rank`` in the order of
    finishing. An interval is packed as ``begin << 32 | end``. Returns False if ``store`` is too small.
    ``cursor`` begins as a copy of ``first``, and ``stack`` has room for every node.
    """
    done = 0
    for root in range(len(rank)):
        if rank[root] >= 0:
            continue
        top = 0
        stack[0] = root
        while top >= 0:
            node = stack[top]
            if cursor[node] < first[node + 1]:
                arc = cursor[node]
                cursor[node] += 1
                if label[arc] == 0 and rank[target[arc]] < 0:
                    top += 1
                    stack[top] = target[arc]
                continue
            begin = end = kept = bounds[done]
            for arc in range(first[node], first[node + 1]):
                at = rank[target[arc]]
                if end + (1 if label[arc] else bounds[at + 1] - bounds[at]) > len(store):
                    return False
                if label[arc]:
                    store[end] = label[arc] << 32 | label[arc] + 1
                    end += 1
                    continue
                for index in range(bounds[at], bounds[at + 1]):
                    store[end] = store[index]
                    end += 1
            _sort(store, begin, end)
            for index in range(begin, end):  # join the intervals that touch or overlap
                if kept > begin and store[index] >> 32 <= store[kept - 1] & 0xFFFFFFFF:
                    store[kept - 1] += max(0, (store[index] & 0xFFFFFFFF) - (store[kept - 1] & 0xFFFFFFFF))
                else:
                    store[kept] = store[index]
                    kept += 1
            rank[node] = done
            bounds[done + 1] = kept
            done += 1
            top -= 1
    return True
