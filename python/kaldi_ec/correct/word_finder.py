"""Decodes recognised phones into words through the error model C, with the grammar or a word lattice."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from kaldi_ec.confusion.inventory import Inventory, Vocabulary
from kaldi_ec.confusion.settings import Weights
from kaldi_ec.correct.hypotheses import Hypotheses, NBest
from kaldi_ec.errors import bad_file
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice, ragged_sums
from kaldi_ec.search.cascade import BEAM, MAX_ACTIVE, Search
from kaldi_ec.search.determinize import with_alignments
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.phone_lattice import PhoneLattice
from kaldi_ec.search.word_tree import WordTree, grammar_tree, lattice_tree

LATTICE_BEAM = 6.0
# A first-pass lattice is small, so its search can afford to keep nearly all of it.
_FIRST_PASS_EXTRA_BEAM = 7.5
_FIRST_PASS_EXTRA_LATTICE_BEAM = 4.0


class WordFinder:
    """Searches C ∘ L ∘ G for one lang dir. ``first_pass_tokens`` is max-active with a lattice as G."""

    def __init__(
        self,
        lang: Lang,
        vocabulary: Vocabulary,
        inventory: Inventory,
        beam: float = BEAM,
        lattice_beam: float = LATTICE_BEAM,
        first_pass_tokens: int = MAX_ACTIVE,
    ) -> None:
        self.lang = lang
        self.vocabulary = vocabulary
        self.inventory = inventory
        self.beam = beam
        self.lattice_beam = lattice_beam
        self.first_pass_tokens = first_pass_tokens
        self.spellings = vocabulary.spellings(inventory)

    @cached_property
    def tree(self) -> WordTree:
        """L ∘ G, as prefix trees of pronunciations."""
        tree = grammar_tree(self.spellings, self.lang.grammar)
        self.lang.release()
        if not tree.exits["word"].any():
            raise bad_file(self.lang.path / "G.fst", "has no word of L.fst", "Make the lang dir again")
        return tree

    @cached_property
    def word_phones(self) -> np.ndarray:
        """A [word, phone] table of how often the phone is in the word's first pronunciation."""
        first = self.vocabulary.likeliest
        rows = np.repeat(first.words, first.lengths)
        columns = np.array([self.inventory.phone_ids[phone] for phone in self.vocabulary.phones])[
            first.phones
        ]
        table = np.zeros((self.vocabulary.num_words, len(self.inventory.phones)), np.uint8)
        np.add.at(table, (rows, columns), 1)
        return table

    def word_costs(self, weights: Weights) -> np.ndarray:
        """Each word's insertion penalty, plus the penalties of its phones."""
        costs = np.full(self.vocabulary.num_words, float(weights.word_penalty))
        if weights.phone_penalties:
            penalties = [weights.phone_penalties.get(phone, 0.0) for phone in self.inventory.phones]
            costs += np.einsum("wp,p->w", self.word_phones, penalties)
        costs[0] = 0.0
        return costs

    def search(self, weights: Weights) -> Search:
        """The search through the grammar. Max-active grows with its size, and with a widened beam."""
        max_active = np.clip(self.tree.size / 70, 1200, MAX_ACTIVE) * 2.0 ** np.clip(self.beam - BEAM, 0, 10)
        return Search(weights.scale, weights.word_penalty, self.beam, int(max_active))

    def alone(self, phones: PhoneLattice, edits: EditTransducer, weights: Weights) -> Hypotheses | None:
        """Decode the phones with the grammar, without the first pass. None if no sentence can be reached."""
        found = self.search(weights).lattice(phones, edits, self.tree, self.lattice_beam)
        if not len(found):
            return None
        graph = found.graph - weights.word_penalty * (found.label > 0)
        unaligned = replace(
            found,
            graph=graph,
            acoustic=np.zeros_like(graph),
            tid_first=np.zeros_like(found.tid_first),
            tids=found.tids[:0],
        )
        return Hypotheses(unaligned, found.acoustic, from_first_pass=False)

    def phone_nbest(
        self, phones: PhoneLattice | None, edits: EditTransducer, weights: Weights
    ) -> NBest | None:
        """The best hypotheses without the first pass. They err differently, which makes their vote useful."""
        found = None if phones is None else self.alone(phones, edits, weights)
        return found.phone_nbest(weights) if found else None

    def combined(
        self, phones: PhoneLattice | None, edits: EditTransducer, first_pass: Lattice, weights: Weights
    ) -> Hypotheses:
        """Rescore the first pass's lattice with C. Its paths keep their alignments and their own costs."""
        if phones is not None and weights.scale:
            tree = lattice_tree(
                self.spellings, first_pass, first_pass.costs(weights.lm_weight, weights.word_penalty)
            )
            search = Search(weights.scale, 0.0, self.beam + _FIRST_PASS_EXTRA_BEAM, self.first_pass_tokens)
            found = search.lattice(phones, edits, tree, self.lattice_beam + _FIRST_PASS_EXTRA_LATTICE_BEAM)
            if len(found):
                costs = (first_pass.graph, first_pass.acoustic)
                own = found.with_costs(*(ragged_sums(found.tid_first, cost[found.tids]) for cost in costs))
                return Hypotheses(with_alignments(own, first_pass), found.acoustic, from_first_pass=True)
        return Hypotheses(first_pass, np.zeros(len(first_pass)), from_first_pass=True)
