"""Prepares HCL and G to be composed during the search, as mkgraph_lookahead.sh does."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy  # its csgraph, in version 1.11, misreads a csr_array

from kaldi_ec.formats.fst import Fst


def lookahead_labels(hcl: Fst, num_words: int) -> np.ndarray:
    """A label for each word id, such that words which begin alike are neighbours.

    The words that can follow a state of HCL then make few intervals, and the lookahead is quick.
    """
    word = hcl.arcs["olabel"]
    silent = word == 0
    size = hcl.num_states
    tree = scipy.sparse.csr_matrix(
        (np.ones(silent.sum(), bool), (hcl.src[silent], hcl.arcs["dst"][silent])), (size, size)
    )
    visited = scipy.sparse.csgraph.depth_first_order(tree, hcl.start, return_predecessors=False)
    rank = np.full(size, size)
    rank[visited] = np.arange(len(visited))
    first_seen = np.full(num_words, size + 1)
    np.minimum.at(first_seen, word[~silent], rank[hcl.src[~silent]])
    first_seen[0] = -1
    return np.argsort(np.argsort(first_seen, kind="stable")).astype(np.int32)


def relabelled(fst: Fst, side: str, labels: np.ndarray) -> Fst:
    """With the label of each arc's output word on its ``side``, which is "ilabel" or "olabel"."""
    arcs = fst.arcs.copy()
    arcs[side] = labels[arcs["olabel"]]
    return replace(fst, arcs=arcs)


def sentence_cost(grammar: Fst, words: Sequence[int]) -> float:
    """The least cost of a sentence in a back-off grammar; infinite if the grammar lacks it."""

    def backed_off(costs: dict[int, float]) -> list[tuple[int, np.ndarray, float]]:
        found = []
        waiting = list(costs.items())
        for state, cost in waiting:
            arcs = grammar.arcs[grammar.first[state] : grammar.first[state + 1]]
            found.append((state, arcs, cost))
            waiting += [(dst, cost + weight) for _, _, weight, dst in arcs[arcs["olabel"] == 0].tolist()]
        return found

    costs = {grammar.start: 0.0}
    for word in words:
        onward: dict[int, float] = {}
        for _, arcs, cost in backed_off(costs):
            for _, _, weight, dst in arcs[arcs["olabel"] == word].tolist():
                onward[dst] = min(cost + weight, onward.get(dst, math.inf))
        costs = onward
    return min((cost + float(grammar.final[state]) for state, _, cost in backed_off(costs)), default=math.inf)
