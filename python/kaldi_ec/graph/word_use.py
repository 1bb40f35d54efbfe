"""How often a grammar uses each word."""

from typing import NamedTuple

import numpy as np

from kaldi_ec.formats.fst import Fst


class WordUse(NamedTuple):
    """For each word: its share of running text according to G, and the arcs of G that carry it."""

    share: np.ndarray
    arcs: np.ndarray


def word_use(grammar: Fst, num_words: int) -> WordUse:
    """Walks G for a sentence's length, treating each state's costs as probabilities."""
    src, dst, word = grammar.src, grammar.arcs["dst"], grammar.arcs["olabel"]
    chance = np.exp(-grammar.arcs["weight"].astype(np.float64))
    chance /= np.maximum(np.bincount(src, chance, grammar.num_states) + np.exp(-grammar.final), 1e-30)[src]
    here: np.ndarray = np.zeros(grammar.num_states)
    visits = np.zeros(grammar.num_states)
    here[grammar.start] = 1.0
    for _ in range(30):
        visits += here
        here = np.bincount(dst, here[src] * chance, grammar.num_states)
    share = np.bincount(word, visits[src] * chance, num_words)
    share[0] = 0.0
    return WordUse(share / max(share.sum(), 1e-30), np.bincount(word, minlength=num_words))
