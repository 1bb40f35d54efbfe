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


class _Costs(NamedTuple):
    weights: Weights
    word_costs: np.ndarray


class SpeakerCorrector:
    """Finds a speaker's words from an utterance's recognised phones, its first-pass lattice, or both.

    With ``keep_alignments`` it rescores the first pass even where training found that the phones alone do
    better, since only the first pass has transition-ids.
    """

    def __init__(
        self, finder: WordFinder, model: ConfusionModel, name: str | None, keep_alignments: bool = False
    ) -> None:
        self._finder = finder
        self._estimator = model.estimator
        self.speaker, self.policy = model.speaker(name)
        self.drops_first_pass = self.policy.prefer_alone and not keep_alignments
        self._alone, self._combined = (
            _Costs(weights, finder.word_costs(weights))
            for weights in (self.policy.alone, self.policy.first_pass or Weights())
        )

    @cached_property
    def edits(self) -> EditTransducer:
        return self._estimator.transducer(self.speaker, self.policy.settings)

    def self_adapted(
        self, utts: Sequence[str], inputs_of: Callable[[str], tuple[PhoneLattice | None, Lattice | None]]
    ) -> list[EditTransducer]:
        """Transducers adapted to untranscribed utterances: use number ``i % len(result)`` for ``utts[i]``.

        ``inputs_of`` gives an utterance's recognised phones and its first pass. Only the context model
        adapts.
        """
        if self.policy.settings.method != "context":
            return [self.edits]

        def first_decode(
            utt: str, edits: EditTransducer
        ) -> tuple[PhoneLattice, Hypotheses, np.ndarray] | None:
            phones, first_pass = inputs_of(utt)
            hypotheses = None if phones is None else self._search(phones, first_pass, edits)
            if phones is None or hypotheses is None:
                return None
            return phones, hypotheses, hypotheses.costs(*self._costs_for(hypotheses))

        settings = self.policy.settings
        return list(
            adapted_transducers(utts, first_decode, self.speaker, settings, self._estimator, self._finder)
        )

    def __call__(
        self, phones: PhoneLattice | None, first_pass: Lattice | None, edits: EditTransducer | None = None
    ) -> Correction | None:
        """Correct one utterance; None if there is no hypothesis. ``edits`` replaces the speaker's own."""
        edits = self.edits if edits is None else edits
        hypotheses = self._search(phones, first_pass, edits)
        if hypotheses is None:
            return None
        weights, word_costs = self._costs_for(hypotheses)
        phone_nbest = self._finder.phone_nbest(phones, edits, self._alone.weights) if weights.vote else None
        words, lattice = hypotheses.decide(weights, word_costs, phone_nbest)
        return Correction(words, lattice, output_lm_weight(weights, hypotheses.from_first_pass))

    def _costs_for(self, hypotheses: Hypotheses) -> _Costs:
        return self._combined if hypotheses.from_first_pass else self._alone

    def _search(
        self, phones: PhoneLattice | None, first_pass: Lattice | None, edits: EditTransducer
    ) -> Hypotheses | None:
        if first_pass is not None and not (self.drops_first_pass and phones is not None):
            return self._finder.combined(phones, edits, first_pass, self._combined.weights)
        return None if phones is None else self._finder.alone(phones, edits, self._alone.weights)
