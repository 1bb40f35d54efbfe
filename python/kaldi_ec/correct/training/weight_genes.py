"""Searches the few continuous weights of decoding, for any method."""

from dataclasses import replace
from typing import Any

import numpy as np

from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.confusion.settings import Settings, Weights
from kaldi_ec.correct.training.examples import Example, TrainingSet
from kaldi_ec.correct.training.held_out import Fold, HeldOut
from kaldi_ec.correct.training.learning import make_folds
from kaldi_ec.correct.training.verdict import GUARD_SHARE, Searcher, Verdict, without
from kaldi_ec.correct.training.weights import WeightFitter
from kaldi_ec.optimize.space import Block
from kaldi_ec.search.edit_transducer import EditTransducer


def tune_weights(
    model: ConfusionModel, training: TrainingSet, run: Searcher
) -> tuple[ConfusionModel, list[Verdict]]:
    which = "adapted" if training.speakers.keys() & model.speakers.keys() else "unseen"
    policy, combined = getattr(model, which), training.first_pass is not None
    weights: Weights = (policy.first_pass or Weights()) if combined else policy.alone

    def fold(name: str, part: list[Example]) -> Fold:
        def transducer(settings: Settings) -> EditTransducer:
            return model.estimator.transducer(without(model, name, part), settings)

        return Fold(part, transducer)

    speakers = training.speakers
    folds = [
        fold(name, part) for name, own in speakers.items() for part in make_folds(own, 5, by_prompt=True)
    ]
    held_out = HeldOut(folds, training, model.transducer(None))
    trials = held_out.trials(policy.settings, replace(weights, scale=weights.scale or 0.25), combined)
    guard = trials[::GUARD_SHARE]
    searched = [trial for index, trial in enumerate(trials) if index % GUARD_SHARE]
    fitter, words = WeightFitter(model.inventory.phones, combined), max(1, sum(t.words for t in searched))

    def decoded(genes: np.ndarray) -> Weights:
        scale, penalty, lm_weight = (round(float(gene), 3) for gene in genes)
        return replace(weights, scale=scale, word_penalty=penalty, lm_weight=lm_weight)

    def fitness(genes: np.ndarray) -> float:
        return 100.0 * (1 - fitter.errors(searched, decoded(genes)).sum() / words)

    low, high = (0.4 * weights.lm_weight, 2.5 * weights.lm_weight) if combined else (weights.lm_weight,) * 2
    blocks = [
        Block(0, 1, 0.0 if combined else 0.2, 2.0, 1, 0.1),
        Block(1, 2, -2.0, 2.0, 1, 0.3),
        Block(2, 3, low, high, 1, 0.1 * weights.lm_weight),
    ]
    result = run(np.array([weights.scale, weights.word_penalty, weights.lm_weight], float), blocks, fitness)
    found = decoded(result.genes)
    verdict = Verdict("weights", result, *(fitter.errors(guard, each).tolist() for each in (weights, found)))
    if verdict.accepted:
        changes: dict[str, Any] = {which: replace(policy, **{"first_pass" if combined else "alone": found})}
        model = replace(model, **changes)
    return model, [verdict]
