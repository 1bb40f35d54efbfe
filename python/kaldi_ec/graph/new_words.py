"""Adds words to a grammar, with no history."""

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
    """That of the median word. ``back_offs`` are the output labels of back-off arcs."""
    state = _unigram_state(grammar, back_offs)
    costs = grammar.arcs["weight"][grammar.first[state] : grammar.first[state + 1]]
    return min(float(np.median(costs)) if len(costs) else math.inf, -math.log(_RAREST))


def with_new_words(grammar: Fst, labels: Sequence[int], back_offs: Sequence[int] = (0,)) -> Fst:
    """An n-gram takes them anywhere. In a list of sentences, each is a sentence of its own."""
    state, arcs = _unigram_state(grammar, back_offs), np.zeros(len(labels), ARC)
    is_loop = bool(np.isfinite(grammar.final[state]))
    arcs["ilabel"] = arcs["olabel"] = labels
    arcs["weight"], arcs["dst"] = new_word_cost(grammar, back_offs), state if is_loop else grammar.num_states
    src, final = np.r_[grammar.src, np.full(len(arcs), state)], np.r_[grammar.final, [0.0] * (not is_loop)]
    return Fst.from_arrays(grammar.start, src, np.concatenate([grammar.arcs, arcs]), final).sorted_by(
        "ilabel"
    )
