"""Forced alignment: features against the graph of their transcript."""

import copy
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from kaldi_ec.am.protocol import AcousticModel
from kaldi_ec.decoder.decoder import too_long
from kaldi_ec.errors import bad_file
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice, empty_lattice
from kaldi_ec.graph.hclg import TranscriptGraphs, transcript_graphs
from kaldi_ec.graph.hmm import Hmms
from kaldi_ec.search.paths import best_path
from kaldi_ec.search.viterbi import Beams, TooLongError, Viterbi, has_epsilon_cycle

ALIGNMENT_ACWT = 0.1
# A transcript's graph is small, so wider beams than Kaldi's 10 and 40 cost little.
_BEAMS = (40.0, 400.0)
_VARIANT_BEAMS = (14.0, *_BEAMS)  # for a lexicon with many pronunciations
_KEPT_GRAPHS = 256


class Transcriber:
    """Turns transcripts into word ids that can be aligned."""

    def __init__(self, lang: Lang) -> None:
        self._lang = lang
        labels = lang.lexicon_fst.arcs["olabel"] if lang.has_lexicon_fst else lang.lexicon_table.words
        self._sayable = set(np.flatnonzero(np.bincount(labels)).tolist()) - {0}
        self.unknown: set[str] = set()  # the words met so far that the lexicon lacks

    def __call__(self, tokens: Sequence[str]) -> list[int] | None:
        """None if there is a word that not even the lang dir's OOV word stands for."""
        spellings = self._lang.speller.spell_all(tokens)
        ids = [self._lang.word_ids.get(spelling, 0) for spelling in spellings]
        self.unknown.update(spelling for spelling, word in zip(spellings, ids) if word not in self._sayable)
        ids = [word if word in self._sayable else self._lang.oov for word in ids]
        return ids if self._sayable.issuperset(ids) else None


class Aligner:
    """``lexicon`` takes the place of the lang dir's ``L.fst``. The paths then have no words."""

    def __init__(self, lang: Lang, hmms: Hmms, model: AcousticModel, lexicon: Fst | None = None) -> None:
        self._lang = lang
        self._model = model
        self._beams = _VARIANT_BEAMS if lexicon else _BEAMS
        self._graphs = (
            TranscriptGraphs(lexicon, lang.disambig, hmms, False)
            if lexicon
            else transcript_graphs(lang, hmms)
        )
        self._compiled = lru_cache(_KEPT_GRAPHS)(self._compile)

    def with_model(self, model: AcousticModel) -> "Aligner":
        """For another model with the same transitions. The graphs are shared."""
        other = copy.copy(self)
        other._model = model
        return other

    def graph(self, words: Sequence[int]) -> Fst | None:
        """None if the lexicon cannot say the words."""
        return self._compiled(tuple(words))

    def _compile(self, words: tuple[int, ...]) -> Fst | None:
        if (graph := self._graphs(words)) is not None and has_epsilon_cycle(graph):
            raise bad_file(self._lang.path / "L.fst", "has a cycle of epsilons", "Make the lang dir again")
        return graph

    def __call__(self, utt: str, features: np.ndarray, words: Sequence[int] | None) -> Lattice:
        """The best path alone; an empty lattice if there is none. ``utt`` is for errors."""
        if not len(features) or words is None or (graph := self.graph(words)) is None:
            return empty_lattice()
        pdf = self._model.transitions.pdf
        tids = graph.arcs["ilabel"]
        scorer = self._model.scorer(np.flatnonzero(np.bincount(pdf[tids[tids > 0]])))
        return self._best_path(utt, Viterbi(graph, scorer.column[pdf]), scorer.columns(features))

    def of_scores(self, utt: str, scores: np.ndarray, words: Sequence[int]) -> Lattice:
        """The same from log-likelihoods with a column for each pdf."""
        if not words or (graph := self.graph(words)) is None:
            return empty_lattice()
        return self._best_path(utt, Viterbi(graph, self._model.transitions.pdf), scores)

    def _best_path(self, utt: str, viterbi: Viterbi, scores: np.ndarray) -> Lattice:
        for beam in self._beams:
            try:
                lattice, complete = viterbi.search(scores, Beams(beam, 1e-3, acwt=ALIGNMENT_ACWT))
            except TooLongError:
                raise too_long(utt) from None
            if complete:
                path = best_path(lattice, lattice.costs(1 / ALIGNMENT_ACWT))
                return lattice.with_arc_copies(
                    path, lattice.src[path], lattice.dst[path], lattice.num_states - 1
                )
        return empty_lattice()
