"""``tune --genes weights``: a genetic or tabu search for the scale, word penalty and LM weight."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.confusion.settings import Weights
from kaldi_ec.correct.training.examples import Example, TrainingSet
from kaldi_ec.correct.training.held_out import DEFAULT_SCALE, HeldOut, Transducers
from kaldi_ec.correct.training.verdict import Searcher, Verdict, without_utterances
from kaldi_ec.correct.training.weights import WeightFitter
from kaldi_ec.heldout.folds import Learners
from kaldi_ec.optimize.space import Block, SearchResult

_FOLDS = 5


def tune_weights(
    model: ConfusionModel, training: TrainingSet, searcher: Searcher, unchecked: bool
) -> tuple[ConfusionModel, list[Verdict]]:
    """Tune the policy that the speakers of ``training`` are weights_of with, on held-out N-best lists."""
    is_adapted = bool(training.speakers.keys() & model.speakers.keys())
    policy = model.adapted if is_adapted else model.unseen
    has_first_pass = training.first_pass is not None
    weights = (policy.first_pass or Weights()) if has_first_pass else policy.alone
    learners = Learners.EACH_SPEAKER if is_adapted else Learners.NEW_SPEAKERS

    def train(subset: Sequence[Example], speaker: str | None) -> Transducers:
        trained = without_utterances(model, training.speakers.get(speaker or "", training.examples), subset)
        return partial(trained.estimator.transducer, trained.speaker(speaker)[0])

    split = training.splitter.split(training.examples, _FOLDS, learners)
    training.splitter.report(split.coverage)
    held_out = HeldOut(training, split, train, model.transducer(None))
    nbest_lists = held_out.nbest_lists(
        policy.settings, replace(weights, scale=weights.scale or DEFAULT_SCALE), has_first_pass
    )
    fitter = WeightFitter(model.inventory.phones, has_first_pass)
    row_weights = held_out.split.weights

    def weights_of(genes: np.ndarray) -> Weights:
        scale, penalty, lm_weight = (round(float(gene), 3) for gene in genes)
        return replace(weights, scale=scale, word_penalty=penalty, lm_weight=lm_weight)

    low = high = weights.lm_weight  # without a first pass there are no acoustic costs to weigh
    if has_first_pass:
        low = 0.4 * weights.lm_weight
        high = 2.5 * weights.lm_weight
    blocks = [
        Block(0, 1, 0.0 if has_first_pass else 0.2, 2.0, 1, 0.1),
        Block(1, 2, -2.0, 2.0, 1, 0.3),
        Block(2, 3, low, high, 1, 0.1 * weights.lm_weight),
    ]

    def errors(rows: np.ndarray, candidate: Weights) -> np.ndarray:
        return fitter.errors([nbest_lists[row] for row in rows], candidate)

    def search(rows: np.ndarray) -> SearchResult:
        num_words = max(1.0, row_weights[rows] @ held_out.split.words[rows])
        start = np.array([weights.scale, weights.word_penalty, weights.lm_weight], float)
        return searcher(
            start,
            blocks,
            lambda genes: 100 * (1 - row_weights[rows] @ errors(rows, weights_of(genes)) / num_words),
        )

    after = [errors(held, weights_of(search(rest).genes)) for held, rest in held_out.split.row_folds]
    result = search(np.arange(len(nbest_lists)))
    tuned = weights_of(result.genes)
    before = fitter.errors(nbest_lists, weights)
    verdict = Verdict("weights", result, held_out.guard, before, np.concatenate(after), unchecked)
    if verdict.accepted:
        policy = replace(policy, first_pass=tuned) if has_first_pass else replace(policy, alone=tuned)
        model = replace(model, adapted=policy) if is_adapted else replace(model, unseen=policy)
    return model, [verdict]
