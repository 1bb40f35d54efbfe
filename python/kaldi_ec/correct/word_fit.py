"""How well the recognised phones fit each word of a hypothesis, under its speaker's error model."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from kaldi_ec.confusion.inventory import Vocabulary
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.search.edit_alignment import Reference, align_edits, fits
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.phone_lattice import PhoneLattice


class WordFit:
    def __init__(self, model: ConfusionModel, vocabulary: Vocabulary) -> None:
        self._model = model
        self._vocabulary = vocabulary
        self._spellings = self._vocabulary.spellings(self._model.inventory)
        self._cached_models = lru_cache(maxsize=2)(self._models)

    def _models(self, name: str) -> tuple[EditTransducer, np.ndarray]:
        """The speaker's transducer, and the cost of each recognised symbol when the phone is unknown."""
        edits = self._model.transducer(name)
        return edits, -np.log(np.exp(-edits.substitute).mean(axis=1))

    def scores(self, speaker: str, phones: PhoneLattice | None, word_ids: Sequence[int]) -> np.ndarray:
        """For each word, log P(its recognised phones | word) - log P(those phones).

        It is zero for a word outside the lexicon, and for all if the phones are missing or cannot be aligned.
        """
        scores = np.zeros(len(word_ids))
        known = np.flatnonzero([word in self._vocabulary.words for word in word_ids])
        reference = Reference([word_ids[index] for index in known.tolist()], self._spellings)
        if phones is not None and len(known) and fits(phones, reference):
            edits, background = self._cached_models(speaker)
            alignment = align_edits(PhoneLattice.string(phones.best), edits, reference)
            log_ratio = (
                np.where(alignment.recognised >= 0, background[alignment.recognised], 0.0)
                - alignment.edit_cost
            )
            scores[known] = np.bincount(np.maximum(alignment.position, 0), log_ratio, len(known))
        return scores
