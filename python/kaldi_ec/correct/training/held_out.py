"""Cross-validation of error models: every utterance is decoded with a model that has not seen it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate
from typing import TypeVar

import numpy as np

from kaldi_ec.confusion.settings import ALONE, Settings, Weights
from kaldi_ec.correct.hypotheses import Hypotheses, NBest
from kaldi_ec.correct.training.examples import Example, TrainingSet
from kaldi_ec.correct.training.weights import (
    FROM_DEFAULTS,
    FROM_POOL,
    LM_WEIGHT_ONLY,
    Competitors,
    WeightFitter,
)
from kaldi_ec.heldout.folds import Split
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.scoring.wer import count_errors
from kaldi_ec.search.edit_alignment import align_edits
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.threads import in_threads

T = TypeVar("T")
# A trained error model: gives its transducer for some settings, valid for the given units or for all.
Transducers = Callable[[Settings, np.ndarray | None], EditTransducer]
_Part = tuple[list[Example], Transducers]  # held-out examples, and the model that was trained without them

MAX_UTTERANCES = 1500  # more would cost time and memory without moving the weights
_SAMPLE = 60  # utterances: enough to tell which of two methods predicts the phones better
_MIN_SCALE = 0.05  # an error model that is weighted less than this has shown no use
_VOTE = 0.5  # ``Weights.vote``, when it is on
_VOTE_LEVEL = 0.3  # it is switched on or off if the gain from that has a p-value below this
DEFAULT_SCALE = 0.25  # the error model's weight against a first pass, until a better one is known


@dataclass(frozen=True)
class Outcome:
    """Weights, and the held-out errors of each utterance with them."""

    weights: Weights
    errors: np.ndarray


class HeldOut:
    """Held-out likelihoods, N-best lists and word errors, with an entry for each row of ``self.split``.

    Args:
        split: The folds of ``training.examples``. A row is an utterance as held out in one fold.
        train: Trains an error model on some examples, for the named speaker or (with None) for all.
        untrained: The transducer that has learned from none of the examples.
    """

    def __init__(
        self,
        training: TrainingSet,
        split: Split,
        train: Callable[[Sequence[Example], str | None], Transducers],
        untrained: EditTransducer,
        nj: int = 1,
    ) -> None:
        self.training = training
        self.finder = training.finder
        self._untrained = untrained
        self._nj = nj
        examples = training.examples
        stride = math.ceil(len(examples) * len(split.rounds) / MAX_UTTERANCES)
        self.split = split.testing_on(
            [at % stride == 0 and training.is_complete(e.utt) for at, e in enumerate(examples)]
        )
        self.guard = Guard(self.split)
        self.cost = cache(self._cost)  # the negative log-likelihood of the held-out phones
        self._phone_nbests: dict[tuple[Settings, int], NBest | None] = {}  # by settings and row
        self._parts: list[_Part] = []
        for fold in self.split.folds:
            for name, (held, rest) in self.split.by_learner(fold):
                self._parts.append(
                    ([examples[at] for at in held], train([examples[at] for at in rest], name))
                )

    def _map_rows(
        self, work: Callable[[int, Example, EditTransducer], T], settings: Settings | None, what: str
    ) -> list[T]:
        """Call ``work`` on every row, with its fold's transducer; with no settings, the untrained one."""

        def run(job: tuple[int, _Part]) -> list[T]:
            first, (examples, transducers) = job
            edits = self._untrained if settings is None else transducers(settings, None)
            return [work(row, example, edits) for row, example in enumerate(examples, first)]

        firsts = accumulate((len(examples) for examples, _ in self._parts), initial=0)
        return [
            each for part in in_threads(run, list(zip(firsts, self._parts)), self._nj, what) for each in part
        ]

    def _costs(self, settings: Settings, parts: Sequence[_Part]) -> np.ndarray:
        """For each example, the negative log-likelihood of its recognised phones given its transcript."""

        def run(part: _Part) -> list[float]:
            examples, transducers = part
            units = np.unique(np.concatenate([[0], *(e.reference.unit for e in examples if e.reference)]))
            edits = transducers(settings, units)
            return [
                align_edits(each.best_phones, edits, each.reference, posteriors=True).cost
                if each.reference
                else 0.0
                for each in examples
            ]

        return np.concatenate([[], *in_threads(run, parts, self._nj, "held-out likelihood")])

    def _cost(self, settings: Settings) -> float:
        return self.guard.total(self._costs(settings, self._parts))

    def promising(self, settings: Settings, methods: Sequence[str]) -> list[str]:
        """The first of ``methods``, and those that predict a sample of the held-out phones better.

        Decoding with a method is slow, so all are taken only if there is little to decode.
        """
        stride = len(self.split.rows) // _SAMPLE
        if stride < 2 or len(methods) < 2:
            return list(methods)
        sample = [self._parts[at] for at in np.random.default_rng(0).permutation(len(self._parts))[::stride]]
        costs = [self._costs(replace(settings, method=name), sample).sum() for name in methods]
        return [name for name, cost in zip(methods, costs) if cost <= costs[0]]

    def explained(self, settings: Settings) -> float:
        """The share of the held-out phones' cost under a unigram that is saved by knowing their words."""
        rows = [self.training.examples[at] for at in self.split.rows]
        strings = [np.append(e.best_phones.best + 1, 0) if e.reference else np.zeros(0, int) for e in rows]
        counts = np.bincount(np.concatenate([[0], *strings])) + 0.5
        unigram_costs = np.array([-np.log(counts[each] / counts.sum()).sum() for each in strings])
        return 1 - self.cost(settings) / max(self.guard.total(unigram_costs), 1e-9)

    def untrained_errors(self) -> np.ndarray:
        """Each row's word errors with the untrained model and no first pass."""
        search = self.finder.search(ALONE)
        tree = self.finder.tree

        def errors(_: int, example: Example, edits: EditTransducer) -> int:
            return count_errors(example.words, search.best(example.phones, edits, tree)[0]).total

        return np.array(self._map_rows(errors, None, "decoding untrained"))

    def nbest_lists(self, settings: Settings, weights: Weights, with_first_pass: bool) -> list[Competitors]:
        """Each row's N-best list, decoded with ``weights``."""

        def decode(row: int, example: Example, edits: EditTransducer) -> Competitors:
            phone_nbest = None
            key = (settings, row)
            lattice = self.training.lattice(example.utt) if with_first_pass else None
            if lattice is not None:
                hypotheses: Hypotheses | None = self.finder.combined(example.phones, edits, lattice, weights)
            else:
                hypotheses = self.finder.alone(example.phones, edits, weights)
                if weights is ALONE and self.training.first_pass is not None:
                    self._phone_nbests[key] = hypotheses.phone_nbest(ALONE) if hypotheses else None
            if weights.vote:
                if key in self._phone_nbests:
                    phone_nbest = self._phone_nbests[key]
                else:
                    phone_nbest = self.finder.phone_nbest(example.phones, edits, ALONE)
            return Competitors.of(hypotheses, example.words, weights, self.finder, phone_nbest)

        lists = self._map_rows(
            decode, settings if weights.scale else None, f"held-out decoding, {settings.method}"
        )
        return [replace(each, weight=weight) for each, weight in zip(lists, self.split.weights.tolist())]

    def alone(self, settings: Settings) -> Outcome:
        """Fit the weights for decoding the recognised phones without a first pass."""
        fitter = WeightFitter(self.finder.inventory.phones, with_first_pass=False)
        nbest_lists = self.nbest_lists(settings, ALONE, with_first_pass=False)
        weights = replace(fitter.fit(nbest_lists, ALONE, FROM_DEFAULTS, ALONE), minimum_risk=True)
        return Outcome(
            weights, fitter.cross_validate(nbest_lists, self.split, ALONE, FROM_DEFAULTS, ALONE).errors
        )

    def first_pass(self, from_pool: Weights | None, lm_weight: float | None) -> Outcome:
        """The baseline: the uncorrected first pass at ``lm_weight``, or else at its best LM weight."""
        fitter = WeightFitter(self.finder.inventory.phones, with_first_pass=True)
        baseline = Weights(lm_weight=lm_weight or (from_pool or Weights()).lm_weight)
        nbest_lists = self.nbest_lists(Settings(), baseline, with_first_pass=True)
        if lm_weight is None:
            fitted = fitter.fit(nbest_lists, baseline, LM_WEIGHT_ONLY, baseline)
            baseline = Weights(lm_weight=max(1, round(fitted.lm_weight)))
        return Outcome(baseline, fitter.errors(nbest_lists, baseline))

    def combined(
        self, settings: Settings, from_pool: Weights | None, baseline: Outcome, may_vote: bool
    ) -> Outcome:
        """Fit the weights for rescoring the first pass. Returns ``baseline`` itself if none help.

        ``from_pool`` are the weights that suited the pool. ``may_vote`` also tries ``Weights.vote``.
        """
        fitter = WeightFitter(self.finder.inventory.phones, with_first_pass=True)
        has_pool_weights = from_pool is not None and not from_pool.changes_nothing
        if from_pool and has_pool_weights:
            prior_mean = from_pool
            widths = FROM_POOL
        else:
            prior_mean = baseline.weights
            widths = FROM_DEFAULTS
        if not may_vote:
            prior_mean = replace(prior_mean, vote=0.0)
        nbest_weights = replace(
            prior_mean, scale=prior_mean.scale or DEFAULT_SCALE, vote=_VOTE if may_vote else 0.0
        )
        nbest_lists = self.nbest_lists(settings, nbest_weights, with_first_pass=True)
        errors, expected_gain = fitter.cross_validate(
            nbest_lists, self.split, prior_mean, widths, nbest_weights
        )
        if may_vote:
            toggled = replace(prior_mean, vote=0.0 if prior_mean.vote else _VOTE)
            toggled_errors = fitter.cross_validate(
                nbest_lists, self.split, toggled, widths, nbest_weights
            ).errors
            if self.guard.accepts(errors, toggled_errors, _VOTE_LEVEL):
                prior_mean = toggled
                errors = toggled_errors
        weights = replace(fitter.fit(nbest_lists, prior_mean, widths, nbest_weights), minimum_risk=True)
        # Weights from the pool stand unless these speakers refute them. New ones must also pull the
        # scale off zero against its prior, and lower the expected errors of lists that they have not seen.
        shows_gain = expected_gain > 0 and weights.scale >= _MIN_SCALE
        if self.guard.accepts(errors, baseline.errors, 0.1) or not (has_pool_weights or shows_gain):
            return baseline
        # If some words of the grammar were never spoken, the gain must be significant. Only the pool's
        # weights are exempt, and not when the transcripts repeat a few words (which takes two rounds).
        is_unproven = not self.split.coverage.is_complete and (
            len(self.split.rounds) > 1 or not has_pool_weights
        )
        if is_unproven and not self.guard.accepts(baseline.errors, errors):
            return baseline
        return Outcome(weights, errors)
