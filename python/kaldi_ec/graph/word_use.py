"""How often a grammar uses each word."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang


class WordUse(NamedTuple):
    """For each word: its share of running text according to G, and the arcs of G that carry it."""

    share: np.ndarray
    arcs: np.ndarray


_OF_LANG: WeakKeyDictionary[Lang, WordUse] = WeakKeyDictionary()


def grammar_use(lang: Lang) -> WordUse:
    """The ``word_use`` of a lang dir's grammar, which is found once. It must not be changed."""
    if lang not in _OF_LANG:
        _OF_LANG[lang] = word_use(lang.grammar, max(lang.words) + 1)
        if not lang.has_lexicon_fst:  # a large Vosk model, whose searches have their own tables
            lang.release()
    return _OF_LANG[lang]


def word_use(grammar: Fst, num_words: int) -> WordUse:
    """Estimates it by a random walk of a sentence's length through G, with its costs as probabilities."""
    src = grammar.src
    dst = grammar.arcs["dst"]
    word = grammar.arcs["olabel"]
    probability = np.exp(-grammar.arcs["weight"].astype(np.float64))
    probability /= np.maximum(
        np.bincount(src, probability, grammar.num_states) + np.exp(-grammar.final), 1e-30
    )[src]
    occupancy: np.ndarray = np.zeros(grammar.num_states)
    visits = np.zeros(grammar.num_states)
    occupancy[grammar.start] = 1.0
    for _ in range(30):
        visits += occupancy
        occupancy = np.bincount(dst, occupancy[src] * probability, grammar.num_states)
    share = np.bincount(word, visits[src] * probability, num_words)
    share[0] = 0.0
    return WordUse(share / max(share.sum(), 1e-30), np.bincount(word, minlength=num_words))
