"""Estimates an n-gram model with interpolated, modified Kneser-Ney smoothing (Chen and Goodman, 1998)."""

import numpy as np

from kaldi_ec.graph.ngram import HistoryTree, Ngram, pair_keys, split_keys, text_histories

_USUAL_DISCOUNTS = np.array([0.0, 0.7, 1.1, 1.5])  # by count, for text too small to estimate them


def _discounts(counts: np.ndarray) -> np.ndarray:
    """What is taken from each count of one order."""
    n = np.bincount(np.minimum(counts, 5), minlength=6)[1:5]  # the n-grams seen once, twice, ...
    by_count = _USUAL_DISCOUNTS
    if n.all():
        sizes = np.arange(1, 4)
        estimated = sizes - (sizes + 1) * n[0] / (n[0] + 2 * n[1]) * n[1:] / n[:-1]
        if (estimated > 0).all():
            by_count = np.r_[0.0, estimated]
    return by_count[np.minimum(counts, 3)]


def kneser_ney(text: np.ndarray, order: int) -> Ngram:
    """The model of ``text``, which has ``BOUNDARY`` around and between its sentences.

    Every n-gram of the text is listed. Words that it lacks have no probability.
    """
    tree, states = HistoryTree.of(text_histories(text, order - 1))
    keys, counts = np.unique(pair_keys(states, text[1:]), return_counts=True)
    # The states of each order are consecutive, and ``firsts`` has where they begin.
    firsts = [0, 1]
    while firsts[-1] < len(tree):
        firsts.append(int(np.searchsorted(tree.parent, firsts[-1])))
    # From the top down, a shorter n-gram is counted once for each word that comes before it.
    levels: list[tuple[np.ndarray, np.ndarray]] = []
    shorter = []  # for each n-gram of a level, its index in the next
    from_above = np.zeros(0, np.int64)
    for first, end in zip(firsts[-2::-1], firsts[::-1]):
        own = slice(*np.searchsorted(keys, [first << 32, end << 32]))
        level, index = np.unique(np.r_[from_above, keys[own]], return_inverse=True)
        levels.append((level, np.bincount(index, np.r_[np.ones(len(from_above)), counts[own]]).astype(int)))
        shorter.append(index[: len(from_above)])
        state, word = split_keys(level)
        from_above = pair_keys(tree.parent[state], word)

    back_off = np.ones(len(tree))
    unigram_counts = levels[-1][1]
    probabilities = [unigram_counts / unigram_counts.sum()]
    for (level, counts), lower in zip(levels[-2::-1], shorter[::-1]):
        state = split_keys(level)[0]
        total = np.bincount(state, counts)[state]
        discount = _discounts(counts)
        back_off[state] = np.bincount(state, discount)[state] / total
        probabilities.append((counts - discount) / total + back_off[state] * probabilities[-1][lower])
    listed = np.concatenate([level for level, _ in levels[::-1]])
    return Ngram(tree, back_off, listed, np.concatenate(probabilities))
