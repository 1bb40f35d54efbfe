"""Pairs of words that a speaker's errors make sound alike to the recogniser.

Two words overlap by the Bhattacharyya coefficient of what they are heard as, along the best
alignment of their phones: 1 if nothing tells them apart, 0 if they are never heard alike.

Pairs are listed by overlap times the geometric mean of the words' shares in the grammar, and by overlap
alone. Each word has its likeliest pronunciation, and homophones are left out.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.context_model import Rates
from kaldi_ec.confusion.inventory import Inventory
from kaldi_ec.report.words import WordStats
from kaldi_ec.scoring.wer import align_words

SHOWN = 6  # pairs in each of the two rankings
MAX_WORDS = 1000
MAX_PAIRS = 8000
MAX_PHONES = 16
_EDIT = np.float32(0.2)  # each edit multiplies a pair's similarity by this, in choosing candidate pairs
_MAX_PAIRS_PER_WORD = 2
_LEAST_OVERLAP = 0.01


class Pair(NamedTuple):
    first: str
    second: str
    phones: list[tuple[str | None, str | None]]  # aligned
    overlap: float
    others: float | None  # the overlap for the pool
    common: bool  # listed for how often it is met, and not for its overlap alone


def best_alignment(match: np.ndarray, skip_first: np.ndarray, skip_second: np.ndarray) -> np.ndarray:
    """Edit-distance recursion that maximises a product, for many word pairs (the last axis) at once.

    ``match[i, j]`` is the factor for aligning phone i of the first word with phone j of the second, and
    the other two hold the factors for leaving a phone of either word unaligned.
    """
    row = np.cumprod(np.vstack([np.ones_like(skip_second[:1]), skip_second]), axis=0)
    for matches, skip in zip(match, skip_first):
        diagonal = row[:-1] * matches
        row = row * skip
        np.maximum(row[1:], diagonal, out=row[1:])
        for column, other in enumerate(skip_second):
            np.maximum(row[column + 1], row[column] * other, out=row[column + 1])
    return row[-1]


class Confusable:
    """Picks candidate ``pairs`` of similar, common words once, and then scores them for each speaker."""

    def __init__(self, inventory: Inventory, words: WordStats) -> None:
        self._words = words
        # Homophones are alike for everyone, so the commonest stands for all.
        first_with: dict[tuple[str, ...], int] = {}
        for index, word in enumerate(words.common):
            if len(words.phones[word]) <= MAX_PHONES and len(first_with) < MAX_WORDS:
                first_with.setdefault(words.phones[word], index)
        kept = list(first_with.values())
        self._names = [words.common[index] for index in kept]
        self._length = np.array([len(phones) for phones in first_with], int)
        self._units = np.zeros((len(kept), MAX_PHONES), int)
        for row, word in zip(self._units, self._names):
            row[: len(words.phones[word])] = [inventory.unit_ids[unit] for unit in words.units(word)]
        pairs = np.column_stack(np.triu_indices(len(kept), 1))
        use = np.sqrt(words.share[kept][pairs].prod(axis=1))
        near = np.zeros(len(pairs))
        for rows, first, second in self._by_length(pairs):
            same = inventory.phone[first][:, None] == inventory.phone[second][None]
            skips = (np.full(side.shape, _EDIT) for side in (first, second))
            near[rows] = best_alignment(np.where(same, np.float32(1), _EDIT), *skips)
        # Halfway between the two orders of ``ranked``, to serve both.
        best = np.argsort(-near * np.sqrt(use), kind="stable")[:MAX_PAIRS]
        self._pairs = pairs[best]
        self._use = use[best]
        self.pairs = [(self._names[first], self._names[second]) for first, second in self._pairs.tolist()]
        self._groups = self._by_length(self._pairs)

    def _by_length(self, pairs: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Batch the pairs by their words' lengths.

        A batch has its rows of ``pairs``, and the unit ids of first and second words as phones by pairs.
        """
        lengths = self._length[pairs]
        kind = lengths @ [MAX_PHONES + 1, 1]
        groups = []
        for rows in (np.flatnonzero(kind == each) for each in np.unique(kind)):
            first, second = (self._units[pairs[rows, k], : lengths[rows[0], k]].T for k in (0, 1))
            groups.append((rows, first, second))
        return groups

    def overlaps(self, rates: Rates) -> np.ndarray:
        """The overlap of each of ``pairs``, under one speaker's confusion rates."""
        roots = np.sqrt(rates.recognised)
        # A phone with no partner is either dropped, or heard as something that the other word inserts.
        skip = np.minimum(roots @ np.sqrt(rates.inserted.mean(axis=0)), 1.0)
        found = np.zeros(len(self._pairs))
        for rows, first, second in self._groups:
            match = roots[first.T] @ roots[second.T].transpose(0, 2, 1)
            found[rows] = best_alignment(match.transpose(1, 2, 0), skip[first], skip[second])
        return found

    def ranked(self, overlaps: np.ndarray, others: np.ndarray | None) -> list[Pair]:
        """The top pairs by overlap times frequency, then by overlap alone. ``others`` are the pool's."""
        listed: Counter[str] = Counter()
        found: dict[int, Pair] = {}
        for common, risk in ((True, overlaps * self._use), (False, overlaps)):
            full = len(found) + SHOWN
            for index in np.argsort(-risk, kind="stable").tolist():
                first, second = self.pairs[index]
                if index in found or overlaps[index] < _LEAST_OVERLAP or self._are_homophones(first, second):
                    continue
                if max(listed[first], listed[second]) < _MAX_PAIRS_PER_WORD:
                    listed.update((first, second))
                    phones = align_words(self._words.phones[first], self._words.phones[second])
                    usual = None if others is None else others[index]
                    found[index] = Pair(first, second, phones, overlaps[index], usual, common)
                    if len(found) == full:
                        break
        return list(found.values())

    def _are_homophones(self, first: str, second: str) -> bool:
        known = self._words.pronunciations
        return not set(known(first)).isdisjoint(known(second))
