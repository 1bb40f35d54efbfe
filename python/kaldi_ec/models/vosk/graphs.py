"""The graphs of a Vosk model, as they are stored and as a search composes them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.text import read_rows
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.formats.vosk_fst import read_vosk_fst
from kaldi_ec.graph.grafting import Graft, grafted, word_boundaries
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.graph.new_words import with_new_words
from kaldi_ec.models.user_words import UserWord
from kaldi_ec.models.vosk.folder import COPY_AGAIN, VoskDir
from kaldi_ec.search.composition import Composition


class VoskGraphs(NamedTuple):
    """A Vosk model's ``HCLG.fst``, or its lookahead pair ``HCLr.fst`` and ``Gr.fst``.

    The pair is relabelled: HCLr's output labels are Gr's input labels, and only Gr's outputs are word ids.
    """

    path: Path  # the file of ``phones_to_words``
    phones_to_words: Fst  # HCLG or HCLr
    grammar: Fst | None  # Gr; None with an HCLG
    words: dict[int, str]

    @staticmethod
    def of(source: VoskDir) -> "VoskGraphs":
        if path := source.find("graph/HCLG.fst"):
            graph, symbols = read_vosk_fst(path)
            return VoskGraphs(path, graph, None, source.words(symbols))
        path = source.file("graph/HCLr.fst")
        graph, _ = read_vosk_fst(path)
        grammar, symbols = read_vosk_fst(source.file("graph/Gr.fst"))
        return VoskGraphs(path, graph, grammar, source.words(symbols))

    @property
    def back_off(self) -> int:
        """The word id of ``#0``, or the first free id if the table lacks it."""
        return next((index for index, word in self.words.items() if word == "#0"), max(self.words) + 1)

    def check(self, source: VoskDir, model: TransitionModel) -> None:
        """Check that input labels are transition-ids or listed disambiguation symbols, and outputs words."""
        listed = source.find("graph/disambig_tid.int")
        disambig = {field for _, row in read_rows(listed) for field in row} if listed else set()
        ilabels = self.phones_to_words.arcs["ilabel"]
        if not disambig.issuperset(map(str, np.unique(ilabels[ilabels > model.num_ids]).tolist())):
            raise bad_file(self.path, "does not fit the model: it has other transition-ids", COPY_AGAIN)
        olabels = (self.grammar or self.phones_to_words).arcs["olabel"]
        if not np.isin(olabels, [0, *self.words]).all():
            raise bad_file(self.path.parent, "its graph has words that its list of words lacks", COPY_AGAIN)

    def with_words(self, lang: Lang, hmms: Hmms, words: Sequence[UserWord]) -> "VoskGraphs":
        """Add the user's pronunciations to HCLr, and any new words to Gr. An HCLG is left as it is.

        ``lang`` was imported from this model, and already has the ``words``.
        """
        if not words or self.grammar is None:
            return self
        ids = [lang.word_ids[each.word] for each in words]
        arcs = self.grammar.arcs
        known = arcs[np.isin(arcs["olabel"], ids)]
        label_of = dict(zip(known["olabel"].tolist(), known["ilabel"].tolist()))
        max_label = int(max(arcs["ilabel"].max(), self.phones_to_words.arcs["olabel"].max(), *lang.words))
        added = dict(enumerate(sorted(set(ids) - label_of.keys()), max_label + 1))
        grammar = with_new_words(self.grammar, list(added), (0, self.back_off))
        for label, word in added.items():
            grammar.arcs["olabel"][grammar.arcs["ilabel"] == label] = word
            label_of[word] = label
        grafts = [Graft(label_of[word], tuple(each.phones)) for word, each in zip(ids, words)]
        graph = grafted(self.phones_to_words, hmms, word_boundaries(lang), grafts)
        return self._replace(phones_to_words=graph, grammar=grammar)

    def composition(self) -> Composition | None:
        """The graph to search, composed on the fly. None if the grammar is not a back-off n-gram."""
        grammar = self.grammar
        if grammar is None:
            return Composition.whole(self.phones_to_words)
        is_back_off = grammar.arcs["olabel"] == self.back_off
        if is_back_off.any():
            grammar = replace(grammar, arcs=grammar.arcs.copy())
            grammar.arcs["olabel"][is_back_off] = 0
        try:
            return Composition.of(self.phones_to_words, grammar)
        except ValueError:
            return None
