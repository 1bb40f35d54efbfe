"""A profile's base, with a model of Gaussian mixtures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kaldi_ec.adapt.gmm.adapter import AdaptedGmm, GmmAdapter, Take
from kaldi_ec.adapt.gmm.delta import GmmDelta
from kaldi_ec.adapt.units import Units, make_units
from kaldi_ec.adapt.weights.reweight import reweight, weighted_like
from kaldi_ec.am.fmllr import FmllrPasses, estimate_transform
from kaldi_ec.am.gmm import GmmFamily, GmmModel
from kaldi_ec.frontend.pipeline import FrontEnd
from kaldi_ec.graph.hclg import GraphParts
from kaldi_ec.profile.base import Arrays, Base, DecodeConfig, Fitted
from kaldi_ec.search.viterbi import Beams

# Adapted models are surer of themselves, and want LM weights of 20 and more. Pruning at Kaldi's usual
# acoustic scale would lose their best paths.
_WORD_BEAMS = Beams(beam=10.0, lattice_beam=5.0, max_active=3000, acwt=1 / 20)
QUICK_BEAMS = Beams(beam=8.0, lattice_beam=2.0, max_active=1000, acwt=1 / 20)  # for words to adapt to


@dataclass(frozen=True, eq=False)
class GmmBase(Base[GmmDelta]):
    family: GmmFamily
    front_end: FrontEnd
    habits = DecodeConfig(_WORD_BEAMS, 12, 16, 0.35, range(6, 35), (300.0, 150.0))

    @cached_property
    def adapter(self) -> GmmAdapter:
        return GmmAdapter(self.family, self.lang, self.hmms)

    @cached_property
    def units(self) -> Units:
        return make_units(self.hmms.transitions, self.family.target.num_pdfs, self.lang.bases)

    @cached_property
    def parts(self) -> GraphParts:
        return GraphParts(self.graph)

    def features(self, raw: np.ndarray, cmvn: np.ndarray | None) -> np.ndarray:
        return self.front_end(raw, cmvn)

    def change(self, arrays: Arrays) -> GmmDelta:
        return GmmDelta(*map(arrays.get, GmmDelta._fields))

    def fitted(self, change: GmmDelta, feature_weights: np.ndarray | None = None) -> Fitted:
        return self.scoring(change.applied(self.family.target), feature_weights)

    def unchanged(self, takes: Sequence[Take], feature_weights: np.ndarray | None = None) -> Fitted:
        return self.scoring(self.as_today(takes), feature_weights)

    def as_given(self) -> Fitted:
        return Fitted(self.family.unadapted)

    def scoring(self, adapted: AdaptedGmm, feature_weights: np.ndarray | None = None) -> Fitted:
        return Fitted(self.weighted(adapted.model, feature_weights), adapted.transform)

    def weighted(self, model: GmmModel, feature_weights: np.ndarray | None = None) -> GmmModel:
        """An adapted model with the source's own feature weights, and then these."""
        model = weighted_like(self.family, model)
        if feature_weights is None:
            return model
        return replace(model, mixtures=reweight(model.mixtures, self.units.of_pdfs(feature_weights))[0])

    def as_today(self, takes: Sequence[Take]) -> AdaptedGmm:
        """With unsupervised fMLLR, if the model needs a transform."""
        if self.family.unadapted is self.family.adapted:
            return AdaptedGmm(self.family.target)
        models, features = (self.family.unadapted, self.family.adapted), {t.utt: t.features for t in takes}
        passes = FmllrPasses(*(self.decoder(model, self.graph).lattices(QUICK_BEAMS) for model in models))
        matrix = estimate_transform(
            self.family, list(features), features.__getitem__, passes, 1 / QUICK_BEAMS.acwt, self.lang.silence
        )
        return AdaptedGmm(self.family.target, matrix)
