"""The decoding graphs of a recogniser: its own, and those with a speaker's variants or another grammar.

A small grammar is compiled into an HCLG. A large one is composed with HCL during the search, so that a
speaker's pronunciations change HCL alone.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Container, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from kaldi_ec.decoder.graph_decoder import Graph, GraphDecoder
from kaldi_ec.errors import bad_file
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang, Pronunciation
from kaldi_ec.graph.grafting import Graft, grafted, takes_grafts, variant_grafts, word_boundaries
from kaldi_ec.graph.hclg import TranscriptPaths, compile_hcl, compile_hclg, compile_lg, transcript_graphs
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.graph.lexicon_fst import (
    LexiconSkeleton,
    UsualPaths,
    WordPath,
    disambiguated_lexicon,
    paths_by_word,
    split_lexicon_fst,
    usual_lexicon,
    with_pronunciations,
)
from kaldi_ec.graph.lookahead import lookahead_labels, relabelled, sentence_cost
from kaldi_ec.graph.optimize import GraphError
from kaldi_ec.models.vosk.lang import VoskLang
from kaldi_ec.search.composition import Composition

NO_GRAPH = Fst.from_arcs([], {})


class Variation(NamedTuple):
    """Pronunciation variants, and the HCLG or HCL with them if that is slow to make."""

    variants: Sequence[Pronunciation]
    compiled: Fst | None = None
    is_stored: bool = False  # in a profile, so that its graph is worth keeping in the cache


class _Marked(Container[int]):
    """The places at which a mask is true."""

    def __init__(self, mask: np.ndarray) -> None:
        self._mask = mask

    def __contains__(self, place: Any) -> bool:
        return 0 <= place < len(self._mask) and bool(self._mask[place])


@dataclass(frozen=True, eq=False)
class Graphs(ABC):
    lang: Lang
    hmms: Hmms

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Without what is cached, for a job on another machine."""
        return type(self), tuple(getattr(self, each.name) for each in fields(self))

    @cached_property
    def lexicon(self) -> tuple[LexiconSkeleton, list[WordPath]]:
        return split_lexicon_fst(self.lang)

    @cached_property
    def lexicon_by_word(self) -> tuple[LexiconSkeleton, Mapping[int, Sequence[WordPath]]]:
        """The same by word. That of a large Vosk model is never listed whole."""
        if not self.lang.has_lexicon_fst:
            return usual_lexicon(self.lang, ())[0], UsualPaths(self.lang)
        skeleton, paths = self.lexicon
        return skeleton, paths_by_word(paths)

    @property
    @abstractmethod
    def stored(self) -> dict[str, Fst]:
        """The graphs that are slow to make again, by their names in a profile."""

    @property
    @abstractmethod
    def sayable(self) -> Container[int]:
        """The words that ``with_grammar`` can say."""

    @abstractmethod
    def variation(self, variants: Sequence[Pronunciation]) -> Variation:
        """Compiles what the variants need. Raises GraphError if the graph would grow too large."""

    @abstractmethod
    def graph(self, variation: Variation | None = None) -> Graph:
        """The graph to search."""

    @abstractmethod
    def with_grammar(self, grammar: Fst, variation: Variation | None) -> Graph:
        """The same for a small grammar of other sentences."""

    @abstractmethod
    def transcript_graph(self, words: Sequence[int]) -> Fst | None:
        """The paths of the graph that say some words, at the same costs. None if there are none."""

    @cached_property
    def _own_decoder(self) -> GraphDecoder:
        return GraphDecoder(self.graph(), self.hmms.transitions.pdf)

    @cached_property
    def _last_varied(self) -> list[tuple[Variation, GraphDecoder]]:
        return []

    def forget_variation(self) -> None:
        """Frees the graph that ``decoder`` has kept."""
        self._last_varied.clear()

    def decoder(self, variation: Variation | None = None) -> GraphDecoder:
        """For scores with a column for each pdf. That of the last variation is kept."""
        if variation is None:
            return self._own_decoder
        if not self._last_varied or self._last_varied[0][0] is not variation:
            decoder = GraphDecoder(self.graph(variation), self.hmms.transitions.pdf)
            self._last_varied[:] = [(variation, decoder)]
        return self._last_varied[0][1]


@dataclass(frozen=True, eq=False)
class WholeGraphs(Graphs):
    """``is_given`` says that the HCLG came with the model, which lacks the grammar to compile another."""

    hclg: Fst
    is_given: bool = False

    @property
    def stored(self) -> dict[str, Fst]:
        return {} if self.is_given else {"base": self.hclg}

    @property
    def sayable(self) -> Collection[int]:
        return {each.word for each in self.lang.pronunciations}

    def _compile(self, grammar: Fst, skeleton: LexiconSkeleton, paths: Sequence[WordPath]) -> Fst:
        lexicon, disambig = disambiguated_lexicon(skeleton, paths, self.lang)
        return compile_hclg(compile_lg(lexicon, grammar), disambig, self.hmms)

    def _with_variants(self, variants: Sequence[Pronunciation]) -> Fst:
        return self._compile(self.lang.grammar, *with_pronunciations(*self.lexicon, variants))

    def variation(self, variants: Sequence[Pronunciation]) -> Variation:
        return Variation(variants, self._with_variants(variants))

    def graph(self, variation: Variation | None = None) -> Graph:
        if variation:
            return variation.compiled or self._with_variants(variation.variants)
        # A published HCLG may be huge, and the online search needs no reversed copy of it.
        return Composition.whole(self.hclg) if self.is_given else self.hclg

    def with_grammar(self, grammar: Fst, variation: Variation | None) -> Graph:
        words = set(grammar.arcs["olabel"].tolist())
        variants = [each for each in variation.variants if each.word in words] if variation else []
        skeleton, paths = with_pronunciations(*self.lexicon, variants)
        return self._compile(grammar, skeleton, [path for path in paths if path.word in words])

    @cached_property
    def _parts(self) -> TranscriptPaths:
        return TranscriptPaths(self.hclg)

    def transcript_graph(self, words: Sequence[int]) -> Fst | None:
        return self._parts(words)


@dataclass(frozen=True, eq=False)
class ComposedGraphs(Graphs):
    """``compiled`` is the HCL of ``composition`` in word ids, unless that came with the model."""

    composition: Composition
    compiled: Fst | None = None

    @staticmethod
    def of_lang(lang: Lang, hmms: Hmms, hcl: Fst | None = None) -> "ComposedGraphs | None":
        """``hcl`` is compiled if it is not given. None if the grammar is no back-off n-gram."""
        if hcl is None:
            try:
                Composition.of(NO_GRAPH, lang.grammar)
            except ValueError:
                return None
            try:
                hcl = _compile_hcl(*split_lexicon_fst(lang), lang, hmms)
            except GraphError as error:
                fix = "Give a lang dir from utils/prepare_lang.sh"
                raise bad_file(lang.path, f"L_disambig.fst makes no graph: {error}", fix) from None
        labels = lookahead_labels(hcl, max(lang.words) + 1)
        left = relabelled(hcl, "olabel", labels)
        return ComposedGraphs(
            lang, hmms, Composition.of(left, relabelled(lang.grammar, "ilabel", labels)), hcl
        )

    @property
    def stored(self) -> dict[str, Fst]:
        return {"hcl": self.compiled} if self.compiled else {}

    @cached_property
    def sayable(self) -> Container[int]:
        is_spelled = np.isin(self._labels, self.composition.hcl.arcs["olabel"], kind="table")
        return _Marked(is_spelled & (self._labels > 0))

    @cached_property
    def _labels(self) -> np.ndarray:
        return self.composition.labels(max(self.lang.words) + 1)

    @property
    def takes_grafts(self) -> bool:
        return takes_grafts(self.hmms) and self.lang.marks.positions

    def variation(self, variants: Sequence[Pronunciation]) -> Variation:
        if self.takes_grafts:
            return Variation(variants)
        lexicon = with_pronunciations(*self.lexicon, variants)
        return Variation(variants, _compile_hcl(*lexicon, self.lang, self.hmms))

    def graph(self, variation: Variation | None = None) -> Composition:
        if variation is None:
            return self.composition
        if variation.is_stored and not variation.compiled and isinstance(self.lang, VoskLang):
            make = partial(self.graph, variation._replace(is_stored=False))
            return self.lang.changed_graph(repr(variation.variants).encode(), make)
        if variation.compiled:
            hcl = relabelled(variation.compiled, "olabel", self._labels)
        else:
            hcl = self._grafted(variation.variants)
        return self.composition.with_lexicon(hcl)

    def _grafted(self, variants: Sequence[Pronunciation]) -> Fst:
        """The costs in the lang dir's L are those in HCL only if that was compiled from it."""
        is_compiled = self.compiled is not None
        if is_compiled:
            grafts = [Graft(int(self._labels[word]), phones, cost) for word, phones, cost in variants]
        else:
            grafts = variant_grafts(variants, lambda word: int(self._labels[word]))
        return grafted(self.composition.hcl, self.hmms, word_boundaries(self.lang), grafts, is_compiled)

    def with_grammar(self, grammar: Fst, variation: Variation | None) -> Graph:
        composition = self.decoder(variation).graph
        assert isinstance(composition, Composition)
        return composition.with_grammar(relabelled(grammar, "ilabel", self._labels))

    @cached_property
    def _transcripts(self) -> Callable[[Sequence[int]], Fst | None]:
        return transcript_graphs(self.lang, self.hmms)

    def transcript_graph(self, words: Sequence[int]) -> Fst | None:
        cost = sentence_cost(self.lang.grammar, words)
        graph = self._transcripts(words) if cost < math.inf else None
        return graph and replace(graph, final=graph.final + np.float32(cost))


def _compile_hcl(skeleton: LexiconSkeleton, paths: Sequence[WordPath], lang: Lang, hmms: Hmms) -> Fst:
    """Without the loop that passes #0 on: the composition backs off by itself."""
    back_off = lang.word_ids.get("#0")
    return compile_hcl(
        replace(skeleton, arcs=[a for a in skeleton.arcs if a[3] != back_off]), paths, lang, hmms
    )
