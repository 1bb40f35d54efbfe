"""The phones of a lang dir, as the error models of a profile know them, and the graphs made for them."""

from collections import Counter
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
from kaldi_ec.formats.lang_dir import Lang, Pronunciation, likeliest
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.graph.hclg import compile_hclg, compile_lg
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.graph.lexicon_fst import (
    LexiconSkeleton,
    WordPath,
    disambiguated_lexicon,
    split_lexicon_fst,
    with_pronunciations,
)
from kaldi_ec.graph.phone_bigram import CHAIN_BIGRAM_SCALE, phone_bigram
from kaldi_ec.heldout.coverage import grammar_shares
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.phone_lattice import PhoneLattice
from kaldi_ec.search.viterbi import Beams

PHONE_BEAMS = Beams(beam=8.0, lattice_beam=3.5, max_active=1000)
# Correction starts when an utterance has ended, so someone is waiting for it. These keep it to some
# hundredths of a second, and change one word in forty against far wider limits.
_HEARD_BEAM, _HEARD_STATES, _CORRECTION_TOKENS = 3.0, 1000, 250
_SENTENCE, _MOST_SENTENCES = 5, 2000  # words, and sentences, of the text that the phone bigram is made from


class PhoneSet:
    def __init__(self, lang: Lang, hmms: Hmms) -> None:
        self._lang, self._hmms, self.vocabulary = lang, hmms, Vocabulary(lang)
        self._realigner: Realigner | None = None
        names = lang.bases
        heard = set(self.vocabulary.phones) - {names.get(lang.optional_silence or 0)}
        self.inventory = Inventory(self.vocabulary.phones, heard, self.vocabulary.units)
        self._labels = np.zeros(max(lang.phones) + 1, np.int32)
        self._labels[list(names)] = [1 + self.inventory.heard_ids.get(name, -1) for name in names.values()]

    @cached_property
    def finder(self) -> WordFinder:
        return WordFinder(self._lang, self.vocabulary, self.inventory, first_pass_tokens=_CORRECTION_TOKENS)

    @cached_property
    def _lexicon(self) -> tuple[LexiconSkeleton, list[WordPath]]:
        return split_lexicon_fst(self._lang)

    def realigner(self, model: AcousticModel, features: Callable[[str], np.ndarray]) -> Realigner:
        self._realigner = self._realigner or Realigner(
            self._lang, self.inventory, self._hmms, model, features
        )
        return self._realigner.using(model, features)

    def phone_graph(self) -> Fst | None:
        """Its bigram comes from the grammar's words: one from the transcripts would flatter them.

        The commonest form of each phone stands for its positions and stresses, which keeps the graph small.
        """
        lang, shares, names = self._lang, grammar_shares(self._lang), self._lang.bases
        if not shares.any():
            return None
        uses = Counter(phone for each in lang.pronunciations for phone in each.phones)
        usual = {names[phone]: phone for phone, _ in reversed(uses.most_common())}
        spelled = {
            word: [usual[names[phone]] for phone in each.phones]
            for word, each in likeliest(lang.pronunciations).items()
        }
        pause = [lang.optional_silence] if lang.optional_silence else []
        size = (min(int(np.count_nonzero(shares)), _MOST_SENTENCES), _SENTENCE)
        text = np.random.default_rng(0).choice(len(shares), size, p=shares).tolist()
        strings = ([*pause, *(phone for word in line for phone in spelled[word]), *pause] for line in text)
        bigram = phone_bigram(
            strings, lang, set(usual.values()), CHAIN_BIGRAM_SCALE if self._hmms.is_chain else 1.0
        )
        return bigram and compile_hclg(bigram, (), self._hmms)

    def heard(self, phones: Lattice) -> PhoneLattice | None:
        """``phones`` is a lattice of states of the ``phone_graph``.

        Determinized with its alignments, it would grow far larger than it does here without them.
        """
        if not len(phones):
            return None
        return to_phone_lattice(
            likely_paths(phones, beam=_HEARD_BEAM), self._labels, _HEARD_BEAM, _HEARD_STATES
        )

    def variants(self, edits: EditTransducer) -> list[Pronunciation]:
        found = Variants(self._lang, self._lexicon[1], self.inventory).for_growth(edits, GROWTH)
        return [Pronunciation(*variant.path(COST_SCALE)[:3]) for variant in found]

    def graph(self, variants: Sequence[Pronunciation]) -> Fst:
        """The HCLG with the variants."""
        lexicon, disambig = disambiguated_lexicon(*with_pronunciations(*self._lexicon, variants), self._lang)
        return compile_hclg(compile_lg(lexicon, self._lang.grammar), disambig, self._hmms)

    def graph_of(self, grammar: Fst, variants: Sequence[Pronunciation]) -> Fst:
        """The same for a small grammar of other sentences."""
        words = set(grammar.arcs["olabel"].tolist())
        frame, paths = with_pronunciations(*self._lexicon, [each for each in variants if each.word in words])
        lexicon, disambig = disambiguated_lexicon(
            frame, [path for path in paths if path.word in words], self._lang
        )
        return compile_hclg(compile_lg(lexicon, grammar), disambig, self._hmms)
