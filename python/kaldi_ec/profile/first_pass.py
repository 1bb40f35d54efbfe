"""The search for an utterance's words, and the rescoring that belongs to the recogniser."""

import copy
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.weights.learned import decode_with_competitors
from kaldi_ec.am.speaker_model import SpeakerModel
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.decoder.decoder import too_long, used_pdfs
from kaldi_ec.decoder.graph_decoder import GraphDecoder
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.models.vosk.rescoring import LmRescorer
from kaldi_ec.search.viterbi import Beams, TooLongError
from kaldi_ec.threads import on_own_cores

# With fewer arcs, a graph has so few sentences that the beams must widen to find any competitors.
_SMALL_HCLG = 50_000
_SMALL_GRAMMAR = 1000


class OperatingPoint(NamedTuple):
    """How one speaker's speech is weighed against the grammar, in the search itself."""

    lm_weight: float
    word_penalty: float
    shared_lm_weight: float  # lattices are scaled to be read at this, so later steps treat all speakers alike


class FirstPass:
    """A decoder with its beams. Unless ``widens`` is false, they widen for a small graph."""

    def __init__(
        self,
        decoder: GraphDecoder,
        beams: Beams,
        transitions: TransitionModel,
        rescorer: LmRescorer | None = None,
        widens: bool = True,
    ) -> None:
        self.decoder = decoder
        self.beams = beams
        self._rescorer = rescorer
        self._acoustic_scale = 1.0
        graph = decoder.graph
        self.pdfs = used_pdfs(graph, transitions) if isinstance(graph, Fst) else None  # None is all of them
        is_small = (
            len(graph.arcs) < _SMALL_HCLG if isinstance(graph, Fst) else 0 < len(graph.words) < _SMALL_GRAMMAR
        )
        self.widens = widens and is_small

    def at(self, point: OperatingPoint | None) -> "FirstPass":
        """The same search at a speaker's operating point. It prunes no harder than before."""
        if point is None:
            return self
        other = copy.copy(self)
        acwt = min(self.beams.acwt, 1 / point.lm_weight)
        other.beams = self.beams._replace(acwt=acwt, word_penalty=point.word_penalty)
        other._acoustic_scale = point.shared_lm_weight / point.lm_weight
        return other

    def decode(self, utt: str, scores: np.ndarray) -> Lattice:
        """The word lattice. ``scores`` have a column for each pdf."""

        def at_beams(beams: Beams) -> Lattice:
            return self.decoder.decode(scores, beams._replace(beam=max(beams.beam, self.beams.beam)))

        try:
            lattice = decode_with_competitors(at_beams, self.beams) if self.widens else at_beams(self.beams)
        except TooLongError:
            raise too_long(utt or "The utterance") from None
        return self.rescored(lattice)

    def rescored(self, lattice: Lattice) -> Lattice:
        """With the costs of the recogniser's larger LM if it has one, and scaled to the shared LM weight."""
        lattice = self._rescorer(lattice) if self._rescorer else lattice
        return lattice.with_costs(lattice.graph, lattice.acoustic * self._acoustic_scale)

    def lattices(self, model: SpeakerModel, utterances: Iterable[Utterance]) -> list[Lattice]:
        score = model.scorer(self.pdfs)
        return on_own_cores(lambda each: self.decode(each.utt, score(each.features)), list(utterances))
