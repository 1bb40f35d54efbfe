"""The phones of a lang dir as the error models know them: phone decodes, and pronunciation variants."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from kaldi_ec.am.protocol import AcousticModel
from kaldi_ec.confusion.inventory import Inventory, Vocabulary
from kaldi_ec.confusion.phone_lattices import likely_paths, to_phone_lattice
from kaldi_ec.correct.training.realignment import Realigner
from kaldi_ec.correct.variants import COST_SCALE, GROWTH, Variants
from kaldi_ec.correct.word_finder import WordFinder
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Pronunciation, likeliest
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.graph.hclg import compile_hclg
from kaldi_ec.graph.phone_bigram import CHAIN_BIGRAM_SCALE, phone_bigram
from kaldi_ec.heldout.coverage import grammar_shares
from kaldi_ec.profile.graphs import ComposedGraphs, Graphs
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.phone_lattice import PhoneLattice
from kaldi_ec.search.viterbi import Beams

PHONE_BEAMS = Beams(beam=8.0, lattice_beam=3.5, max_active=1000)
# Correction starts when an utterance has ended, so someone is waiting for it. These three limits keep it to
# some hundredths of a second, and change one word in forty against far wider ones.
_LATTICE_BEAM = 3.0
_LATTICE_STATES = 1000
_CORRECTION_TOKENS = 250
_BIGRAM_TEXT = (2000, 5)  # the most sentences that the phone bigram is made from, and the words of each
# Of a large grammar, only the commonest words get variants. Ten times as many would slow the search tenfold.
_VARIED_WORDS = 3000
_MOST_VARIANTS = 2500


class PhoneSet:
    def __init__(self, graphs: Graphs) -> None:
        self._graphs = graphs
        self._lang = lang = graphs.lang
        self.vocabulary = Vocabulary(lang)
        spoken = set(self.vocabulary.phones) - {lang.bases.get(lang.optional_silence or 0)}
        self.inventory = Inventory(self.vocabulary.phones, spoken, self.vocabulary.units)
        # Each phone's label in a phone lattice; 0 for the optional silence.
        self._labels = np.zeros(max(lang.phones) + 1, np.int32)
        for phone, name in lang.bases.items():
            self._labels[phone] = 1 + self.inventory.recognised_ids.get(name, -1)

    @cached_property
    def finder(self) -> WordFinder:
        return WordFinder(self._lang, self.vocabulary, self.inventory, first_pass_tokens=_CORRECTION_TOKENS)

    @cached_property
    def proposer(self) -> Variants:
        return Variants(self._lang, self._graphs.lexicon_by_word[1], self.inventory)

    def spelled(self, words: Sequence[int]) -> list[str]:
        """The phones of the words' first pronunciations. A word outside the lexicon has none."""
        first = self.vocabulary.first_pronunciations
        return [phone for word in words for phone in first.get(word, ())]

    def load(self, with_variants: bool) -> None:
        """Makes what is slow to make, so that forked jobs need not each do it."""
        for name in ("finder", "proposer") if with_variants else ("finder",):
            getattr(self, name)

    def realigner(self, model: AcousticModel, features: Callable[[str], np.ndarray]) -> Realigner:
        lexicon = self._graphs.lexicon_by_word[0], self.proposer
        return Realigner(self._lang, self.inventory, self._graphs.hmms, model, features, lexicon=lexicon)

    def phone_graph(self) -> Fst | None:
        """The graph of a phone decode. None if the grammar has no words.

        Its bigram comes from the grammar's words: one from the transcripts would flatter them. The commonest
        form of each phone stands for its positions and stresses, which keeps the graph small.
        """
        lang = self._lang
        hmms = self._graphs.hmms
        shares = grammar_shares(lang)
        if not shares.any():
            return None
        usual = lang.lexicon_table.commonest_forms(lang.bases)
        pause = [lang.optional_silence] if lang.optional_silence else []
        size = (min(int(np.count_nonzero(shares)), _BIGRAM_TEXT[0]), _BIGRAM_TEXT[1])
        sentences = np.random.default_rng(0).choice(len(shares), size, p=shares)
        pronunciations = likeliest(lang.lexicon_table.rows_of(sentences.ravel().tolist()))
        strings = (
            [*pause, *(usual[lang.bases[p]] for word in line for p in pronunciations[word].phones), *pause]
            for line in sentences.tolist()
        )
        bigram = phone_bigram(
            strings, lang, set(usual.values()), CHAIN_BIGRAM_SCALE if hmms.is_chain else 1.0
        )
        return bigram and compile_hclg(bigram, (), hmms)

    def phone_lattice(self, states: Lattice) -> PhoneLattice | None:
        """From a lattice of states of the ``phone_graph``.

        Determinized with its alignments, it would grow far larger than it does here without them.
        """
        if not len(states):
            return None
        likely = likely_paths(states, beam=_LATTICE_BEAM)
        return to_phone_lattice(likely, self._labels, _LATTICE_BEAM, _LATTICE_STATES)

    def variants(self, edits: EditTransducer) -> list[Pronunciation]:
        """The pronunciations that an error model makes likeliest, with their costs in L."""
        if isinstance(self._graphs, ComposedGraphs):
            found = self.proposer.for_growth(edits, GROWTH, _VARIED_WORDS)[:_MOST_VARIANTS]
        else:
            found = self.proposer.for_growth(edits, GROWTH)
        return [Pronunciation(*variant.path(COST_SCALE)[:3]) for variant in found]
