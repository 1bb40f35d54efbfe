"""Converts between a back-off grammar FST and an ``Ngram``."""

import numpy as np

from kaldi_ec.formats.fst import ARC, Fst
from kaldi_ec.graph.ngram import BOUNDARY, NO_LABEL, HistoryTree, Ngram, pair_keys, split_keys

_LONGEST_HISTORY = 20


class NotNgramError(ValueError):
    """A grammar is no back-off n-gram, as a list of sentences is not."""


def _unigram_state(grammar: Fst, back: np.ndarray) -> int:
    state = grammar.start
    for _ in range(_LONGEST_HISTORY):
        if back[state] < 0:
            return state
        state = back[state]
    raise NotNgramError("it backs off without end")


def _histories(grammar: Fst, root: int) -> tuple[np.ndarray, np.ndarray]:
    """Each state's history, which is the shortest string of words that leads to it; and whether one does."""
    is_word = grammar.arcs["olabel"] > 0
    src = grammar.src[is_word]
    word = grammar.arcs["olabel"][is_word]
    dst = grammar.arcs["dst"][is_word]
    length = np.full(grammar.num_states, -1)
    length[grammar.start] = 1
    length[root] = 0
    rows = np.full((grammar.num_states, 1), NO_LABEL, np.int32)
    rows[length == 1] = BOUNDARY
    for size in range(1, _LONGEST_HISTORY):
        is_new = (length[src] == size - 1) & (length[dst] < 0)
        if size > 1 and not is_new.any():
            return rows, length >= 0
        rows = np.pad(rows, ((0, 0), (0, size - rows.shape[1])), constant_values=NO_LABEL)
        rows[dst[is_new]] = np.column_stack([word[is_new], rows[src[is_new], :-1]])
        length[dst[is_new]] = size
    raise NotNgramError("its histories have no end")


def ngram_of(grammar: Fst) -> Ngram:
    """The model of a grammar, over its output labels. Back-off arcs have none. Raises NotNgramError."""
    arcs = grammar.arcs
    src = grammar.src
    is_back = arcs["olabel"] == 0
    back = np.full(grammar.num_states, -1)
    back[src[is_back]] = arcs["dst"][is_back]
    root = _unigram_state(grammar, back)
    rows, is_reached = _histories(grammar, root)
    tree, reached_states = HistoryTree.of(rows[is_reached])
    state = np.full(grammar.num_states, -1)  # in the tree
    state[is_reached] = reached_states
    is_word = ~is_back & is_reached[src]
    is_back &= is_reached[src]
    finals = np.flatnonzero(np.isfinite(grammar.final) & is_reached)
    keys = np.r_[pair_keys(state[src[is_word]], arcs["olabel"][is_word]), state[finals] << 32 | BOUNDARY]
    order = np.argsort(keys, kind="stable")
    costs = np.r_[arcs["weight"][is_word], grammar.final[finals]].astype(np.float64)

    # A grammar may have no state for a history without n-grams. Its arcs then lead to a shorter one.
    nearest = np.where(np.isin(np.arange(len(tree)), reached_states), np.arange(len(tree)), tree.parent)
    for _ in rows.T:
        nearest = nearest[nearest]
    is_ngram = (
        root in finals
        and np.array_equal(src[is_back], np.setdiff1d(np.flatnonzero(is_reached), [root]))
        and np.diff(keys[order]).all()
        and np.array_equal(state[arcs["dst"][is_back]], nearest[tree.parent[state[src[is_back]]]])
        and np.array_equal(
            state[arcs["dst"][is_word]], nearest[tree.after(state[src[is_word]], arcs["olabel"][is_word])]
        )
    )
    if not is_ngram:
        raise NotNgramError("its states are not the histories of an n-gram")
    back_off = np.ones(len(tree))
    back_off[state[src[is_back]]] = np.exp(-arcs["weight"][is_back].astype(np.float64))
    return Ngram(tree, back_off, keys[order], np.exp(-costs[order]))


def as_costs(probabilities: np.ndarray) -> np.ndarray:
    """They are finite, as a search needs."""
    return -np.log(np.maximum(probabilities, 1e-300))


def fst_of(model: Ngram, back_off_label: int) -> Fst:
    """As ``arpa2fst`` makes it: back-off arcs read ``back_off_label``, and write nothing."""
    tree = model.tree
    state, word = split_keys(model.keys)
    is_word = word != BOUNDARY
    final = np.full(len(tree), np.inf)
    final[state[~is_word]] = as_costs(model.probability[~is_word])
    words = np.zeros(is_word.sum(), ARC)
    words["ilabel"] = words["olabel"] = word[is_word]
    words["weight"] = as_costs(model.probability[is_word])
    words["dst"] = tree.after(state[is_word], word[is_word])
    back_offs = np.zeros(len(tree) - 1, ARC)
    back_offs["ilabel"] = back_off_label
    back_offs["weight"] = as_costs(model.back_off[1:])
    back_offs["dst"] = tree.parent[1:]
    start = int(tree.longest(np.array([[BOUNDARY]]))[0])
    src = np.r_[state[is_word], np.arange(1, len(tree))]
    return Fst.from_arrays(start, src, np.concatenate([words, back_offs]), final).sorted_by("ilabel")
