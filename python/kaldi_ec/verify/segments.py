"""Where the phones and words of a lattice's paths lie in time."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lattice import Lattice, gather_strings
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.scoring.wer import align_words
from kaldi_ec.search.paths import nbest_ragged

_LARGE_LEXICON = 20_000  # words: a larger lexicon is too slow to read for the sake of one partial path


@dataclass(frozen=True)
class TimedPaths:
    """A lattice's N-best paths, best first, cut into phone segments. Shared segments are held once."""

    arcs: list[np.ndarray]
    words: list[list[int]]
    graph: np.ndarray
    acoustic: np.ndarray
    segments: np.ndarray  # distinct rows of (phone, first frame, frames)
    first: np.ndarray
    members: np.ndarray  # path i is the segments members[first[i]:first[i + 1]]

    def path(self, index: int) -> np.ndarray:
        """One path's segments in order of time, as indices into ``segments``."""
        return self.members[self.first[index] : self.first[index + 1]]

    def totals(self, values: np.ndarray) -> np.ndarray:
        """For each path, the sum of a value that each segment has."""
        if not len(self.members):
            return np.zeros(len(self.words))
        return np.add.reduceat(values[self.members], self.first[:-1], dtype=float)


def find_nbest(lattice: Lattice, cost: np.ndarray, most: int, model: TransitionModel) -> TimedPaths:
    """Up to ``most`` paths, whose transition-ids are those of ``model``.

    A lattice with no path or no alignment gives one path with no words and no segments.
    """
    if not len(lattice.tids):
        nothing = np.zeros(0, int)
        no_segments = np.zeros((0, 3), int)
        return TimedPaths([nothing], [[]], np.zeros(1), np.zeros(1), no_segments, np.zeros(2, int), nothing)
    arc_first, arcs = nbest_ragged(lattice, cost, most)
    tid_first, tids = gather_strings(lattice.tid_first, lattice.tids, arcs)
    bounds = tid_first[arc_first]
    # All paths are cut into phones at once, and also where they end: a partial path ends inside a phone.
    starts = np.union1d(model.segments(tids)[:, 1], bounds[bounds < len(tids)])
    first = np.searchsorted(starts, bounds)
    phones = model.phone[tids[starts]]
    sizes = np.diff(starts, append=len(tids))
    rows = np.stack([phones, starts - np.repeat(bounds[:-1], np.diff(first)), sizes])
    keys = np.ravel_multi_index(tuple(rows), tuple(rows.max(axis=1, initial=0) + 1))
    _, distinct, members = np.unique(keys, return_index=True, return_inverse=True)
    paths = [arcs[begin:end] for begin, end in pairwise(arc_first.tolist())]
    graph, acoustic = (np.add.reduceat(c[arcs], arc_first[:-1]) for c in (lattice.graph, lattice.acoustic))
    return TimedPaths(
        paths, [lattice.words(path) for path in paths], graph, acoustic, rows.T[distinct], first, members
    )


def stretched(segments: np.ndarray, stride: float) -> np.ndarray:
    """Rows of (phone, first frame, frames), converted to a frame rate ``stride`` times as high."""
    begin, end = np.rint(np.array([segments[:, 1], segments[:, 1] + segments[:, 2]]) * stride).astype(int)
    return np.stack([segments[:, 0], begin, np.maximum(end - begin, 1)], axis=1)


def phone_table(lang: Lang, phones: Sequence[str]) -> np.ndarray:
    """For each phone id, the index of its base phone (no position tag or stress) in ``phones``, or -1."""
    places = {phone: place for place, phone in enumerate(phones)}
    table = np.full(max(lang.phones) + 1, -1)
    table[list(lang.bases)] = [places.get(name, -1) for name in lang.bases.values()]
    return table


class WordSplitter:
    """Says which of a path's phones belong to each of its words, as ``lattice-align-words`` does.

    It goes by the word-position tags, or failing that by the lexicon, or failing that by edit distance.
    """

    def __init__(self, lang: Lang) -> None:
        self._lang = lang
        self._base_phone = lang.bases
        tagged = lang.phones.items() if lang.marks.positions else ()
        self._word_initial = {index for index, name in tagged if name.endswith(("_B", "_S"))}
        self._word_internal = {index for index, name in tagged if name.endswith(("_I", "_E"))}
        self._uses_only_tags = bool(self._word_initial) and (
            len(lang.words) > _LARGE_LEXICON or not lang.has_lexicon
        )

    @cached_property
    def _lexicon(self) -> dict[int, list[tuple[int, ...]]]:
        lexicon: dict[int, list[tuple[int, ...]]] = {}
        for entry in sorted(self._lang.pronunciations, key=lambda entry: entry.cost):
            lexicon.setdefault(entry.word, []).append(entry.phones)
        return lexicon

    def load(self) -> None:
        """Read now whatever ``split`` may need of the lang dir."""
        if not self._uses_only_tags:
            _ = self._lexicon, self._lang.optional_silence

    def split(self, words: Sequence[int], phones: Sequence[int]) -> np.ndarray:
        """A row (first phone, last phone + 1) for each word. A word may be left with no phones."""
        spans = self._by_tags(phones)
        if len(spans) != len(words) and not self._uses_only_tags:
            spans = self._by_lexicon(words, phones) or self._by_edit_distance(words, phones)
        # In a partial path, the last word may lack its label, or its phones.
        spans = (spans + [(len(phones), len(phones))] * len(words))[: len(words)]
        return np.array(spans, np.int64).reshape(-1, 2)

    def _by_tags(self, phones: Sequence[int]) -> list[tuple[int, int]]:
        spans: list[tuple[int, int]] = []
        for at, phone in enumerate(phones):
            if phone in self._word_initial:
                spans.append((at, at + 1))
            elif spans and phone in self._word_internal:
                spans[-1] = (spans[-1][0], at + 1)
        return spans

    def _by_lexicon(self, words: Sequence[int], phones: Sequence[int]) -> list[tuple[int, int]]:
        silence = self._lang.optional_silence
        reached: dict[int, list[tuple[int, int]]] = {0: []}  # phones used so far -> the spans
        for word in words:
            before = reached
            reached = {}
            for at, spans in before.items():
                for begin in (at, at + 1) if tuple(phones[at : at + 1]) == (silence,) else (at,):
                    for pronunciation in self._lexicon.get(word, ()):
                        if tuple(phones[begin : begin + len(pronunciation)]) == pronunciation:
                            reached.setdefault(
                                begin + len(pronunciation), [*spans, (begin, begin + len(pronunciation))]
                            )
        return next((spans for at, spans in reached.items() if set(phones[at:]) <= {silence}), [])

    def _by_edit_distance(self, words: Sequence[int], phones: Sequence[int]) -> list[tuple[int, int]]:
        """For paths that the lexicon does not spell: partial ones, and those of a graph with confusions."""
        positions = [at for at, phone in enumerate(phones) if phone != self._lang.optional_silence]
        expected = [(n, phone) for n, word in enumerate(words) for phone in self._lexicon.get(word, [()])[0]]
        reference = [self._base_phone[phone] for _, phone in expected]
        hypothesis = [self._base_phone[phones[at]] for at in positions]
        word_indices = iter(n for n, _ in expected)
        remaining = iter(positions)
        owned: list[list[int]] = [[] for _ in words]  # the positions of each word's phones
        word_index = 0
        for intended, recognised in align_words(reference, hypothesis) if words else ():
            if intended is not None:  # an inserted phone goes to the word before it
                word_index = next(word_indices)
            if recognised is not None:
                owned[word_index].append(next(remaining))
        spans = []
        end = 0
        for own in owned:
            begin, end = (own[0], own[-1] + 1) if own else (end, end)
            spans.append((begin, end))
        return spans
