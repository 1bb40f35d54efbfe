"""A lexicon as arrays. For a published model, that is far smaller and quicker than a list."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np


class Pronunciation(NamedTuple):
    word: int
    phones: tuple[int, ...]
    cost: float  # 0 for the word's likeliest pronunciation


class LexiconTable(NamedTuple):
    """Entry ``i`` is ``words[i]``, said as ``phones[first[i]:first[i + 1]]``. They are sorted by word."""

    words: np.ndarray
    first: np.ndarray
    phones: np.ndarray
    costs: np.ndarray

    @staticmethod
    def of(entries: Sequence[tuple[int, Sequence[int], float]]) -> "LexiconTable":
        first = np.cumsum([0, *(len(phones) for _, phones, _ in entries)])
        phones = np.fromiter(chain.from_iterable(phones for _, phones, _ in entries), np.int32, first[-1])
        words = np.array([word for word, _, _ in entries], np.int32)
        return LexiconTable(words, first, phones, np.array([cost for _, _, cost in entries], np.float64))

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.first)

    def commonest_forms(self, bases: Mapping[int, str]) -> dict[str, int]:
        """For each base phone that is used, the id of its commonest position and stress."""
        uses = Counter(self.phones.tolist())
        return {bases[phone]: phone for phone, _ in reversed(uses.most_common())}

    def take(self, entries: np.ndarray) -> "LexiconTable":
        lengths = self.lengths[entries]
        first = np.append(0, np.cumsum(lengths))
        at = np.arange(first[-1]) + np.repeat(self.first[entries] - first[:-1], lengths)
        return LexiconTable(self.words[entries], first, self.phones[at], self.costs[entries])

    def rows(self) -> list[Pronunciation]:
        phones = tuple(self.phones.tolist())
        bounds = self.first.tolist()
        strings = map(phones.__getitem__, map(slice, bounds, bounds[1:]))
        return list(map(Pronunciation, self.words.tolist(), strings, self.costs.tolist()))

    def rows_of(self, words: Iterable[int]) -> list[Pronunciation]:
        wanted = np.array(sorted(set(words)), self.words.dtype)
        spans = zip(np.searchsorted(self.words, wanted), np.searchsorted(self.words, wanted, "right"))
        return [self._row(at) for begin, end in spans for at in range(begin, end)]

    def _row(self, at: int) -> Pronunciation:
        phones = self.phones[self.first[at] : self.first[at + 1]]
        return Pronunciation(int(self.words[at]), tuple(phones.tolist()), float(self.costs[at]))

    def with_rows(self, more: Sequence[Pronunciation]) -> "LexiconTable":
        added = LexiconTable.of(more)
        joined = LexiconTable(
            np.append(self.words, added.words),
            np.append(self.first, self.first[-1] + added.first[1:]),
            np.append(self.phones, added.phones),
            np.append(self.costs, added.costs),
        )
        return joined.take(np.argsort(joined.words, kind="stable")) if more else self

    def strings(self) -> np.ndarray:
        """Each entry's phones as bytes, which sort as they do. No phone may be negative."""
        lengths = self.lengths
        width = max(int(lengths.max(initial=0)), 1)
        padded = np.zeros((len(lengths), width), ">u2" if self.phones.max(initial=0) < 65535 else ">u4")
        padded[np.arange(width) < lengths[:, None]] = self.phones + 1
        return padded.view(f"S{width * padded.itemsize}").ravel()
