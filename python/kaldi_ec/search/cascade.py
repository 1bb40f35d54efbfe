"""Finds the words behind recognised phones, by searching (phone lattice) ∘ C ∘ L ∘ G composed on the fly.

C is the edit transducer of the speaker's errors, and not Kaldi's context transducer.
"""

import threading
from dataclasses import dataclass

import numpy as np

from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.lattice import Lattice, empty_lattice, make_lattice
from kaldi_ec.search import cascade_kernel as core
from kaldi_ec.search.determinize import determinize_payloads
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.phone_lattice import PhoneLattice
from kaldi_ec.search.word_tree import WordTree

BEAM = 9.5
MAX_ACTIVE = 7000
MAX_TOKENS = 1 << 25  # a gigabyte
_RETRIES = 5  # each widens the beam by half, when no path reached the end of the grammar


@dataclass(frozen=True)
class Search:
    """The weights and beams of a search.

    A path costs G + pronunciations + ``scale`` * (C + phone lattice) + ``penalty`` for each word.
    """

    scale: float = 1.0
    penalty: float = 0.0
    beam: float = BEAM
    max_active: int = MAX_ACTIVE

    def best(
        self, recognised: PhoneLattice, edits: EditTransducer, tree: WordTree
    ) -> tuple[list[int], float]:
        """The best words and their cost; no words and an infinite cost if there is no path."""
        tokens, ends = self._run(recognised, edits, tree, -1.0)
        if not len(ends):
            return [], np.inf
        totals = tokens["cost"][ends["src"]] + ends["cost"]
        at = ends["src"][totals.argmin()]
        exits = []
        exit_of = tokens["exit"]
        back = tokens["back"]
        while at >= 0:
            exits.append(exit_of[at])
            at = back[at]
        return [word for word in tree.exits["word"][exits[::-1]].tolist() if word], float(totals.min())

    def lattice(
        self, recognised: PhoneLattice, edits: EditTransducer, tree: WordTree, lattice_beam: float
    ) -> Lattice:
        """A determinized word lattice.

        ``graph`` holds the costs of G, the pronunciations and the penalty, and ``acoustic`` the
        unscaled costs of C and the phone lattice. ``tids`` are the arcs of G that an arc spans.
        """
        tokens, links = self._run(recognised, edits, tree, lattice_beam)
        links = links[core.surviving_links(tokens, links, float(lattice_beam))]
        if not len(links):
            return empty_lattice()
        is_inner = links["dst"] >= 0
        taken = tree.exits.take(links["exit"])
        word = np.where(is_inner, taken["word"], 0)
        graph = np.where(is_inner, taken["total"] + np.where(word != 0, self.penalty, 0.0), links["cost"])
        ends = np.concatenate([links["src"] + 1, np.where(is_inner, links["dst"], len(tokens)) + 1])
        states, ends = np.unique(ends, return_inverse=True)
        arcs = (np.arange(len(links) + 1), np.where(is_inner, taken["arc"], -1))
        src, dst = np.split(ends, 2)
        raw = make_lattice(src, dst, word, graph, (links["cost"] - graph) / self.scale, len(states) - 1, arcs)
        return determinize_payloads(raw, raw.tids, 1.0 / self.scale, lattice_beam)

    def _run(
        self, recognised: PhoneLattice, edits: EditTransducer, tree: WordTree, link_beam: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Searches, with wider beams until a path reaches the end. Returns the tokens and the links.

        A negative ``link_beam`` keeps only the links into the end. The tokens and links are valid until
        this thread's next search. There are none if there is no path.
        """
        beam = float(self.beam)
        retries = _RETRIES
        max_active = self.max_active
        if len(edits.arcs) and max_active < MAX_ACTIVE:  # with states in C, a node holds several tokens
            max_active = min(6 * max_active, MAX_ACTIVE)
        while True:
            status, size, num_links = core.search(
                recognised.tables,
                edits.tables,
                tree.tables,
                float(self.scale),
                float(self.penalty),
                beam,
                max_active << (_RETRIES - retries),
                float(link_beam),
                _workspace.tokens,
                _workspace.links,
                _workspace.stack,
                _workspace.slots(tree.size),
                core.scratch_for(recognised.lattice.num_states),
            )
            if status == core.NEGATIVE_CYCLE:
                raise KaldiEcError("G.fst has a cycle of negative cost. Check the language model's weights.")
            if status == core.NEEDS_ROOM:
                _workspace.grow()
            elif num_links and _workspace.links["dst"][num_links - 1] < 0:
                return _workspace.tokens[:size], _workspace.links[:num_links]
            elif retries and beam < np.inf:
                beam = 1.5 * beam
                retries -= 1
            else:
                return _workspace.tokens[:0], _workspace.links[:0]


class _Workspace(threading.local):
    """Each thread's working memory, kept between searches."""

    def __init__(self) -> None:
        self._allocate(1 << 18)
        self.slot = np.zeros(0, np.uint32)

    def _allocate(self, size: int) -> None:
        self.tokens = np.empty(size, core.TOKEN)
        self.links = np.empty(size, core.LINK)
        self.stack = np.empty(size, np.int32)

    def grow(self) -> None:
        if len(self.tokens) >= MAX_TOKENS:
            raise KaldiEcError(
                f"An utterance needs over {MAX_TOKENS} search tokens. Lower --beam, or split long recordings."
            )
        self._allocate(2 * len(self.tokens))

    def slots(self, nodes: int) -> np.ndarray:
        if len(self.slot) < nodes:
            self.slot = np.zeros(nodes, np.uint32)
        return self.slot


_workspace = _Workspace()
