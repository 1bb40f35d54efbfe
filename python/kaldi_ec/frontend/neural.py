"""The features that a network scores: normalised MFCCs or filter banks, and then an i-vector."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldi_ec.frontend.ivector import IvectorExtractor, IvectorState
from kaldi_ec.frontend.online_cmvn import OnlineCmvn
from kaldi_ec.frontend.pipeline import FrontEnd, cmvn_stats


class History(NamedTuple):
    """Of one speaker's utterances so far."""

    cmvn: np.ndarray | None = None
    ivector: IvectorState | None = None


@dataclass(frozen=True, eq=False)
class NeuralFrontEnd:
    cmvn: OnlineCmvn | FrontEnd  # the second normalises by all of a speaker's speech, if at all
    ivectors: IvectorExtractor | None = None

    @property
    def needs_speaker_stats(self) -> bool:
        return isinstance(self.cmvn, FrontEnd) and self.cmvn.norm_means

    @property
    def remembers(self) -> bool:
        return isinstance(self.cmvn, OnlineCmvn) or self.ivectors is not None

    def __call__(
        self, raw: np.ndarray, stats: np.ndarray | None = None, history: History | None = None
    ) -> tuple[np.ndarray, History]:
        """``stats`` are the speaker's ``cmvn_stats``. Also returns the history with this utterance."""
        earlier, remembered = history or History()
        features = self.cmvn(raw, earlier if isinstance(self.cmvn, OnlineCmvn) else stats)
        if self.ivectors is not None:
            ivectors, remembered = self.ivectors(raw, remembered)
            features = np.hstack([features, ivectors])
        return features, History(cmvn_stats(raw) + (0 if earlier is None else earlier), remembered)
