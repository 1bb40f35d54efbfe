"""Recognition: a graph searched with an acoustic model."""

import copy
from collections.abc import Callable

import numpy as np

from kaldi_ec.am.protocol import AcousticModel
from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.search.determinize import determinize
from kaldi_ec.search.viterbi import Beams, TooLongError, Viterbi


def too_long(utt: str) -> KaldiEcError:
    return KaldiEcError(f"{utt} is too long to search at these beams. Cut it up in a segments file.")


class Decoder:
    """Only the pdfs that the graph uses are scored."""

    def __init__(self, graph: Fst, model: AcousticModel) -> None:
        pdf = model.transitions.pdf
        tids = np.flatnonzero(np.bincount(graph.arcs["ilabel"])[1:]) + 1
        self._graph, self._pdfs = graph, np.unique(pdf[tids])
        self._scorer = model.scorer(self._pdfs)
        self._column = self._scorer.column[pdf]
        self._viterbi = Viterbi(graph, self._column)

    def with_model(self, model: AcousticModel) -> "Decoder":
        """For another model with the same transitions. It is quick to make."""
        other = copy.copy(self)
        other._scorer = model.scorer(self._pdfs)
        other._column = other._scorer.column[model.transitions.pdf]
        if not np.array_equal(other._column, self._column):
            other._viterbi = Viterbi(self._graph, other._column)
        return other

    def search(
        self, utt: str, features: np.ndarray, beams: Beams, part: Fst | None = None
    ) -> tuple[Lattice, bool]:
        """The lattice of states of the graph, or of a ``part`` of it, and whether it reached the end."""
        viterbi = self._viterbi if part is None else Viterbi(part, self._column)
        try:
            return viterbi.search(self._scorer.columns(features), beams)
        except TooLongError:
            raise too_long(utt) from None

    def decode(self, utt: str, features: np.ndarray, beams: Beams) -> tuple[Lattice, bool]:
        """The same with one path for each word sequence, as Kaldi's decoders write it."""
        lattice, complete = self.search(utt, features, beams)
        return determinize(lattice, 1 / beams.acwt, beams.lattice_beam), complete

    def at_beams(self, utt: str, features: np.ndarray) -> Callable[[Beams], Lattice]:
        """``decode`` of one utterance, for a caller that tries several beams."""
        return lambda beams: self.decode(utt, features, beams)[0]

    def lattices(self, beams: Beams) -> Callable[[str, np.ndarray], Lattice]:
        """``decode`` at these beams, for a caller that takes partial results too."""
        return lambda utt, features: self.decode(utt, features, beams)[0]
