"""Aligns the letters of a lexicon's words with their phones. A letter has no phone, one or two."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from kaldi_ec.jit import inline, kernel, wide

_EM_ITERATIONS = 6
_EM_WORDS = 15_000  # the most that EM looks at
_TWO_PHONES = 0.05  # the first odds of two phones for a letter, against one
_FLOOR = 1e-7  # lets a rare letter have any phones


class Strings(NamedTuple):
    """String ``i`` is ``labels[first[i]:first[i + 1]]``. Labels begin at 1."""

    first: np.ndarray
    labels: np.ndarray

    @staticmethod
    def of(strings: Sequence[Sequence[str]], ids: Mapping[str, int]) -> "Strings":
        first = np.cumsum([0, *map(len, strings)])
        labels = map(ids.__getitem__, chain.from_iterable(strings))
        return Strings(first, np.fromiter(labels, np.int64, first[-1]))


@inline
def _sound(phones: np.ndarray, end: int, size: int, base: int) -> int:
    """The ``size`` phones before ``end``, as the two digits of a number."""
    if size == 0:
        return 0
    return wide(phones[end - 1]) + (base * wide(phones[end - 2]) if size == 2 else 0)


@inline
def _forward(
    letters: np.ndarray, phones: np.ndarray, odds: np.ndarray, base: int, alpha: np.ndarray, is_sum: bool
) -> None:
    """``alpha[i, j]`` becomes the sum, or else the best, of the alignments of i letters with j phones."""
    for j in range(len(phones) + 1):
        alpha[0, j] = j == 0
    for i in range(len(letters)):
        for j in range(len(phones) + 1):
            total = 0.0
            for size in range(min(j, 2) + 1):
                through = alpha[i, j - size] * odds[letters[i], _sound(phones, j, size, base)]
                total = total + through if is_sum else max(total, through)
            alpha[i + 1, j] = total


@kernel
def _expect(
    words: Strings,
    said: Strings,
    step: int,
    odds: np.ndarray,
    base: int,
    work: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Adds to ``counts`` how often each letter has each sound, in every ``step``-th word."""
    alpha = work[0]
    beta = work[1]
    for word in range(0, len(words.first) - 1, step):
        letters = words.labels[words.first[word] : words.first[word + 1]]
        phones = said.labels[said.first[word] : said.first[word + 1]]
        _forward(letters, phones, odds, base, alpha, True)
        total = alpha[len(letters), len(phones)]
        if not total > 1e-300:
            continue
        for j in range(len(phones) + 1):
            beta[len(letters), j] = (j == len(phones)) / total
        for i in range(len(letters) - 1, -1, -1):
            for j in range(len(phones) + 1):
                beta[i, j] = 0.0
                for size in range(min(len(phones) - j, 2) + 1):
                    sound = _sound(phones, j + size, size, base)
                    onward = odds[letters[i], sound] * beta[i + 1, j + size]
                    beta[i, j] += onward
                    counts[letters[i], sound] += alpha[i, j] * onward


@kernel
def _best_sounds(
    words: Strings, said: Strings, odds: np.ndarray, base: int, alpha: np.ndarray, sounds: np.ndarray
) -> None:
    """Fills ``sounds`` with that of each letter."""
    for word in range(len(words.first) - 1):
        letters = words.labels[words.first[word] : words.first[word + 1]]
        phones = said.labels[said.first[word] : said.first[word + 1]]
        _forward(letters, phones, odds, base, alpha, False)
        j = len(phones)
        for i in range(len(letters) - 1, -1, -1):
            best = -1.0
            best_size = 0
            for size in range(min(j, 2) + 1):
                through = alpha[i, j - size] * odds[letters[i], _sound(phones, j, size, base)]
                if through > best * (1 + 1e-9):  # rounding must not decide which of "ll" is silent
                    best = through
                    best_size = size
            sounds[words.first[word] + i] = _sound(phones, j, best_size, base)
            j -= best_size


def letter_sounds(words: Strings, said: Strings) -> np.ndarray:
    """A row of two phones for each letter of ``words``, in which 0 is none.

    No word may have more than twice as many phones as letters.
    """
    base = int(said.labels.max()) + 1
    odds = np.ones((int(words.labels.max()) + 1, base * base))
    odds[:, base:] = _TWO_PHONES
    work = np.zeros((2, np.diff(words.first).max() + 1, np.diff(said.first).max() + 1))
    step = 1 + len(words.first) // _EM_WORDS
    for _ in range(_EM_ITERATIONS):
        counts = np.full(odds.shape, _FLOOR)
        _expect(words, said, step, odds, base, work, counts)
        odds = counts / counts.sum(axis=1, keepdims=True)
    sounds = np.zeros(len(words.labels), np.int64)
    _best_sounds(words, said, odds, base, work[0], sounds)
    return np.column_stack(np.divmod(sounds, base))
