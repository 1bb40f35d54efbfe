"""An acoustic model and an HCLG together: features in, a lattice out, as in gmm-latgen-faster."""

import copy
from collections.abc import Callable

import numpy as np

from kaldi_ec.am.protocol import AcousticModel
from kaldi_ec.decoder.graph_decoder import GraphDecoder, word_lattice
from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.search.viterbi import Beams, TooLongError


def too_long(utt: str) -> KaldiEcError:
    return KaldiEcError(f"{utt} is too long to search at these beams. Cut it up in a segments file.")


def used_pdfs(graph: Fst, transitions: TransitionModel) -> np.ndarray:
    """The pdfs on the arcs of a graph. No others need to be scored."""
    tids = np.flatnonzero(np.bincount(graph.arcs["ilabel"])[1:]) + 1
    return np.unique(transitions.pdf[tids])


class Decoder:
    """``utt`` in its methods names the utterance in errors."""

    def __init__(self, graph: Fst, model: AcousticModel) -> None:
        self._pdfs = used_pdfs(graph, model.transitions)
        self._scorer = model.scorer(self._pdfs)
        self._decoder = GraphDecoder(graph, self._scorer.column[model.transitions.pdf])

    def with_model(self, model: AcousticModel) -> "Decoder":
        """For another model with the same transitions. It is quick to make."""
        other = copy.copy(self)
        other._scorer = model.scorer(self._pdfs)
        column = other._scorer.column[model.transitions.pdf]
        if not np.array_equal(column, self._decoder.column):
            other._decoder = GraphDecoder(self._decoder.graph, column)
        return other

    def search(self, utt: str, features: np.ndarray, beams: Beams) -> tuple[Lattice, bool]:
        """The lattice of the graph's states, and whether the search reached a final state."""
        try:
            return self._decoder.search(self._scorer.columns(features), beams)
        except TooLongError:
            raise too_long(utt) from None

    def decode(self, utt: str, features: np.ndarray, beams: Beams) -> tuple[Lattice, bool]:
        """The word lattice, and whether the search reached a final state."""
        states, is_complete = self.search(utt, features, beams)
        return word_lattice(states, beams), is_complete

    def at_beams(self, utt: str, features: np.ndarray) -> Callable[[Beams], Lattice]:
        """``decode`` of one utterance, for a caller that tries several beams."""
        return lambda beams: self.decode(utt, features, beams)[0]

    def lattices(self, beams: Beams) -> Callable[[str, np.ndarray], Lattice]:
        """``decode`` at these beams, for a caller that takes partial results too."""
        return lambda utt, features: self.decode(utt, features, beams)[0]
