"""Pairs of words that a speaker's errors make sound alike to the recogniser.

Two words overlap by the Bhattacharyya coefficient of what they are heard as, along the best
alignment of their phones: 1 if nothing tells them apart, 0 if they are never heard alike.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.context_model import Rates
from kaldi_ec.confusion.inventory import Inventory
from kaldi_ec.report.words import Words
from kaldi_ec.scoring.wer import align_words

SHOWN = 10
MAX_WORDS = 1000
MAX_PAIRS = 8000
MAX_PHONES = 16
USE_POWER = 0.25  # at 0.5, the bound on the Bayes error, only the commonest short words would be listed
_TIMES_LISTED = 2
_LEAST_OVERLAP = 0.01


class Pair(NamedTuple):
    first: str
    second: str
    phones: list[tuple[str | None, str | None]]  # aligned
    overlap: float
    others: float | None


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

    def __init__(self, inventory: Inventory, words: Words) -> None:
        self._words = words
        first_with: dict[
            tuple[str, ...], int
        ] = {}  # homophones are alike for everyone, so one stands for all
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
        use = words.share[kept][pairs].prod(axis=1) ** USE_POWER
        near = np.zeros(len(pairs))
        for rows, first, second in self._by_length(pairs):
            # Each edit costs a third of a pair's weight, or less between sounds made alike.
            same = inventory.phone[first][:, None] == inventory.phone[second][None]
            skips = (np.full(side.shape, 0.2, np.float32) for side in (first, second))
            near[rows] = best_alignment(np.where(same, np.float32(1), np.float32(0.2)), *skips)
        best = np.argsort(-near * use, kind="stable")[:MAX_PAIRS]
        self._pairs, self._use = pairs[best], use[best]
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
        roots = np.sqrt(rates.heard)
        # A phone with no partner is either dropped, or heard as something that the other word inserts.
        skip = np.minimum(roots @ np.sqrt(rates.inserted.mean(axis=0)), 1.0)
        found = np.zeros(len(self._pairs))
        for rows, first, second in self._groups:
            match = roots[first.T] @ roots[second.T].transpose(0, 2, 1)
            found[rows] = best_alignment(match.transpose(1, 2, 0), skip[first], skip[second])
        return found

    def ranked(self, overlaps: np.ndarray, others: np.ndarray | None, shown: int = SHOWN) -> list[Pair]:
        listed: Counter[str] = Counter()
        found: list[Pair] = []
        for index in np.argsort(-overlaps * self._use, kind="stable").tolist():
            first, second = (self._names[word] for word in self._pairs[index])
            if overlaps[index] >= _LEAST_OVERLAP and max(listed[first], listed[second]) < _TIMES_LISTED:
                listed.update((first, second))
                phones = align_words(self._words.phones[first], self._words.phones[second])
                found.append(
                    Pair(first, second, phones, overlaps[index], None if others is None else others[index])
                )
                if len(found) == shown:
                    break
        return found
