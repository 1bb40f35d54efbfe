"""Cross-validation: every utterance is judged by a model that has not seen it."""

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
Transducers = Callable[[Settings, np.ndarray | None], EditTransducer]  # of one learner, for some units or all
_Part = tuple[list[Example], Transducers]

MAX_UTTERANCES = 1500  # more would cost time and memory without moving the weights
_SAMPLE = 60  # utterances: enough to tell which of two methods predicts the phones better
_LEAST_SCALE = 0.05
_VOTE, _DOUBT = 0.5, 0.3  # the vote is switched on or off if the gain from that has a p-value below this
_TRIAL_SCALE = 0.25  # C's weight in the lists of a first pass, until a better one is known


@dataclass(frozen=True)
class Outcome:
    """Weights, and the held-out errors of each utterance with them."""

    weights: Weights
    errors: np.ndarray


class HeldOut:
    """Results have an entry for each row of ``self.split``.

    ``split`` is one of ``training.examples``, and ``teach`` learns from some of them, for one
    speaker or for all.
    """

    def __init__(
        self,
        training: TrainingSet,
        split: Split,
        teach: Callable[[Sequence[Example], str | None], Transducers],
        untrained: EditTransducer,
        nj: int = 1,
    ) -> None:
        self.training, self.finder, self._untrained, self._nj = training, training.finder, untrained, nj
        examples = training.examples
        stride = -(-len(examples) * len(split.rounds) // MAX_UTTERANCES)
        self.split = split.judging(
            [not at % stride and training.is_complete(e.utt) for at, e in enumerate(examples)]
        )
        self.guard = Guard(self.split)
        self.cost = cache(self._cost)  # the negative log-likelihood of the held-out phones
        self._voters: dict[tuple[Settings, int], NBest | None] = {}  # of the rows that were decoded alone
        self._parts: list[_Part] = []
        for fold in self.split.folds:
            for name, (held, rest) in self.split.by_learner(fold):
                self._parts.append(
                    ([examples[at] for at in held], teach([examples[at] for at in rest], name))
                )

    def _each(
        self, work: Callable[[int, Example, EditTransducer], T], settings: Settings | None, what: str
    ) -> list[T]:
        """``work`` on every row, with its fold's transducer; with no settings, the untrained one."""

        def run(job: tuple[int, _Part]) -> list[T]:
            first, (examples, transducers) = job
            edits = self._untrained if settings is None else transducers(settings, None)
            return [work(row, example, edits) for row, example in enumerate(examples, first)]

        firsts = accumulate((len(examples) for examples, _ in self._parts), initial=0)
        return [
            each for part in in_threads(run, list(zip(firsts, self._parts)), self._nj, what) for each in part
        ]

    def _costs(self, settings: Settings, parts: Sequence[_Part]) -> np.ndarray:
        def run(part: _Part) -> list[float]:
            units = np.unique(np.concatenate([[0], *(e.reference.unit for e in part[0] if e.reference)]))
            edits = part[1](settings, units)
            return [
                align_edits(each.best, edits, each.reference, posteriors=True).cost if each.reference else 0.0
                for each in part[0]
            ]

        return np.concatenate([[], *in_threads(run, parts, self._nj, "held-out likelihood")])

    def _cost(self, settings: Settings) -> float:
        return self.guard.total(self._costs(settings, self._parts))

    def promising(self, settings: Settings, methods: Sequence[str]) -> list[str]:
        """The first of ``methods``, and those that predict a sample of the held-out phones better.

        Decoding with a method is slow, so all are taken only if there is little to decode.
        """
        if (stride := len(self.split.rows) // _SAMPLE) < 2 or len(methods) < 2:
            return list(methods)
        sample = [self._parts[at] for at in np.random.default_rng(0).permutation(len(self._parts))[::stride]]
        costs = [self._costs(replace(settings, method=name), sample).sum() for name in methods]
        return [name for name, cost in zip(methods, costs) if cost <= costs[0]]

    def explained(self, settings: Settings) -> float:
        """The share of the cost of the held-out phones that is saved by knowing their words."""
        rows = [self.training.examples[at] for at in self.split.rows]
        strings = [np.append(e.best.best + 1, 0) if e.reference else np.zeros(0, int) for e in rows]
        counts = np.bincount(np.concatenate([[0], *strings])) + 0.5
        blind = np.array([-np.log(counts[each] / counts.sum()).sum() for each in strings])
        return 1 - self.cost(settings) / max(self.guard.total(blind), 1e-9)

    def untrained_errors(self) -> np.ndarray:
        """Each utterance's errors with no first pass and none of these utterances learned."""
        search, tree = self.finder.search(ALONE), self.finder.tree

        def errors(_: int, example: Example, edits: EditTransducer) -> int:
            return count_errors(example.words, search.best(example.heard, edits, tree)[0]).total

        return np.array(self._each(errors, None, "decoding untrained"))

    def trials(self, settings: Settings, weights: Weights, with_first_pass: bool) -> list[Competitors]:
        """The same utterances in the same order, whatever the settings."""

        def trial(row: int, example: Example, edits: EditTransducer) -> Competitors:
            voters, key = None, (settings, row)
            if with_first_pass and (lattice := self.training.lattice(example.utt)) is not None:
                found: Hypotheses | None = self.finder.combined(example.heard, edits, lattice, weights)
            else:
                found = self.finder.alone(example.heard, edits, weights)
                if weights is ALONE and self.training.first_pass is not None:
                    self._voters[key] = found.voters(ALONE) if found else None
            if weights.vote:
                is_known = key in self._voters
                voters = self._voters[key] if is_known else self.finder.voters(example.heard, edits, ALONE)
            return Competitors.of(found, example.words, weights, self.finder, voters)

        found = self._each(
            trial, settings if weights.scale else None, f"held-out decoding, {settings.method}"
        )
        return [replace(each, weight=weight) for each, weight in zip(found, self.split.weights.tolist())]

    def alone(self, settings: Settings) -> Outcome:
        """Weights for decoding without a first pass."""
        fitter = WeightFitter(self.finder.inventory.phones, with_first_pass=False)
        trials = self.trials(settings, ALONE, with_first_pass=False)
        weights = replace(fitter.fit(trials, ALONE, FROM_DEFAULTS, ALONE), minimum_risk=True)
        return Outcome(weights, fitter.check(trials, self.split, ALONE, FROM_DEFAULTS, ALONE).errors)

    def first_pass(self, from_pool: Weights | None, lm_weight: float | None) -> Outcome:
        """The first pass as it is: at ``lm_weight``, or at the best LM weight for these utterances."""
        fitter = WeightFitter(self.finder.inventory.phones, with_first_pass=True)
        plain = Weights(lm_weight=lm_weight or (from_pool or Weights()).lm_weight)
        trials = self.trials(Settings(), plain, with_first_pass=True)
        if lm_weight is None:
            plain = Weights(
                lm_weight=max(1, round(fitter.fit(trials, plain, LM_WEIGHT_ONLY, plain).lm_weight))
            )
        return Outcome(plain, fitter.errors(trials, plain))

    def combined(
        self, settings: Settings, from_pool: Weights | None, plain: Outcome, may_vote: bool
    ) -> Outcome:
        """Weights for combining with the first pass; or ``plain``, that pass as it is, if none help."""
        fitter = WeightFitter(self.finder.inventory.phones, with_first_pass=True)
        trusted = from_pool is not None and not from_pool.changes_nothing
        anchor, spread = (from_pool, FROM_POOL) if from_pool and trusted else (plain.weights, FROM_DEFAULTS)
        anchor = replace(anchor, vote=anchor.vote * may_vote)
        listed_at = replace(anchor, scale=anchor.scale or _TRIAL_SCALE, vote=_VOTE * may_vote)
        trials = self.trials(settings, listed_at, with_first_pass=True)
        errors, expected_gain = fitter.check(trials, self.split, anchor, spread, listed_at)
        if may_vote:
            rival = replace(anchor, vote=0.0 if anchor.vote else _VOTE)
            rival_errors = fitter.check(trials, self.split, rival, spread, listed_at).errors
            if self.guard.accepts(errors, rival_errors, _DOUBT):
                anchor, errors = rival, rival_errors
        weights = replace(fitter.fit(trials, anchor, spread, listed_at), minimum_risk=True)
        # Weights from the pool stand unless these speakers refute them. New ones must also pull the
        # scale off zero against its prior, and lower the expected errors of trials they have not seen.
        shown = expected_gain > 0 and weights.scale >= _LEAST_SCALE
        if self.guard.accepts(errors, plain.errors, 0.1) or not (trusted or shown):
            return plain
        # The pool does not vouch for what repeating a few words teaches, nor does anything for new weights.
        is_unproven = not self.split.coverage.is_complete and (len(self.split.rounds) > 1 or not trusted)
        if is_unproven and not self.guard.accepts(plain.errors, errors):
            return plain
        return Outcome(weights, errors)
