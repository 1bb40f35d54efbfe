"""How well the heard phones fit each word of a hypothesis, for its speaker."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from kaldi_ec.confusion.inventory import Vocabulary
from kaldi_ec.confusion.model import load_model
from kaldi_ec.confusion.phone_source import PhoneSource
from kaldi_ec.errors import PathLike
from kaldi_ec.formats.data_dir import DataDir
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.search.edit_alignment import Reference, align_edits, fits
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.heard import Heard


class WordFit:
    def __init__(
        self,
        model_dir: PathLike,
        data: DataDir,
        lang: Lang,
        phones_path: PathLike,
        am: PathLike | None = None,
    ) -> None:
        self._vocabulary, self._utt2spk = Vocabulary(lang), data.utt2spk
        self._model = load_model(model_dir, self._vocabulary)
        self._phones = PhoneSource(phones_path, data.utt2spk, lang, am)
        self._labels = self._phones.labels(self._model.inventory)
        self._spellings = self._vocabulary.spellings(self._model.inventory)
        self._speaker = lru_cache(maxsize=2)(self._models)

    def _models(self, name: str) -> tuple[EditTransducer, np.ndarray]:
        """The speaker's transducer, and the cost of each heard symbol when the phone is unknown."""
        edits = self._model.transducer(name)
        return edits, -np.log(np.exp(-edits.substitute).mean(axis=1))

    def scores(self, utt: str, word_ids: Sequence[int]) -> np.ndarray:
        """For each word, log P(its heard phones | word) / P(those phones). Zero where nothing can be said."""
        scores = np.zeros(len(word_ids))
        known = np.flatnonzero([word in self._vocabulary.words for word in word_ids])
        heard = self._phones.heard(utt, self._labels, best_only=True)
        reference = Reference([word_ids[index] for index in known.tolist()], self._spellings)
        if heard is not None and len(known) and fits(heard, reference):
            edits, background = self._speaker(self._utt2spk[utt])
            found = align_edits(Heard.string(heard.best), edits, reference)
            gain = np.where(found.heard >= 0, background[found.heard], 0.0) - found.edit_cost
            scores[known] = np.bincount(np.maximum(found.position, 0), gain, len(known))
        return scores
