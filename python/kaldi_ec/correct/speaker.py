"""Corrects one speaker's utterances, as the speaker's policy says."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.confusion.settings import Weights
from kaldi_ec.correct.hypotheses import Hypotheses, output_lm_weight
from kaldi_ec.correct.self_adaptation import adapted_transducers
from kaldi_ec.correct.word_finder import WordFinder
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.phone_lattice import PhoneLattice


class Correction(NamedTuple):
    words: list[int]
    lattice: Lattice  # its best path at ``lm_weight`` has those words
    lm_weight: int


class _Weighing(NamedTuple):
    weights: Weights
    word_costs: np.ndarray


class SpeakerCorrector:
    """``keep_alignments`` combines with a first pass even where the phones alone do better."""

    def __init__(
        self, finder: WordFinder, model: ConfusionModel, name: str | None, keep_alignments: bool = False
    ) -> None:
        self._finder, self._estimator = finder, model.estimator
        self.speaker, self.policy = model.speaker(name)
        self.drops_first_pass = self.policy.prefer_alone and not keep_alignments
        self._alone, self._combined = (
            _Weighing(weights, finder.word_costs(weights))
            for weights in (self.policy.alone, self.policy.first_pass or Weights())
        )

    @cached_property
    def edits(self) -> EditTransducer:
        return self._estimator.transducer(self.speaker, self.policy.settings)

    def self_adapted(
        self, utts: Sequence[str], evidence: Callable[[str], tuple[PhoneLattice | None, Lattice | None]]
    ) -> list[EditTransducer]:
        """Transducers adapted to untranscribed utterances, for each in turn and then from the start again.

        ``evidence`` gives an utterance's phones and its first pass. Only the context model adapts.
        """
        if self.policy.settings.method != "context":
            return [self.edits]

        def guess(utt: str, edits: EditTransducer) -> tuple[PhoneLattice, Hypotheses, np.ndarray] | None:
            heard, first_pass = evidence(utt)
            if heard is None or (found := self._search(heard, first_pass, edits)) is None:
                return None
            return heard, found, found.costs(*self._weighing(found))

        context = (self.speaker, self.policy.settings, self._estimator, self._finder)
        return list(adapted_transducers(utts, guess, *context))

    def __call__(
        self, heard: PhoneLattice | None, first_pass: Lattice | None, edits: EditTransducer | None = None
    ) -> Correction | None:
        """None if there is no hypothesis. ``edits`` takes the place of the speaker's own transducer."""
        edits = self.edits if edits is None else edits
        if (found := self._search(heard, first_pass, edits)) is None:
            return None
        weights, word_costs = self._weighing(found)
        voters = self._finder.voters(heard, edits, self._alone.weights) if weights.vote else None
        words, lattice = found.decide(weights, word_costs, voters)
        return Correction(words, lattice, output_lm_weight(weights, found.from_first_pass))

    def _weighing(self, found: Hypotheses) -> _Weighing:
        return self._combined if found.from_first_pass else self._alone

    def _search(
        self, heard: PhoneLattice | None, first_pass: Lattice | None, edits: EditTransducer
    ) -> Hypotheses | None:
        if first_pass is not None and not (self.drops_first_pass and heard is not None):
            return self._finder.combined(heard, edits, first_pass, self._combined.weights)
        return None if heard is None else self._finder.alone(heard, edits, self._alone.weights)
