"""A profile's base, with a network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldi_ec.adapt.gmm.adapter import Take
from kaldi_ec.adapt.nnet.adapter import NnetAdapter
from kaldi_ec.adapt.nnet.delta import NnetDelta
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.frontend.neural import NeuralFrontEnd
from kaldi_ec.frontend.online_cmvn import OnlineCmvn
from kaldi_ec.profile.base import Arrays, Base, DecodeConfig, Fitted
from kaldi_ec.search.viterbi import Beams


@dataclass(frozen=True, eq=False)
class NnetBase(Base[NnetDelta]):
    """Kaldi's decoders carry CMVN and i-vectors through a speaker's utterances, and Vosk's users may not."""

    model: NnetModel
    front_end: NeuralFrontEnd
    habits = DecodeConfig(
        Beams(beam=13.0, lattice_beam=5.0, max_active=3000, acwt=0.1),
        10,
        10,
        0.15,
        range(8, 13),
        (100.0, 50.0),
    )

    @property
    def subsampling(self) -> int:
        return self.model.subsampling

    @cached_property
    def tutor(self) -> NnetAdapter:
        return NnetAdapter(self.model, self.lang, self.hmms, self.decoder(self.model, self.graph))

    def extended(self, raws: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        if (extractor := self.front_end.ivectors) is None:
            return raws
        found, remembered = [], None
        for raw in raws:
            ivectors, remembered = extractor(raw, remembered if self.model.chunks else None)
            found.append(np.hstack([raw, ivectors]))
        return found

    def input_stats(self, cmvn: np.ndarray) -> np.ndarray:
        """Without those of the i-vectors."""
        return cmvn[:, [*range(self.model.network.dim), -1]]

    def features(self, raw: np.ndarray, cmvn: np.ndarray | None, as_today: bool = False) -> np.ndarray:
        """Online CMVN starts from the speaker's statistics, which suit an utterance's start better."""
        (own, ivectors), normaliser = np.hsplit(raw, [self.model.network.dim]), self.front_end.cmvn
        stats = None if cmvn is None else self.input_stats(cmvn)
        if isinstance(normaliser, OnlineCmvn):
            normaliser = normaliser if as_today or stats is None else replace(normaliser, global_stats=stats)
            stats = stats if self.model.chunks else None
        return np.hstack([normaliser(own, stats), ivectors])

    def change(self, arrays: Arrays) -> NnetDelta:
        return NnetDelta.among(arrays)

    def fitted(self, change: NnetDelta, feature_weights: np.ndarray | None = None) -> Fitted:
        return Fitted(change.applied(self.model))

    def unchanged(self, takes: Sequence[Take], feature_weights: np.ndarray | None = None) -> Fitted:
        return Fitted(self.model)

    def as_given(self) -> Fitted:
        return Fitted(self.model)
