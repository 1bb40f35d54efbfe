"""How well the heard phones fit each word of a hypothesis, for its speaker."""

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
        self._model, self._vocabulary = model, vocabulary
        self._spellings = self._vocabulary.spellings(self._model.inventory)
        self._speaker = lru_cache(maxsize=2)(self._models)

    def _models(self, name: str) -> tuple[EditTransducer, np.ndarray]:
        """The speaker's transducer, and the cost of each heard symbol when the phone is unknown."""
        edits = self._model.transducer(name)
        return edits, -np.log(np.exp(-edits.substitute).mean(axis=1))

    def scores(self, speaker: str, heard: PhoneLattice | None, word_ids: Sequence[int]) -> np.ndarray:
        """For each word, log P(its heard phones | word) / P(those phones). Zero where nothing can be said."""
        scores = np.zeros(len(word_ids))
        known = np.flatnonzero([word in self._vocabulary.words for word in word_ids])
        reference = Reference([word_ids[index] for index in known.tolist()], self._spellings)
        if heard is not None and len(known) and fits(heard, reference):
            edits, background = self._speaker(speaker)
            found = align_edits(PhoneLattice.string(heard.best), edits, reference)
            gain = np.where(found.heard >= 0, background[found.heard], 0.0) - found.edit_cost
            scores[known] = np.bincount(np.maximum(found.position, 0), gain, len(known))
        return scores
