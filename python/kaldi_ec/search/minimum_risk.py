"""Word errors between many hypotheses, and the choice of the one with the fewest expected."""

import numpy as np

from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.jit import kernel
from kaldi_ec.search.paths import distances


@kernel
def _edit_distances(first: np.ndarray, words: np.ndarray, line: np.ndarray, table: np.ndarray) -> None:
    rows, size = table.shape
    for a in range(rows):
        for b in range(a + 1, size):
            i = first[a]
            i_end = first[a + 1]
            j = first[b]
            j_end = first[b + 1]
            # Hypotheses from one lattice mostly differ in a few words.
            while i < i_end and j < j_end and words[i] == words[j]:
                i, j = i + 1, j + 1
            while i < i_end and j < j_end and words[i_end - 1] == words[j_end - 1]:
                i_end, j_end = i_end - 1, j_end - 1
            for k in range(j_end - j + 1):
                line[k] = k
            for at in range(i, i_end):
                diagonal = line[0]
                line[0] += 1
                for k in range(j_end - j):
                    errors = min(diagonal + (words[at] != words[j + k]), line[k] + 1, line[k + 1] + 1)
                    diagonal = line[k + 1]
                    line[k + 1] = errors
            table[a, b] = line[j_end - j]
            if b < rows:
                table[b, a] = table[a, b]


def edit_distances(first: np.ndarray, words: np.ndarray, rows: int) -> np.ndarray:
    """Word errors from each of the first ``rows`` hypotheses to all of them.

    Hypothesis i is ``words[first[i]:first[i + 1]]``.
    """
    table = np.zeros((min(rows, len(first) - 1), len(first) - 1), np.float32)
    _edit_distances(first.astype(np.int64), words.astype(np.int64), np.empty(len(words) + 1, np.int64), table)
    return table


def expected_errors(costs: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each hypothesis's expected word errors, given its row of ``edit_distances`` and the columns' costs."""
    posteriors = np.exp(costs.min() - costs)
    return errors @ (posteriors / posteriors.sum())


def promote(lattice: Lattice, path: np.ndarray, lm_weights: list[float]) -> Lattice:
    """Lower the graph cost of one path, and of no other, just until it is the best at each weight."""
    deficit = max(
        lattice.costs(w)[path].sum() - distances(lattice, lattice.costs(w))[1, 0] for w in lm_weights
    )
    if deficit < 1e-6:
        return lattice
    # The path gets states of its own. Leaving it, an arc leads back into the old states.
    end = lattice.num_states - 1
    first = lattice.first
    new_states = np.append(0, end + 1 + np.arange(len(path)))
    new_states[-1] = end
    copied = [np.arange(first[state], first[state + 1]) for state in lattice.src[path]]
    arcs = np.concatenate([np.arange(first[1], len(lattice)), *copied])
    position = np.repeat(np.arange(len(path)), [len(each) for each in copied])
    shared = len(arcs) - len(position)
    src = lattice.src[arcs]
    dst = lattice.dst[arcs]
    graph = lattice.graph[arcs]
    src[shared:] = new_states[position]
    on_path = shared + np.flatnonzero(arcs[shared:] == path[position])
    dst[on_path] = new_states[1:]
    graph[on_path[-1]] -= deficit + 0.01
    return lattice.with_arc_copies(arcs, src, dst, end, graph)
