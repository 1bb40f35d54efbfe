"""Pairs of words that a speaker's errors make sound alike to the recogniser.

Two words overlap by the Bhattacharyya coefficient of what they are heard as, along the best
alignment of their phones: 1 if nothing tells them apart, 0 if they are never heard alike.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.context_model import Rates
from kaldi_ec.confusion.inventory import Inventory
from kaldi_ec.report.words import WordStats
from kaldi_ec.scoring.wer import align_words

SHOWN = 6  # of each kind
MAX_WORDS = 1000
MAX_PAIRS = 8000
MAX_PHONES = 16
_EDIT = np.float32(0.2)  # what an edit leaves of a pair's nearness, before any speaker is known
_TIMES_LISTED = 2
_LEAST_OVERLAP = 0.01


class Pair(NamedTuple):
    first: str
    second: str
    phones: list[tuple[str | None, str | None]]  # aligned
    overlap: float
    others: float | None
    common: bool  # listed for how often it is met, and not for its overlap alone


def best_alignment(match: np.ndarray, skip_first: np.ndarray, skip_second: np.ndarray) -> np.ndarray:
    """The largest product along an alignment, for many pairs at once. The last axis is the pair."""
    row = np.cumprod(np.vstack([np.ones_like(skip_second[:1]), skip_second]), axis=0)
    for matches, skip in zip(match, skip_first):
        diagonal, row = row[:-1] * matches, row * skip
        np.maximum(row[1:], diagonal, out=row[1:])
        for column, other in enumerate(skip_second):
            np.maximum(row[column + 1], row[column] * other, out=row[column + 1])
    return row[-1]


class Confusable:
    """Chooses the near pairs once, so that each speaker costs little."""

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
        self._pairs, self._use = pairs[best], use[best]
        self.pairs = [(self._names[first], self._names[second]) for first, second in self._pairs.tolist()]
        self._groups = self._by_length(self._pairs)

    def _by_length(self, pairs: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each two lengths: the rows of ``pairs``, and the units of both words, a column a pair."""
        lengths = self._length[pairs]
        kind = lengths @ [MAX_PHONES + 1, 1]
        groups = []
        for rows in (np.flatnonzero(kind == each) for each in np.unique(kind)):
            first, second = (self._units[pairs[rows, k], : lengths[rows[0], k]].T for k in (0, 1))
            groups.append((rows, first, second))
        return groups

    def overlaps(self, rates: Rates) -> np.ndarray:
        """For each of ``pairs``."""
        roots = np.sqrt(rates.heard)
        # A phone with no partner is either dropped, or heard as something that the other word inserts.
        skip = np.minimum(roots @ np.sqrt(rates.inserted.mean(axis=0)), 1.0)
        found = np.zeros(len(self._pairs))
        for rows, first, second in self._groups:
            match = roots[first.T] @ roots[second.T].transpose(0, 2, 1)
            found[rows] = best_alignment(match.transpose(1, 2, 0), skip[first], skip[second])
        return found

    def ranked(self, overlaps: np.ndarray, others: np.ndarray | None) -> list[Pair]:
        """The pairs that bound the most errors in running text, and then the most alike of the rest."""
        listed: Counter[str] = Counter()
        found: dict[int, Pair] = {}
        for common, risk in ((True, overlaps * self._use), (False, overlaps)):
            full = len(found) + SHOWN
            for index in np.argsort(-risk, kind="stable").tolist():
                pair = first, second = self.pairs[index]
                if index in found or overlaps[index] < _LEAST_OVERLAP or self._are_homophones(*pair):
                    continue
                if max(listed[first], listed[second]) < _TIMES_LISTED:
                    listed.update(pair)
                    phones = align_words(self._words.phones[first], self._words.phones[second])
                    usual = None if others is None else others[index]
                    found[index] = Pair(first, second, phones, overlaps[index], usual, common)
                    if len(found) == full:
                        break
        return list(found.values())

    def _are_homophones(self, first: str, second: str) -> bool:
        known = self._words.pronunciations
        return not set(known[first]).isdisjoint(known[second])
