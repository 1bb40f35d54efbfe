"""A profile's base, with a model of Gaussian mixtures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldi_ec.adapt.gmm.adapter import AdaptedGmm, GmmAdapter
from kaldi_ec.adapt.gmm.delta import GmmDelta
from kaldi_ec.adapt.gmm.pool import Pool
from kaldi_ec.adapt.gmm.screening import misfits
from kaldi_ec.adapt.gmm.statistics import GaussianStats
from kaldi_ec.adapt.units import Units, make_units
from kaldi_ec.adapt.weights.reweight import reweight, weighted_like
from kaldi_ec.am.fmllr import FmllrPasses, estimate_transform
from kaldi_ec.am.gmm import GmmFamily, GmmModel
from kaldi_ec.am.speaker_model import SpeakerModel
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.profile.base import Arrays, Base, DecodeConfig
from kaldi_ec.profile.first_pass import FirstPass
from kaldi_ec.search.viterbi import Beams

GMM_CONFIG = DecodeConfig(
    # Adapted models are surer of themselves, and want LM weights of 20 and more. Pruning at Kaldi's usual
    # acoustic scale would lose their best paths.
    Beams(beam=10.0, lattice_beam=5.0, max_active=3000, acwt=1 / 20),
    plain_lm_weight=12,
    adapted_lm_weight=16,
    lm_weight_spread=0.35,
    judged_lm_weights=range(6, 35),
    recognised_below=0.5,
    rejection=(300.0, 150.0),
    folds=5,
    fewest_in_pool=1,
)
QUICK_BEAMS = Beams(beam=8.0, lattice_beam=2.0, max_active=1000, acwt=1 / 20)  # for words to adapt to


@dataclass(frozen=True, eq=False)
class GmmBase(Base[AdaptedGmm]):
    family: GmmFamily

    @cached_property
    def _adapter(self) -> GmmAdapter:
        return GmmAdapter(self.family, self.lang, self.hmms)

    @cached_property
    def units(self) -> Units:
        """The groups of pdfs that share feature weights."""
        return make_units(self.hmms.transitions, self.family.target.num_pdfs, self.lang.bases)

    @property
    def unadapted(self) -> SpeakerModel:
        return SpeakerModel(self.family.unadapted)

    def baseline(self, utterances: Sequence[Utterance]) -> AdaptedGmm:
        """With unsupervised fMLLR, if the model needs a transform."""
        family = self.family
        if family.unadapted is family.adapted:
            return AdaptedGmm(family.target)
        first_pass = FirstPass(self.graphs.decoder(), QUICK_BEAMS, self.hmms.transitions, widens=False)

        def decoding_with(model: GmmModel) -> Callable[[str, np.ndarray], Lattice]:
            score = SpeakerModel(model).scorer(first_pass.pdfs)
            return lambda utt, features: first_pass.decode(utt, score(features))

        passes = FmllrPasses(decoding_with(family.unadapted), decoding_with(family.adapted))
        features = {each.utt: each.features for each in utterances}
        matrix = estimate_transform(
            family, list(features), features.__getitem__, passes, 1 / QUICK_BEAMS.acwt, self.lang.silence
        )
        return AdaptedGmm(family.target, matrix)

    def weighted(self, model: GmmModel, feature_weights: np.ndarray | None = None) -> GmmModel:
        """An adapted model with the source's own feature weights, and then these."""
        model = weighted_like(self.family, model)
        if feature_weights is None:
            return model
        return replace(model, mixtures=reweight(model.mixtures, self.units.of_pdfs(feature_weights))[0])

    def speaker_model(self, model: AdaptedGmm, feature_weights: np.ndarray | None = None) -> SpeakerModel:
        return SpeakerModel(self.weighted(model.model, feature_weights), model.transform)

    def delta(self, model: AdaptedGmm) -> GmmDelta:
        return GmmDelta.between(self.family.target, model)

    def applied(self, delta: GmmDelta) -> AdaptedGmm:
        return delta.applied(self.family.target)

    def stored_delta(self, arrays: Arrays) -> GmmDelta:
        return GmmDelta(*map(arrays.get, GmmDelta._fields))

    def stored_pool(self, arrays: Arrays) -> Pool | None:
        return Pool(arrays["shift"], arrays["voices"].astype(np.float32)) if "shift" in arrays else None

    def adapter(self, pool: Pool | None, utterances: Sequence[Utterance]) -> GmmAdapter:
        return self._adapter.using(pool, len({each.speaker for each in utterances}) < 2)

    def misfits(self, utterances: Sequence[Utterance]) -> dict[str, str]:
        return misfits(self._adapter, utterances)

    def screening_model(self, trusted: Sequence[Utterance]) -> AdaptedGmm:
        return self.adapter(None, trusted).start(trusted)

    def pool_statistics(self, utterances: Sequence[Utterance]) -> GaussianStats:
        return self._adapter.pool_statistics(utterances)

    def learn_pool(self, statistics: Sequence[GaussianStats]) -> Pool:
        return Pool.learn(self.family.target.mixtures, statistics, self._adapter.kernel)
