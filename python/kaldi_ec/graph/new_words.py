"""Adds words to a grammar, as unigrams."""

import math
from collections.abc import Sequence

import numpy as np

from kaldi_ec.formats.fst import ARC, Fst

_RAREST = 1e-4  # a word that was asked for is at least this likely
_LONGEST_HISTORY = 20


def _unigram_state(grammar: Fst, back_offs: Sequence[int]) -> int:
    state = grammar.start
    for _ in range(_LONGEST_HISTORY):
        arcs = grammar.arcs[grammar.first[state] : grammar.first[state + 1]]
        if not len(onward := arcs["dst"][np.isin(arcs["olabel"], back_offs)]):
            break
        state = int(onward[0])
    return state


def new_word_cost(grammar: Fst, back_offs: Sequence[int] = (0,)) -> float:
    """The cost for a new word: that of the median unigram. ``back_offs`` are back-off arcs' output labels."""
    state = _unigram_state(grammar, back_offs)
    costs = grammar.arcs["weight"][grammar.first[state] : grammar.first[state + 1]]
    return min(float(np.median(costs)) if len(costs) else math.inf, -math.log(_RAREST))


def with_new_words(grammar: Fst, labels: Sequence[int], back_offs: Sequence[int] = (0,)) -> Fst:
    """Adds ``labels``. An n-gram takes them anywhere; in a list of sentences, each is a sentence."""
    state = _unigram_state(grammar, back_offs)
    arcs = np.zeros(len(labels), ARC)
    is_loop = bool(np.isfinite(grammar.final[state]))
    arcs["ilabel"] = arcs["olabel"] = labels
    arcs["weight"] = new_word_cost(grammar, back_offs)
    arcs["dst"] = state if is_loop else grammar.num_states
    src = np.r_[grammar.src, np.full(len(arcs), state)]
    final = grammar.final if is_loop else np.r_[grammar.final, 0.0]
    arcs = np.concatenate([grammar.arcs, arcs])
    return Fst.from_arrays(grammar.start, src, arcs, final).sorted_by("ilabel")
