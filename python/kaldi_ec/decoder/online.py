"""Recognition with the online search: of a stream, or through a graph that is composed on the fly."""

import numpy as np

from kaldi_ec.am.protocol import Scorer
from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.search.composition import Composition
from kaldi_ec.search.determinize import determinize
from kaldi_ec.search.online import OnlineSearch, SearchSpace
from kaldi_ec.search.viterbi import Beams


class OnlineDecoder:
    """Threads may share it. Scores have a column for each pdf."""

    def __init__(self, graph: Fst | Composition, transitions: TransitionModel) -> None:
        composed = graph if isinstance(graph, Composition) else Composition.whole(graph)
        self._space = SearchSpace(composed, np.maximum(transitions.pdf, 0))

    def begin(self, beams: Beams) -> OnlineSearch:
        return OnlineSearch(self._space, beams)

    def decode(self, scores: np.ndarray, beams: Beams) -> Lattice:
        (search := self.begin(beams)).advance(scores)
        return word_lattice(search, beams)


def word_lattice(search: OnlineSearch, beams: Beams) -> Lattice:
    """Ends a search, with one path for each word sequence."""
    try:
        return determinize(search.finish()[0], 1 / beams.acwt, beams.lattice_beam)
    except ValueError:
        raise KaldiEcError("The decoding graph has a cycle of epsilons. Make it again.") from None


def by_pdf(scorer: Scorer, features: np.ndarray) -> np.ndarray:
    """``scorer`` is for all pdfs."""
    return scorer.columns(features).take(scorer.column, axis=1)
