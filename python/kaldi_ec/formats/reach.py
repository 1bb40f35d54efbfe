"""For each state of an FST, the output labels that can come next, as OpenFst's lookahead tables hold them."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix  # the csgraph of scipy 1.11 misreads a csr_array
from scipy.sparse.csgraph import connected_components

from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lattice import gather_strings
from kaldi_ec.jit import allocating_kernel


class Reach(NamedTuple):
    """State ``s`` has the rows ``first[s]:first[s + 1]`` of ``intervals``: a first label, and a last + 1."""

    first: np.ndarray
    intervals: np.ndarray


def next_labels(fst: Fst, final_label: int) -> Reach:
    """``final_label`` stands for the end."""
    src, dst, label, size = fst.src, fst.arcs["dst"], fst.arcs["olabel"], fst.num_states
    silent = csr_matrix((np.ones(np.sum(label == 0), bool), (src[label == 0], dst[label == 0])), (size, size))
    count, group = connected_components(silent, connection="strong")
    kept, ends = (label > 0) | (group[src] != group[dst]), np.flatnonzero(np.isfinite(fst.final))
    order = np.argsort(origins := group[np.r_[src[kept], ends]], kind="stable")
    targets, labels = group[np.r_[dst[kept], ends]], np.r_[label[kept], np.full(len(ends), final_label)]
    graph = (
        np.searchsorted(origins[order], np.arange(count + 1)),
        targets[order].astype(np.int64),
        labels[order].astype(np.int64),
    )
    store = np.empty(2 * len(origins) + 16, np.int64)
    while not _merge(*graph, rank := np.full(count, -1), bounds := np.zeros(count + 1, np.int64), store):
        store = np.empty(2 * len(store), np.int64)
    first, found = gather_strings(bounds, store, rank[group])
    return Reach(first, np.stack([found >> 32, found & 0xFFFFFFFF], axis=1).astype("<i4"))


@allocating_kernel
def _merge(
    first: np.ndarray,
    target: np.ndarray,
    label: np.ndarray,
    rank: np.ndarray,
    bounds: np.ndarray,
    store: np.ndarray,
) -> bool:
    """Finishes each node after those that its silent arcs lead to. False if ``store`` is too small."""
    cursor, stack, done = first.copy(), np.empty(len(rank), np.int64), 0
    for root in range(len(rank)):
        top, stack[0] = (0 if rank[root] < 0 else -1), root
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
            if end - begin > 1:
                store[begin:end].sort()
            for index in range(begin, end):
                if kept > begin and store[index] >> 32 <= store[kept - 1] & 0xFFFFFFFF:
                    store[kept - 1] += max(0, (store[index] & 0xFFFFFFFF) - (store[kept - 1] & 0xFFFFFFFF))
                else:
                    store[kept] = store[index]
                    kept += 1
            rank[node], bounds[done + 1] = done, kept
            done, top = done + 1, top - 1
    return True
