"""Mixes an n-gram of some text into a grammar, by linear interpolation, as SRILM's ``ngram -mix-lm`` does."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from kaldi_ec.graph.kneser_ney import kneser_ney
from kaldi_ec.graph.ngram import BOUNDARY, NO_LABEL, HistoryTree, Ngram, pair_keys, split_keys

Sentence = tuple[int, ...]

_ORDER = 3
_FOLDS = 5
_WEIGHTS = np.arange(1, 11) / 20  # to choose among
_LEAST_UNLISTED = 1e-6  # the probability left to a state's unlisted words, whatever rounding says


class MixWeight(NamedTuple):
    """The text's weight, and the perplexities of held-out text without and with it. Those may be NaN."""

    weight: float
    before: float
    after: float


def _joined(sentences: Sequence[Sentence]) -> np.ndarray:
    return np.array([BOUNDARY, *chain.from_iterable((*each, BOUNDARY) for each in sentences)])


def text_model(sentences: Sequence[Sentence]) -> Ngram:
    return kneser_ney(_joined(sentences), _ORDER)


def held_out_weight(grammar: Ngram, sentences: Sequence[Sentence]) -> MixWeight:
    """The weight at which each fifth of the text is likeliest, when the rest is mixed into the grammar.

    The fifths are consecutive, and a repeated sentence is held out as one. So the weight is that for new
    sentences on another topic. Words that the grammar lacks are not scored.
    """
    distinct = list(dict.fromkeys(sentences))
    if len(distinct) < _FOLDS:
        return MixWeight(float(_WEIGHTS[0]), np.nan, np.nan)
    by_grammar = []
    by_text = []
    for fold in range(_FOLDS):
        held = distinct[fold * len(distinct) // _FOLDS : (fold + 1) * len(distinct) // _FOLDS]
        hidden = set(held)
        by_grammar.append(grammar.of_text(_joined(held)))
        by_text.append(text_model([each for each in sentences if each not in hidden]).of_text(_joined(held)))
    old = np.concatenate(by_grammar)
    own = np.concatenate(by_text)[old > 0]
    old = old[old > 0]
    perplexities = [np.exp(-np.log((1 - weight) * old + weight * own).mean()) for weight in (0, *_WEIGHTS)]
    best = int(np.argmin(perplexities[1:]))
    return MixWeight(float(_WEIGHTS[best]), float(perplexities[0]), float(perplexities[1 + best]))


def interpolated(models: Sequence[Ngram], weights: Sequence[float]) -> Ngram:
    """A back-off model that lists the n-grams of all ``models``, each at their weighted mean.

    A back-off weight is the mean of the models' own, each counted by the probability that the model has
    for the unlisted words. That normalises the state, and stays in range even if a model is not normalised.
    """
    width = max(each.tree.histories.shape[1] for each in models)
    padded = [
        np.pad(rows, ((0, 0), (0, width - rows.shape[1])), constant_values=NO_LABEL)
        for rows in (each.tree.histories for each in models)
    ]
    tree, states = HistoryTree.of(np.concatenate(padded))
    new_states = np.split(states, np.cumsum([len(each.tree) for each in models]))
    listed = []
    for model, new_state in zip(models, new_states):
        state, word = split_keys(model.keys)
        listed.append(pair_keys(new_state[state], word))
    keys = np.sort(np.concatenate(listed), kind="stable")
    keys = keys[np.diff(keys, prepend=-1) > 0]
    state, word = split_keys(keys)

    probability = np.zeros(len(keys))
    unlisted = np.zeros(len(tree))
    unlisted_below = np.zeros(len(tree))
    for model, weight, new_state in zip(models, weights, new_states):
        own_state = model.tree.longest(tree.histories)
        probability += weight * model.probabilities(own_state[state], word)
        below = model.probabilities(own_state[tree.parent[state]], word)
        share = weight * np.maximum(1 - np.bincount(state, below, len(tree)), _LEAST_UNLISTED)
        back_off = np.ones(len(tree))
        back_off[new_state] = model.back_off
        unlisted += share * back_off
        unlisted_below += share
    return Ngram(tree, unlisted / unlisted_below, keys, probability)
