"""Turns a speaker's counts and the pool's into an edit transducer, by any method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from kaldi_ec.confusion import metamodels, smoothing
from kaldi_ec.confusion.context_model import ContextEstimator, Rates, default_rates, normalised
from kaldi_ec.confusion.counts import MAX_CONTEXT, Counts, Event
from kaldi_ec.confusion.inventory import Inventory
from kaldi_ec.confusion.settings import Settings
from kaldi_ec.confusion.wfst import rule_transducer
from kaldi_ec.search.edit_transducer import EditTransducer

_NMF_COUNT = 3.0  # the completed row weighs as much as this many of the speaker's phones
_STATE_EVENTS = (Event.CENTRAL, Event.BEFORE, Event.BEFORE_AGAIN, Event.AFTER, Event.AFTER_AGAIN)


@dataclass(frozen=True)
class Speaker:
    """One speaker's counts, and the utterances that they come from. ``tune`` sets the other fields."""

    counts: Counts = field(default_factory=Counts)
    utterances: Sequence[str] = ()
    # For each phone, the insertion states (J, K) before and after the centre of its extended metamodel.
    contexts: Mapping[str, Sequence[int]] = field(default_factory=dict)
    scale: float | None = None  # replaces the policy's ``Weights.scale`` when there is no first pass
    first_pass_scale: float | None = None  # and when there is one


class Estimator:
    """Estimates speakers' error models, with the counts of each speaker of ``pool`` as the prior."""

    def __init__(self, inventory: Inventory, pool: Sequence[Counts] = ()) -> None:
        self.inventory = inventory
        self.pool = pool
        self.context = ContextEstimator(inventory)
        self._completers: dict[str, Any] = {}
        self._priors: dict[float, Rates] = {}  # by ``Settings.doubt``

    @cached_property
    def _pooled(self) -> Counts:
        return Counts.total(self.pool)

    @cached_property
    def _pool_rates(self) -> Rates:
        return self.context.adapt(self.context.default, self._pooled)

    def rates(self, counts: Counts, settings: Settings, units: np.ndarray | None = None) -> Rates:
        """The context model, whatever the method. It has a row for each of ``units``, or for all."""
        if settings.doubt not in self._priors:
            self._priors[settings.doubt] = self._pool_rates.blended(self.context.default, settings.doubt)
        return self.context.adapt(self._priors[settings.doubt], counts, settings.stiffness, units)

    def transducer(
        self, speaker: Speaker, settings: Settings, units: np.ndarray | None = None
    ) -> EditTransducer:
        """The speaker's edit transducer. Given ``units``, it is quicker to make and valid only for those."""
        if settings.method == "context":
            column = None
            if units is not None:
                column = np.zeros(len(self.inventory.units), np.int64)
                column[units] = np.arange(len(units))
            return self.rates(speaker.counts, settings, units).transducer(self.inventory, column)
        if settings.method == "wfst":
            return self._wfst(speaker.counts, settings)
        if settings.method == "metamodel":
            return self.metamodels(speaker.counts, settings).compile(self.inventory)[0]
        tuned = speaker.counts.matrix(Event.TUNED, self.inventory)
        return self.extended(speaker.counts, settings)(tuned, self.context_lengths(speaker))

    @cached_property
    def _pool_joint(self) -> np.ndarray:
        """The pool's counts, and a few from the default so that no cell is empty."""
        default = default_rates(self.inventory)
        floor = np.vstack([default.inserted[:1] * len(default.recognised), default.recognised[1:]])
        return smoothing.joint_counts(self._pooled, self.inventory) + smoothing.PRIOR_COUNT * floor

    def matrix(self, joint: np.ndarray, settings: Settings, transposed: bool = False) -> np.ndarray:
        """Smoothed P(outcome | phone) from ``joint_counts``; if transposed, P(phone | outcome)."""

        def oriented(table: np.ndarray) -> np.ndarray:
            return table.T if transposed else table

        counts = oriented(joint)
        independent = normalised(oriented(self._pool_joint))
        if settings.smoothing == "prior":
            return oriented(smoothing.prior_smoothing(counts, independent, settings.stiffness))
        if settings.smoothing == "nmf":
            return oriented(self._completed("transposed" if transposed else "joint", counts, independent))
        accuracy = smoothing.phone_accuracy(joint, self.inventory)
        smoothed = smoothing.base_smoothing(counts, oriented(smoothing.diagonal(self.inventory)), accuracy)
        weight = settings.si_weight if settings.smoothing == "si" else 0.0
        return oriented(smoothing.si_smoothing(smoothed, independent, weight))

    def _wfst(self, counts: Counts, settings: Settings) -> EditTransducer:
        joint = smoothing.joint_counts(counts, self.inventory)
        matrix = self.matrix(joint, settings, settings.direction == "intended")
        reserve = smoothing.PRIOR_COUNT * settings.stiffness if settings.smoothing == "prior" else 1.0
        return rule_transducer(self.inventory, matrix, joint, counts.rules, reserve)

    def _completed(self, kind: str, counts: np.ndarray, independent: np.ndarray) -> np.ndarray:
        """Rows of probabilities from sparse counts, by NMF. ``kind`` is joint, transposed or insertions.

        NMF's estimate is made of other speakers' patterns, so it is only a prior for a row's own counts. It
        can also hold zeros, which would forbid words; a tenth of the pool's matrix fills them.
        """
        if kind not in self._completers:
            from kaldi_ec.confusion.nmf import NmfCompleter  # it is slow to import, and seldom used

            if kind == "insertions":
                pool = [other.matrix(Event.INSERTED, self.inventory) for other in self.pool]
            else:
                pool = [smoothing.joint_counts(other, self.inventory) for other in self.pool]
            self._completers[kind] = NmfCompleter(
                [m.T for m in pool] if kind == "transposed" else pool, independent
            )
        estimate = smoothing.si_smoothing(self._completers[kind].complete(counts), independent, 0.1)
        return normalised(counts + _NMF_COUNT * estimate)

    def _insertions(self, counts: np.ndarray, overall: np.ndarray, settings: Settings) -> np.ndarray:
        """The emission probabilities of one insertion state of each phone.

        They back off to ``overall``, the distribution of the speaker's insertions anywhere.
        """
        shared = normalised(np.append(overall[:-1], 0.0))
        if settings.smoothing == "nmf":
            pooled = normalised(np.append(self._pool_joint[0, :-1], 0.0))
            return self._completed("insertions", counts, np.tile(pooled, (len(counts), 1)))
        return smoothing.prior_smoothing(counts, shared, settings.stiffness)

    def metamodels(self, counts: Counts, settings: Settings) -> metamodels.Metamodels:
        """The three-state metamodels: from Baum-Welch counts if there are any, else from single edits."""
        if not len(counts.only(Event.CENTRAL).rows):
            counts = counts + metamodels.initial_state_counts(counts, self.inventory)
        by_event = {event: counts.matrix(event, self.inventory) for event in _STATE_EVENTS}
        before, after = (
            by_event[event] + by_event[Event(event + 1)] for event in (Event.BEFORE, Event.AFTER)
        )
        joint = by_event[Event.CENTRAL].copy()
        joint[0] = (before + after).sum(axis=0)
        joint[0, -1] = joint[1:].sum()
        central = self.matrix(joint, settings)
        sides = (self._insertions(side, central[0], settings) for side in (before, after))
        return metamodels.plain_metamodels(by_event, central, *sides)

    def _insertion_counts(self, counts: Counts) -> np.ndarray:
        """Counts indexed by [side (0 before the phone, 1 after), distance - 1, phone, outcome]."""
        firsts = (Event.BEFORE1, Event.AFTER1)
        return np.array(
            [[counts.matrix(Event(e + k), self.inventory) for k in range(MAX_CONTEXT)] for e in firsts]
        )

    def context_lengths(self, speaker: Speaker) -> np.ndarray:
        """Each phone's (J, K): as tuned, or else the longest runs of insertions seen, and at least 1."""
        lengths = np.maximum((self._insertion_counts(speaker.counts).sum(axis=3) > 0).sum(axis=1), 1).T
        for phone, pair in speaker.contexts.items():
            lengths[self.inventory.phone_ids[phone]] = pair
        return lengths

    def extended(
        self, counts: Counts, settings: Settings
    ) -> Callable[[np.ndarray, np.ndarray], EditTransducer]:
        """A function that builds the transducer of extended metamodels from what ``tune`` varies.

        It takes a confusion matrix of counts (all zero to use ``counts``), and each phone's (J, K).
        """
        joint = smoothing.joint_counts(counts, self.inventory)
        contexts = self._insertion_counts(counts)
        central = self.matrix(joint, settings)
        inserted = np.array([[self._insertions(c, central[0], settings) for c in side] for side in contexts])
        visits = counts.matrix(Event.HEARD, self.inventory).sum(axis=1)

        def build(tuned: np.ndarray, lengths: np.ndarray) -> EditTransducer:
            matrix = self.matrix(np.vstack([joint[:1], tuned[1:]]), settings) if tuned.any() else central
            models = metamodels.extended_metamodels(visits, matrix, contexts.sum(axis=3), inserted, lengths)
            return models.compile(self.inventory)[0]

        return build
