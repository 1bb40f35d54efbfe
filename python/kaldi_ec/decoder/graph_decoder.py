"""The decoder: scores in, a lattice out, through a whole graph or one that is composed on the fly."""

from functools import cached_property

import numpy as np

from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.search.composition import Composition
from kaldi_ec.search.determinize import determinize
from kaldi_ec.search.online import OnlineSearch, SearchSpace
from kaldi_ec.search.viterbi import Beams, Viterbi

Graph = Fst | Composition


class GraphDecoder:
    """Searches one graph. Threads may share it. Its searches raise ``TooLongError`` if memory runs out.

    Scores have a row of log-likelihoods for each frame. ``column`` says where each transition-id's stands
    in a row, and is the transition model's ``pdf`` if there is a column for each pdf.
    """

    def __init__(self, graph: Graph, column: np.ndarray) -> None:
        self.graph = graph
        self.column = np.maximum(column, 0)

    @cached_property
    def _viterbi(self) -> Viterbi | None:
        """Quicker than the online search, but only for a whole graph and a whole utterance."""
        return Viterbi(self.graph, self.column) if isinstance(self.graph, Fst) else None

    @cached_property
    def _space(self) -> SearchSpace:
        graph = Composition.whole(self.graph) if isinstance(self.graph, Fst) else self.graph
        return SearchSpace(graph, self.column)

    def search(self, scores: np.ndarray, beams: Beams) -> tuple[Lattice, bool]:
        """The lattice of the graph's states, and whether the search reached a final state."""
        if self._viterbi:
            return self._viterbi.search(scores, beams)
        search = self.begin(beams)
        search.advance(scores)
        return finish(search)

    def decode(self, scores: np.ndarray, beams: Beams) -> Lattice:
        """The word lattice of an utterance."""
        return word_lattice(self.search(scores, beams)[0], beams)

    def begin(self, beams: Beams) -> OnlineSearch:
        """Starts a search of speech that is still arriving. ``finish`` ends it."""
        return OnlineSearch(self._space, beams)


def finish(search: OnlineSearch) -> tuple[Lattice, bool]:
    """Ends an online search, with the result of ``GraphDecoder.search``."""
    try:
        return search.finish()
    except ValueError:
        raise KaldiEcError("The decoding graph has a cycle of epsilons. Make it again.") from None


def word_lattice(states: Lattice, beams: Beams) -> Lattice:
    """A lattice of states with one path for each word sequence, as Kaldi's decoders write it."""
    return determinize(states, 1 / beams.acwt, beams.lattice_beam)
