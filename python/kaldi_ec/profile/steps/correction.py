"""Lattice correction: penalties and a minimum-risk choice, and the error model where that adds to them."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.counts import Counts
from kaldi_ec.confusion.estimator import Estimator, Speaker
from kaldi_ec.confusion.settings import Settings, Weights
from kaldi_ec.correct.hypotheses import Hypotheses
from kaldi_ec.correct.training.held_out import DEFAULT_SCALE
from kaldi_ec.correct.training.weights import FROM_DEFAULTS, FROM_POOL, Competitors, PriorWidths, WeightFitter
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.held_out import HeldOutConfusions, HeldOutDecodes
from kaldi_ec.profile.params import LM_WEIGHT, SpeakerParams
from kaldi_ec.profile.pipeline import corrected
from kaldi_ec.profile.results import CORRECTION
from kaldi_ec.profile.steps.step import Membership, Run, Step
from kaldi_ec.profile.store import POOL, SPEAKERS, Store
from kaldi_ec.search.phone_lattice import PhoneLattice

_WITH_ERROR_MODEL = "with the error model"


class _Case(NamedTuple):
    words: tuple[int, ...]
    lattice: Lattice
    phones: PhoneLattice | None
    counts: Counts  # of the speaker's utterances outside its fold


def _rescore(
    base: Base, weights: Weights, speaker: tuple[Counts, Sequence[_Case]]
) -> list[tuple[Hypotheses, Competitors]]:
    """Work for an executor: one speaker's lattices with the error model's costs, and their N-best lists."""
    prior, cases = speaker
    finder = base.phones.finder
    estimator = Estimator(finder.inventory, [prior])
    found = []
    for _, group in groupby(cases, lambda case: id(case.counts)):
        fold = list(group)
        edits = estimator.transducer(Speaker(fold[0].counts), Settings())
        for words, lattice, phones, _ in fold:
            paths = finder.combined(phones if len(lattice) else None, edits, lattice, weights)
            nbest = Competitors.of(paths if len(lattice) else None, words, weights, finder, None)
            found.append((paths, nbest))
    return found


class _CrossValidator:
    """Fits correction weights to the N-best lists of held-out decodes, which are made once."""

    def __init__(
        self, run: Run, decodes: HeldOutDecodes, confusions: HeldOutConfusions, start: Weights
    ) -> None:
        self._finder = run.base.phones.finder
        self._fitter = WeightFitter(self._finder.inventory.phones, with_first_pass=True)
        self._listed_at = replace(start, scale=start.scale or DEFAULT_SCALE)
        speakers = []
        for name, own in decodes.by_speaker.items():
            counts = [confusions.of(rest, name) for _, rest in decodes.split.folds]
            rows = ((decodes.rows[at], decodes.lattices[at], confusions.phones[at]) for at in own)
            cases = [
                _Case(row.utterance.words, words, phones, counts[row.fold]) for row, words, phones in rows
            ]
            speakers.append((confusions.prior(name), cases))
        found = decodes.joined(
            run.executor.run("trying to correct words", _rescore, self._listed_at, speakers)
        )
        self._with_model = [paths for paths, _ in found]
        self._without = [
            Hypotheses(each, np.zeros(len(each)), from_first_pass=True) for each in decodes.lattices
        ]
        self._lists = [replace(own, weight=w) for (_, own), w in zip(found, decodes.split.weights.tolist())]

    def _fit(self, rows: Sequence[int], anchor: Weights, widths: PriorWidths) -> Weights:
        weights = self._fitter.fit([self._lists[at] for at in rows], anchor, widths, self._listed_at)
        return replace(weights, minimum_risk=True)

    def tried(
        self, decodes: HeldOutDecodes, anchor: Weights, widths: PriorWidths, note: str, is_proven: bool
    ) -> tuple[Weights | None, HeldOutDecodes]:
        """Weights near ``anchor``, if the guard keeps them; and the decodes after its verdict."""
        lattices = []
        for held, rest in decodes.split.row_folds:
            weights = self._fit(rest.tolist(), anchor, widths)
            word_costs = self._finder.word_costs(weights)
            paths = self._with_model if weights.scale else self._without
            lattices += [corrected(paths[at], weights, word_costs) for at in held]
        is_kept, decodes = decodes.tried(CORRECTION, lattices, note, is_proven, LM_WEIGHT)
        return self._fit(range(len(lattices)), anchor, widths) if is_kept else None, decodes


@dataclass(frozen=True)
class CorrectionStep(Step):
    name = CORRECTION
    from_pool: Weights | None = None
    for_speakers: Weights | None = None

    def as_pool(self) -> "CorrectionStep":
        return CorrectionStep(self.from_pool)

    def why_not(self, run: Run, decodes: HeldOutDecodes) -> str | None:
        reason = super().why_not(run, decodes)
        return "the grammar has no words" if reason is None and not decodes.confusions else reason

    def fit(self, run: Run, decodes: HeldOutDecodes) -> tuple[Step, HeldOutDecodes]:
        """Without the error model, new speech needs no phone decode. So that has to earn its place apart."""
        assert decodes.confusions
        anchor = self.from_pool or Weights(lm_weight=decodes.lm_weight)
        widths = FROM_POOL if self.from_pool else FROM_DEFAULTS
        validator = _CrossValidator(run, decodes, decodes.confusions, anchor)
        kept = None
        if anchor.scale:
            kept, decodes = validator.tried(decodes, anchor, widths, _WITH_ERROR_MODEL, run.trusts_pool)
        elif self.from_pool or not run.trusts_pool:
            note = "penalties and minimum risk"
            kept, decodes = validator.tried(
                decodes, anchor, replace(widths, scale=0.0), note, run.trusts_pool
            )
        if not (kept and kept.scale):
            free = replace(widths, scale=FROM_DEFAULTS.scale)
            better, decodes = validator.tried(
                decodes, replace(anchor, scale=0.0), free, _WITH_ERROR_MODEL, False
            )
            kept = better or kept
        return CorrectionStep(run.for_later_speakers(self.from_pool, kept), kept), decodes

    def apply(self, params: SpeakerParams, who: Membership) -> SpeakerParams:
        """Someone new gets none, since the weights go with an adapted model and the speaker's counts."""
        return replace(params, correction=who.choose(self.for_speakers, None))

    def save(self, store: Store) -> None:
        store.stack(POOL)["correction"] = self.from_pool and asdict(self.from_pool)
        store.stack(SPEAKERS)["correction"] = self.for_speakers and asdict(self.for_speakers)

    @classmethod
    def load(cls, store: Store, base: Base) -> "CorrectionStep":
        entries = (store.stack(name)["correction"] for name in (POOL, SPEAKERS))
        return cls(*(entry and Weights(**entry) for entry in entries))
