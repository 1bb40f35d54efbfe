"""Searches the few continuous weights of decoding, for any method."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.confusion.settings import Weights
from kaldi_ec.correct.training.examples import Example, TrainingSet
from kaldi_ec.correct.training.held_out import HeldOut, Transducers
from kaldi_ec.correct.training.verdict import Searcher, Verdict, forgetting
from kaldi_ec.correct.training.weights import WeightFitter
from kaldi_ec.heldout.folds import Learners
from kaldi_ec.optimize.space import Block, SearchResult

_FOLDS = 5


def tune_weights(
    model: ConfusionModel, training: TrainingSet, run: Searcher, unchecked: bool
) -> tuple[ConfusionModel, list[Verdict]]:
    which = "adapted" if training.speakers.keys() & model.speakers.keys() else "unseen"
    policy, combined = getattr(model, which), training.first_pass is not None
    weights: Weights = (policy.first_pass or Weights()) if combined else policy.alone

    learners = Learners.EACH_SPEAKER if which == "adapted" else Learners.NEW_SPEAKERS

    def teach(taught: Sequence[Example], speaker: str | None) -> Transducers:
        left = forgetting(model, training.speakers.get(speaker or "", training.examples), taught)
        return partial(left.estimator.transducer, left.speaker(speaker)[0])

    split = training.splitter.split(training.examples, _FOLDS, learners)
    training.splitter.tell(split.coverage)
    held_out = HeldOut(training, split, teach, model.transducer(None))
    trials = held_out.trials(policy.settings, replace(weights, scale=weights.scale or 0.25), combined)
    fitter, shares = WeightFitter(model.inventory.phones, combined), held_out.split.weights

    def decoded(genes: np.ndarray) -> Weights:
        scale, penalty, lm_weight = (round(float(gene), 3) for gene in genes)
        return replace(weights, scale=scale, word_penalty=penalty, lm_weight=lm_weight)

    low, high = (0.4 * weights.lm_weight, 2.5 * weights.lm_weight) if combined else (weights.lm_weight,) * 2
    blocks = [
        Block(0, 1, 0.0 if combined else 0.2, 2.0, 1, 0.1),
        Block(1, 2, -2.0, 2.0, 1, 0.3),
        Block(2, 3, low, high, 1, 0.1 * weights.lm_weight),
    ]

    def errors(rows: np.ndarray, tried: Weights) -> np.ndarray:
        return fitter.errors([trials[row] for row in rows], tried)

    def search(rows: np.ndarray) -> SearchResult:
        words = max(1.0, shares[rows] @ held_out.split.words[rows])
        start = np.array([weights.scale, weights.word_penalty, weights.lm_weight], float)
        return run(
            start, blocks, lambda genes: 100 * (1 - shares[rows] @ errors(rows, decoded(genes)) / words)
        )

    after = [errors(held, decoded(search(rest).genes)) for held, rest in held_out.split.row_folds]
    result = search(np.arange(len(trials)))
    found = decoded(result.genes)
    before = fitter.errors(trials, weights)
    verdict = Verdict("weights", result, held_out.guard, before, np.concatenate(after), unchecked)
    if verdict.accepted:
        changes: dict[str, Any] = {which: replace(policy, **{"first_pass" if combined else "alone": found})}
        model = replace(model, **changes)
    return model, [verdict]
