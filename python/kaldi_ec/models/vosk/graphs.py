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
from kaldi_ec.graph.grafting import Graft, grafted
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.graph.new_words import with_new_words
from kaldi_ec.models.user_words import UserWord
from kaldi_ec.models.vosk.folder import COPY_AGAIN, VoskDir
from kaldi_ec.search.composition import Composition


class VoskGraphs(NamedTuple):
    path: Path  # of ``phones_to_words``
    phones_to_words: Fst  # HCLG, or HCL with the labels that ``grammar`` reads
    grammar: Fst | None  # None with an HCLG
    words: dict[int, str]

    @staticmethod
    def of(source: VoskDir) -> "VoskGraphs":
        if path := source.find("graph/HCLG.fst"):
            graph, stored = read_vosk_fst(path)
            return VoskGraphs(path, graph, None, source.words(stored))
        graph = read_vosk_fst(path := source.file("graph/HCLr.fst"))[0]
        grammar, stored = read_vosk_fst(source.file("graph/Gr.fst"))
        return VoskGraphs(path, graph, grammar, source.words(stored))

    @property
    def back_off(self) -> int:
        """The id of ``#0``, which the table may lack."""
        return next((index for index, word in self.words.items() if word == "#0"), max(self.words) + 1)

    def check(self, source: VoskDir, model: TransitionModel) -> None:
        """Labels above the model's are disambiguation symbols."""
        labels, listed = self.phones_to_words.arcs["ilabel"], source.find("graph/disambig_tid.int")
        allowed = {field for _, row in read_rows(listed) for field in row} if listed else set()
        if not allowed.issuperset(map(str, np.unique(labels[labels > model.num_ids]).tolist())):
            raise bad_file(self.path, "does not fit the model: it has other transition-ids", COPY_AGAIN)
        written = (self.grammar or self.phones_to_words).arcs["olabel"]
        if not np.isin(written, [0, *self.words]).all():
            raise bad_file(self.path.parent, "its graph has words that its list of words lacks", COPY_AGAIN)

    def with_words(self, source: VoskDir, lang: Lang, hmms: Hmms, own: Sequence[UserWord]) -> "VoskGraphs":
        """``lang`` was imported from ``source``, and has been given the words ``own``."""
        if not own or (grammar := self.grammar) is None:
            return self
        ids, labels = [lang.word_ids[each.word] for each in own], grammar.arcs
        reads = dict(
            zip(*(labels[side][np.isin(labels["olabel"], ids)].tolist() for side in ("olabel", "ilabel")))
        )
        top = int(max(labels["ilabel"].max(), self.phones_to_words.arcs["olabel"].max(), *lang.words))
        added = dict(enumerate(sorted(set(ids) - reads.keys()), top + 1))
        grammar = with_new_words(grammar, list(added), (0, self.back_off))
        for label, word in added.items():
            grammar.arcs["olabel"][grammar.arcs["ilabel"] == label], reads[word] = word, label
        paths = [Graft(reads[word], tuple(each.phones)) for word, each in zip(ids, own)]
        graph = grafted(self.phones_to_words, hmms, source.boundaries(), paths)
        return self._replace(phones_to_words=graph, grammar=grammar)

    def composition(self) -> Composition | None:
        """None if the grammar is no back-off n-gram."""
        if (grammar := self.grammar) is None:
            return Composition.whole(self.phones_to_words)
        if (backs_off := grammar.arcs["olabel"] == self.back_off).any():
            grammar = replace(grammar, arcs=grammar.arcs.copy())
            grammar.arcs["olabel"][backs_off] = 0
        try:
            return Composition.of(self.phones_to_words, grammar)
        except ValueError:
            return None
