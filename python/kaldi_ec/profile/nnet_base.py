"""A profile's base, with a network."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_ec.adapt.nnet.adapter import NnetAdapter
from kaldi_ec.adapt.nnet.criterion import Criterion
from kaldi_ec.adapt.nnet.delta import NnetDelta
from kaldi_ec.adapt.nnet.trainer import SCALES, WHOLE, Schedule, pool_schedule
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.am.speaker_model import SpeakerModel
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.profile.base import Arrays, Base, DecodeConfig
from kaldi_ec.search.viterbi import Beams

NNET_CONFIG = DecodeConfig(
    Beams(beam=13.0, lattice_beam=5.0, max_active=3000, acwt=0.1),
    plain_lm_weight=10,
    adapted_lm_weight=10,
    lm_weight_spread=0.15,
    judged_lm_weights=range(8, 13),
    recognised_below=0.81,
    rejection=(100.0, 50.0),
    folds=3,
    # On prompts that nobody trained on, a pool of three gains a point at most, and costs some speakers
    # several. One of eight helps. Held-out speech hides the harm if the pool has read the same prompts.
    fewest_in_pool=7,
)


@dataclass(frozen=True, eq=False)
class NnetBase(Base[NnetModel]):
    model: NnetModel
    schedules: Sequence[Schedule] = (SCALES, WHOLE)  # to choose among, the safest first
    tries_all: bool = False  # as for ``NnetAdapter``

    @cached_property
    def _criterion(self) -> Criterion:
        return Criterion(self.lang, self.hmms, self.model)

    def _adapter(self, utterances: Sequence[Utterance]) -> NnetAdapter:
        criterion = self._criterion.covering(word for each in utterances for word in each.alignable)
        return NnetAdapter(self.model, criterion, self.schedules, self.tries_all)

    @property
    def unadapted(self) -> SpeakerModel:
        return SpeakerModel(self.model)

    def baseline(self, utterances: Sequence[Utterance]) -> NnetModel:
        return self.model

    def speaker_model(self, model: NnetModel, feature_weights: np.ndarray | None = None) -> SpeakerModel:
        return SpeakerModel(model)

    def delta(self, model: NnetModel) -> NnetDelta:
        return NnetDelta.between(self.model, model)

    def applied(self, delta: NnetDelta) -> NnetModel:
        return delta.applied(self.model)

    def stored_delta(self, arrays: Arrays) -> NnetDelta:
        return NnetDelta.among(arrays)

    def stored_pool(self, arrays: Arrays) -> NnetDelta | None:
        delta = NnetDelta.among(arrays)
        return delta if delta.parts else None

    def adapter(self, pool: NnetDelta | None, utterances: Sequence[Utterance]) -> NnetAdapter:
        adapter = self._adapter(utterances)
        return adapter if pool is None else adapter.leaning_on(self.applied(pool), utterances)

    def misfits(self, utterances: Sequence[Utterance]) -> dict[str, str]:
        return self._adapter(utterances).misfits(utterances)

    def loss(self, utterances: Sequence[Utterance]) -> float:
        """Minus the log posterior of the transcripts under the unadapted model; NaN if one cannot be said."""
        return self._adapter(utterances).loss(self.model, utterances)

    def screening_model(self, trusted: Sequence[Utterance]) -> NnetModel:
        return self.model

    def pool_statistics(self, utterances: Sequence[Utterance]) -> Sequence[Utterance]:
        return utterances

    def learn_pool(self, statistics: Sequence[Sequence[Utterance]]) -> NnetDelta:
        utterances = [each for own in statistics for each in own]
        schedule = pool_schedule(utterances)
        return self.delta(self._adapter(utterances).adapted(self.model, utterances, schedule))
