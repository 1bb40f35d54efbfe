"""Looks up some words of a recogniser. Reading all of a large lexicon would take ten times as long."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix  # the csgraph of scipy 1.11 misreads a csr_array
from scipy.sparse.csgraph import breadth_first_order

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang, Pronunciation
from kaldi_ec.formats.marks import PhoneMarks
from kaldi_ec.formats.spelling import Speller
from kaldi_ec.formats.transitions import read_transition_model
from kaldi_ec.graph.optimize import GraphError
from kaldi_ec.graph.recovery import recover_lexicon
from kaldi_ec.graph.word_edges import one_word_lexicon
from kaldi_ec.graph.word_use import word_use
from kaldi_ec.models.vosk.folder import COPY_AGAIN, VoskDir
from kaldi_ec.models.vosk.graphs import VoskGraphs
from kaldi_ec.models.vosk.phones import VoskPhones

Phones = tuple[str, ...]


class WordLookup(ABC):
    """``words`` are the recogniser's by id, and ``bases`` names the base phone of each phone of speech."""

    def __init__(self, words: Mapping[int, str], bases: Mapping[int, str]) -> None:
        self._words = {index: word for index, word in words.items() if index and word != "#0"}
        self._bases = bases
        self.word_ids = {word: index for index, word in self._words.items()}
        self.speller = Speller(self.word_ids)

    @abstractmethod
    def _grammar(self) -> Fst | None:
        """A graph whose outputs are word ids, with the LM's costs."""

    @abstractmethod
    def _entries(self, words: Collection[int]) -> Iterable[Pronunciation]:
        """The pronunciations of these words, and perhaps of others."""

    @cached_property
    def shares(self) -> dict[str, float]:
        """Each word's share of running text by the grammar, the commonest first. Empty with no grammar."""
        if (grammar := self._grammar()) is None:
            return {}
        share = word_use(grammar, max(self._words, default=0) + 1).share
        order = np.argsort(-share, kind="stable")[: np.count_nonzero(share)]
        pairs = zip(order.tolist(), share[order].tolist())
        return {self._words[index]: own for index, own in pairs if index in self._words}

    def pronunciations(self, words: Iterable[str]) -> dict[str, list[Phones]]:
        """In base phones, the likeliest first. Unknown words, silences and noises are left out."""
        wanted = {self.word_ids[word] for word in words if word in self.word_ids}
        found: dict[str, list[Phones]] = {}
        for word, phones, _ in sorted(self._entries(wanted) if wanted else (), key=lambda each: each.cost):
            if word in wanted and all(phone in self._bases for phone in phones):
                own = found.setdefault(self._words[word], [])
                if (bases := tuple(self._bases[phone] for phone in phones)) not in own:
                    own.append(bases)
        return found


def _with_arcs(graph: Fst, is_kept: np.ndarray) -> Fst:
    first = np.append(0, np.cumsum(is_kept))[graph.first]
    return replace(graph, first=first, arcs=graph.arcs[is_kept])


class LangLookup(WordLookup):
    def __init__(self, lang: Lang) -> None:
        super().__init__(lang.words, {p: name for p, name in lang.bases.items() if p not in lang.silence})
        self._lang = lang

    def _grammar(self) -> Fst | None:
        return self._lang.grammar if self._lang.has_grammar else None

    def _entries(self, words: Collection[int]) -> Iterable[Pronunciation]:
        lang = self.part(words)
        return lang.pronunciations if lang.has_lexicon_fst else lang.lexicon_table.rows_of(words)

    def part(self, words: Collection[int]) -> Lang:
        """The lang dir, with no more of ``L.fst`` than these words need."""
        if not (self._lang.path / "L.fst").exists():
            return self._lang
        lexicon = self._lang.lexicon_fst
        labels = lexicon.arcs["olabel"]
        is_kept = np.isin(labels, [0, *words])
        # A state that words leave is one between words, and must keep an arc that shows it.
        starts = np.flatnonzero(labels)
        is_kept[starts[np.unique(lexicon.src[starts], return_index=True)[1]]] = True
        part = copy.copy(self._lang)
        vars(part).pop("pronunciations", None)
        part.lexicon_fst = _with_arcs(lexicon, is_kept)
        return part


def _without_dead_ends(graph: Fst) -> Fst:
    """Without the arcs from which no path ends."""
    end = graph.num_states
    finals = np.flatnonzero(np.isfinite(graph.final))
    rows = np.append(graph.arcs["dst"], np.full(len(finals), end))
    backwards = csr_matrix((np.ones(len(rows), bool), (rows, np.append(graph.src, finals))), (end + 1,) * 2)
    can_end = np.zeros(end + 1, bool)
    can_end[breadth_first_order(backwards, end, return_predecessors=False)] = True
    return _with_arcs(graph, can_end[graph.arcs["dst"]])


class VoskLookup(WordLookup):
    """Phones that the model does not name have placeholders."""

    def __init__(self, source: VoskDir) -> None:
        self._graphs = graphs = VoskGraphs.of(source)
        self._model = read_transition_model(source.file("am/final.mdl"))
        graphs.check(source, self._model)
        self._phones = phones = VoskPhones.of(source, graphs.phones_to_words, self._model)
        speech = {p: name for p, name in phones.names.items() if p and p not in phones.silence}
        marks = PhoneMarks.of(speech.values())
        super().__init__(graphs.words, {phone: marks.base(name) for phone, name in speech.items()})

    def _grammar(self) -> Fst:
        grammar = self._graphs.grammar or self._graphs.phones_to_words
        arcs = grammar.arcs.copy()
        arcs["olabel"][arcs["olabel"] == self._graphs.back_off] = 0
        return replace(grammar, arcs=arcs)

    def _labels(self, words: Collection[int]) -> dict[int, int]:
        """The word of each label that stands for one of these on the outputs of HCL."""
        grammar = self._graphs.grammar
        if grammar is None or (grammar.arcs["ilabel"] == grammar.arcs["olabel"]).all():
            return {word: word for word in words}
        arcs = grammar.arcs[np.isin(grammar.arcs["olabel"], list(words))]
        return dict(zip(arcs["ilabel"].tolist(), arcs["olabel"].tolist()))

    def _entries(self, words: Collection[int]) -> Iterable[Pronunciation]:
        word_of = self._labels(words)
        whole = self._graphs.phones_to_words
        graph = _without_dead_ends(_with_arcs(whole, np.isin(whole.arcs["olabel"], [0, *word_of])))
        try:
            if not graph.arcs["olabel"].any():
                found = []
            elif self._phones.tags:
                found = recover_lexicon(graph, self._model, self._phones.boundaries, word_of)
            else:
                found = one_word_lexicon(graph, self._model, self._phones.optional_silence, word_of)
        except GraphError as error:
            raise bad_file(self._graphs.path, f"does not fit the model: {error}", COPY_AGAIN) from None
        return [each._replace(word=word_of[each.word]) for each in found]
