"""A dev set: transcribed speech in memory, on which changed GMMs are compared by word errors."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_ec.am.gmm import GmmModel
from kaldi_ec.decoder.decoder import Decoder
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.progress import progress
from kaldi_ec.scoring.wer import count_errors
from kaldi_ec.search.paths import best_path
from kaldi_ec.search.viterbi import Beams

BEAMS = Beams(beam=12.0, lattice_beam=4.0, max_active=3000)
_LM_WEIGHTS = sorted(range(7, 21), key=lambda weight: abs(weight - 12))  # ties go to the one nearest 12


class DevUtterance(NamedTuple):
    """A transcribed utterance. Words outside the lexicon are -1."""

    utt: str
    speaker: str
    words: tuple[int, ...]
    features: np.ndarray


class DevSet:
    """Utterances, addressed by index, with the baseline ``model`` and its HCLG ``graph`` for ``lang``."""

    def __init__(
        self, utterances: Sequence[DevUtterance], lang: Lang, model: GmmModel, hmms: Hmms, graph: Fst
    ) -> None:
        self.utterances = utterances
        self.lang = lang
        self.model = model
        self.hmms = hmms
        self.graph = graph

    def __len__(self) -> int:
        return len(self.utterances)

    @property
    def lm_weight(self) -> float:
        """The baseline's best LM weight. Every model is scored at it."""
        return self._baseline_result[0]

    @property
    def baseline(self) -> np.ndarray:
        """The baseline model's word errors in each utterance."""
        return self._baseline_result[1]

    @cached_property
    def _baseline_result(self) -> tuple[float, np.ndarray]:
        """The LM weight is tuned first, so that a model gains nothing by shifting the acoustic scale."""
        errors = self._errors(self.model, self.graph, self.utterances, _LM_WEIGHTS)
        best = int(errors.sum(axis=0).argmin())
        return float(_LM_WEIGHTS[best]), errors[:, best]

    def errors(
        self,
        model: GmmModel,
        which: np.ndarray | None = None,
        graph: Fst | None = None,
        features: Sequence[np.ndarray] | None = None,
    ) -> np.ndarray:
        """The word errors of ``model`` in each utterance, or in those with the indices ``which``.

        ``graph`` replaces the baseline's HCLG, and ``features`` those of the chosen utterances.
        """
        chosen = self.utterances if which is None else [self.utterances[index] for index in which]
        if features is not None:
            chosen = [each._replace(features=frames) for each, frames in zip(chosen, features)]
        return self._errors(model, graph or self.graph, chosen, [self.lm_weight])[:, 0]

    def _errors(
        self, model: GmmModel, graph: Fst, utterances: Sequence[DevUtterance], lm_weights: Sequence[float]
    ) -> np.ndarray:
        """Word errors, indexed by [utterance, LM weight]."""
        decoder = Decoder(graph, model)
        errors = np.zeros((len(utterances), len(lm_weights)), np.int64)
        for row, (utt, _, reference, features) in zip(errors, progress(utterances, "recognising")):
            lattice = decoder.search(utt, features, BEAMS)[0]
            best = (lattice.words(best_path(lattice, lattice.costs(weight))) for weight in lm_weights)
            row[:] = [count_errors(reference, words).total for words in best]
        return errors

    def phone_strings(self) -> dict[str, list[int]]:
        """The phones along the baseline model's best path through each utterance."""
        decoder = Decoder(self.graph, self.model)
        strings = {}
        for utt, _, _, features in progress(self.utterances, "recognising"):
            lattice = decoder.search(utt, features, BEAMS)[0]
            tids = lattice.alignment(best_path(lattice, lattice.costs(1 / BEAMS.acwt)))
            strings[utt] = self.model.transitions.segments(tids)[:, 0].tolist()
        return strings
