"""The recogniser that a profile starts from, and that all its speakers share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from kaldi_ec.adapt.fmllr import Passes, estimate_transform
from kaldi_ec.adapt.speaker.adapter import Adapted, Adapter, Take
from kaldi_ec.adapt.units import Units, make_units
from kaldi_ec.adapt.weights.learned import with_rivals
from kaldi_ec.adapt.weights.reweight import reweight, weighted_like
from kaldi_ec.am.gmm import GmmFamily, GmmModel
from kaldi_ec.decoder.decoder import Decoder
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.frontend.pipeline import FrontEnd
from kaldi_ec.graph.hclg import GraphParts
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.heldout.folds import Splitter
from kaldi_ec.personal.sounds import Phonology
from kaldi_ec.personal.speech import Said
from kaldi_ec.search.viterbi import Beams
from kaldi_ec.verify.features import Cepstra

# Adapted models are surer of themselves, and want LM weights of 20 and more. Pruning at Kaldi's usual
# acoustic scale would lose their best paths.
WORD_BEAMS = Beams(beam=10.0, lattice_beam=5.0, max_active=3000, acwt=1 / 20)
QUICK_BEAMS = Beams(beam=8.0, lattice_beam=2.0, max_active=1000, acwt=1 / 20)  # for words to adapt to
_SMALL_GRAPH = 50_000  # arcs: few enough to search widely for rivals

Ear = Callable[[Take], Lattice]


@dataclass(frozen=True, eq=False)
class Base:
    family: GmmFamily
    front_end: FrontEnd
    cepstra: Cepstra
    lang: Lang
    hmms: Hmms
    graph: Fst

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Without what is cached, for a job on another machine."""
        return Base, tuple(getattr(self, each.name) for each in fields(self))

    @property
    def needs_transform(self) -> bool:
        return self.family.unadapted is not self.family.adapted

    @cached_property
    def adapter(self) -> Adapter:
        return Adapter(self.family, self.lang, self.hmms)

    @cached_property
    def splitter(self) -> Splitter:
        return Splitter(self.lang)

    @cached_property
    def units(self) -> Units:
        return make_units(self.hmms.transitions, self.family.target.num_pdfs, self.lang.phones)

    @cached_property
    def phonology(self) -> Phonology:
        return Phonology(self.lang, self.hmms)

    @cached_property
    def parts(self) -> GraphParts:
        return GraphParts(self.graph)

    @cached_property
    def _decoders(self) -> dict[int, Decoder]:
        """By the id of the graph, which each keeps alive."""
        return {}

    def take(self, said: Said) -> Take:
        return Take(said.utt, said.alignable, self.front_end(said.raw, said.cmvn))

    def weighted(self, model: GmmModel, feature_weights: np.ndarray | None = None) -> GmmModel:
        """An adapted model as it scores: with the source's own feature weights, and then these."""
        model = weighted_like(self.family, model)
        if feature_weights is None:
            return model
        return replace(model, mixtures=reweight(model.mixtures, self.units.of_pdfs(feature_weights))[0])

    def decoder(self, model: GmmModel, graph: Fst) -> Decoder:
        if id(graph) in self._decoders:
            return self._decoders[id(graph)].with_model(model)
        if len(self._decoders) > 2:
            self._decoders.clear()
        return self._decoders.setdefault(id(graph), Decoder(graph, model))

    def ear(
        self,
        adapted: Adapted,
        feature_weights: np.ndarray | None = None,
        graph: Fst | None = None,
        beams: Beams = WORD_BEAMS,
    ) -> Ear:
        graph = graph or self.graph
        decoder = self.decoder(self.weighted(adapted.model, feature_weights), graph)
        if beams is WORD_BEAMS and len(graph.arcs) < _SMALL_GRAPH:
            return lambda take: with_rivals(decoder, take.utt, adapted.features(take.features), beams)
        return lambda take: decoder.decode(take.utt, adapted.features(take.features), beams)[0]

    def as_today(self, takes: Sequence[Take]) -> Adapted:
        """As Kaldi would decode one speaker: with unsupervised fMLLR if the model needs it."""
        if not self.needs_transform:
            return Adapted(self.family.target)
        models, features = (self.family.unadapted, self.family.adapted), {t.utt: t.features for t in takes}
        passes = Passes(*(self.decoder(model, self.graph).lattices(QUICK_BEAMS) for model in models))
        matrix = estimate_transform(
            self.family, list(features), features.__getitem__, passes, 1 / QUICK_BEAMS.acwt, self.lang.silence
        )
        return Adapted(self.family.target, matrix)
