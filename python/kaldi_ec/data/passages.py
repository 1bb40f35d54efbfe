"""Fits a transcript to speech by forced alignment: cuts up a passage, and finds how numerals were said."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kaldi_ec.am.speaker_model import SpeakerModel
from kaldi_ec.decoder.aligner import ALIGNMENT_ACWT, Transcriber
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.frontend.pipeline import cmvn_stats
from kaldi_ec.graph.hclg import transcript_graphs
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.search.paths import best_path
from kaldi_ec.search.viterbi import Beams, Viterbi

# Lengths are in frames, which are nearly always of 10 ms.
LONGEST_UNCUT = 3000
_LONGEST_PIECE = 1200  # unless it has no pause
_SHORTEST_PIECE = 150
_MAX_MARGIN = 150  # of silence at each end of a piece. More is speech that the transcript lacks
_SENTENCE_END = 30  # the length of pause that a full stop counts for
_WINDOW = 6000  # aligned at once
_TRUSTED = 4000  # the part of a window that what follows cannot change
_WINDOW_TOKENS = 320  # more than anyone says in a window
_MAX_UNREACHED = 8  # last tokens that the alignment may miss although they were said
_BEAMS = Beams(beam=400.0, lattice_beam=1e-3, max_active=3000, acwt=ALIGNMENT_ACWT)
_READING_MARGIN = 3.0  # the cost by which an unusual reading must beat the usual one


class Piece(NamedTuple):
    frames: slice
    tokens: Sequence[str]


class _Pause(NamedTuple):
    start: int
    end: int
    tokens_before: int


class TranscriptFitter:
    """Works with the model as it is, on raw features."""

    def __init__(self, lang: Lang, am: ModelDir) -> None:
        self._lang = lang
        self._am = am
        self._transcriber = Transcriber(lang)

    @cached_property
    def _graphs(self) -> Callable[[Sequence[int]], Fst | None]:
        return transcript_graphs(self._lang, self._am.hmms)

    def _scores(self, raw: np.ndarray) -> np.ndarray:
        stats = cmvn_stats(raw)
        if not self._am.is_neural:
            return SpeakerModel(self._am.unadapted_model).scorer()(self._am.front_end(raw, stats))
        features, _ = self._am.neural_front_end.primed(stats)(raw, stats)
        return SpeakerModel(self._am.network).scorer()(features)

    def _ids(self, tokens: Sequence[str]) -> list[list[int]]:
        """The words of each token; none if it cannot be aligned."""
        return [self._transcriber([token]) or [] for token in tokens]

    def _search(self, scores: np.ndarray, ids: list[list[int]], may_stop: bool) -> tuple[Lattice, bool]:
        """With ``may_stop``, the speech may end anywhere in the words."""
        graph = self._graphs([word for own in ids for word in own])
        assert graph is not None, "a Transcriber gives only words that can be said"
        if may_stop:
            graph = replace(graph, final=np.zeros_like(graph.final))
        return Viterbi(graph, np.maximum(self._am.acoustic.transitions.pdf, 0)).search(scores, _BEAMS)

    def as_said(self, raw: np.ndarray, tokens: Sequence[str]) -> list[str]:
        """The tokens, with each numeral that can be read in several ways put as it fits the speech best."""
        choices = [self._lang.speller.readings(token) for token in tokens]
        if all(len(each) < 2 for each in choices) or len(raw) > _WINDOW:
            return list(tokens)
        scores = self._scores(raw)
        said = [each[0] if each else [token] for token, each in zip(tokens, choices)]

        def cost(at: int, reading: list[str]) -> float:
            words = [word for own in (*said[:at], reading, *said[at + 1 :]) for word in own]
            lattice, is_complete = self._search(scores, self._ids(words), may_stop=False)
            costs = lattice.costs(1 / ALIGNMENT_ACWT)
            return float(costs[best_path(lattice, costs)].sum()) if is_complete else np.inf

        for at, readings in enumerate(choices):
            if len(readings) > 1:
                totals = [cost(at, each) + _READING_MARGIN * bool(rank) for rank, each in enumerate(readings)]
                said[at] = readings[int(np.argmin(totals))]
        return [word for own in said for word in own]

    def pieces(self, raw: np.ndarray, tokens: Sequence[str]) -> list[Piece]:
        """A passage cut at its pauses. Tokens that come after the end of the speech are in no piece."""
        pauses = self._pauses(raw, self._ids(tokens))
        reached = pauses[-1].tokens_before
        if len(tokens) - reached <= _MAX_UNREACHED and reached < len(tokens):
            pauses[-1] = _Pause(len(raw), len(raw), len(tokens))
        cuts = _chosen(pauses, tokens)
        pieces = []
        for before, after in pairwise(cuts):
            first = before.start if before is cuts[0] else (before.start + before.end) // 2
            last = after.end if after is cuts[-1] else (after.start + after.end) // 2
            frames = slice(max(first, before.end - _MAX_MARGIN), min(last, after.start + _MAX_MARGIN))
            pieces.append(Piece(frames, tokens[before.tokens_before : after.tokens_before]))
        return [each for each in pieces if each.frames.stop > each.frames.start]

    def _pauses(self, raw: np.ndarray, ids: list[list[int]]) -> list[_Pause]:
        """All those between tokens. The first and last are those around the speech, and may be empty."""
        pauses = [_Pause(0, 0, 0)]
        begin = 0
        while True:
            done = pauses[-1].tokens_before
            own = self._window_pauses(raw[begin : begin + _WINDOW], ids[done : done + _WINDOW_TOKENS])
            is_last = len(raw) - begin <= _WINDOW
            if not is_last:
                trusted = [each for each in own if each.start <= _TRUSTED]
                own = trusted if trusted[-1].end >= _SHORTEST_PIECE else own[: len(trusted) + 1]
            for start, end, count in own:
                if done + count == pauses[-1].tokens_before:  # the same pause, in another window
                    pauses[-1] = pauses[-1]._replace(end=begin + end)
                else:
                    pauses.append(_Pause(begin + start, begin + end, done + count))
            if is_last or pauses[-1].tokens_before == len(ids):
                return pauses
            begin += max((own[-1].start + own[-1].end) // 2, _SHORTEST_PIECE // 2)

    def _window_pauses(self, raw: np.ndarray, ids: list[list[int]]) -> list[_Pause]:
        model = self._am.acoustic
        lattice, _ = self._search(self._scores(raw), ids, may_stop=True)
        path = best_path(lattice, lattice.costs(1 / ALIGNMENT_ACWT)) if len(lattice) else np.zeros(0, int)
        sizes = np.diff(lattice.tid_first)[path]
        # With phonetic context a word's label comes a phone early, so it may be on the pause before it.
        label_frames = (np.cumsum(sizes) - sizes)[lattice.label[path] > 0]
        is_pause = model.transitions.phone[lattice.alignment(path)] == self._lang.optional_silence
        runs = np.flatnonzero(np.diff(is_pause, prepend=False, append=False)).reshape(-1, 2).tolist()
        if not runs or runs[0][0]:
            runs.insert(0, [0, 0])
        if runs[-1][1] < len(is_pause) or len(runs) == 1:
            runs.append([len(is_pause), len(is_pause)])
        word_counts = np.cumsum([0, *map(len, ids)])
        pauses = []
        for at, (start, end) in enumerate(runs):
            num_words = np.searchsorted(label_frames, start)
            count = int(np.searchsorted(word_counts, num_words, side="right")) - 1 if at else 0
            if word_counts[count] == num_words or at == len(runs) - 1:  # not between the words of a numeral
                first, last = (min(each * model.subsampling, len(raw)) for each in (start, end))
                pauses.append(_Pause(first, last, count))
        return pauses


def _chosen(pauses: list[_Pause], tokens: Sequence[str]) -> list[_Pause]:
    """The first and last pauses, and those to cut at. Each long piece is split at its best pause."""
    cuts = {0, len(pauses) - 1}
    spans = [(0, len(pauses) - 1)]

    def merit(at: int) -> int:
        start, end, count = pauses[at]
        return end - start + _SENTENCE_END * tokens[count - 1].rstrip("\"'”’»)").endswith(tuple(".?!;:。"))

    while spans:
        first, last = spans.pop()
        before = pauses[first]
        after = pauses[last]
        inner = [
            at
            for at in range(first + 1, last)
            if before.tokens_before < pauses[at].tokens_before < after.tokens_before
            and min(pauses[at].start - before.end, after.start - pauses[at].end) >= _SHORTEST_PIECE
        ]
        if inner and after.start - before.end > _LONGEST_PIECE:
            best = max(inner, key=merit)
            cuts.add(best)
            spans += [(first, best), (best, last)]
    return [pauses[at] for at in sorted(cuts)]
