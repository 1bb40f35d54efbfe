"""Slow, plain answers to test the fast code against."""

import numpy as np

from kaldi_ec.formats.lattice import make_lattice


def random_lattice(rng, states=7, labels=3, most_tids=3):
    """Costs are multiples of 1/1024, so that sums are exact and ties are rare."""
    src = np.repeat(np.arange(states - 1), rng.integers(1, 4, states - 1))
    dst = np.minimum(src + rng.integers(1, 3, len(src)), states - 1)
    first = np.append(0, np.cumsum(rng.integers(0, most_tids + 1, len(src))))
    graph, acoustic = rng.integers(-1024, 4096, (2, len(src))) / 1024
    strings = (first, rng.integers(1, 4, first[-1]))
    return make_lattice(src, dst, rng.integers(0, labels + 1, len(src)), graph, acoustic, states - 1, strings)


def all_paths(lattice, state=0):
    if state == lattice.num_states - 1:
        return [np.zeros(0, int)]
    arcs = np.flatnonzero(lattice.src == state)
    return [np.append(arc, rest) for arc in arcs for rest in all_paths(lattice, lattice.dst[arc])]


def best_by_words(lattice, lm_weight):
    """Word sequence -> (graph cost, acoustic cost, alignment) of its best path."""
    cost = lattice.costs(lm_weight)
    return {
        tuple(lattice.words(path)): (
            round(lattice.graph[path].sum() * 1024) / 1024,
            round(lattice.acoustic[path].sum() * 1024) / 1024,
            lattice.alignment(path).tolist(),
        )
        for path in sorted(all_paths(lattice), key=lambda path: -cost[path].sum())
    }
