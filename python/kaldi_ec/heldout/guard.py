"""The one guard: whether held-out errors show that a change will help in use."""

from collections.abc import Hashable

import numpy as np
from scipy.special import ndtr

from kaldi_ec.heldout.folds import Split

LEVEL = 0.2  # two-sided: a change that does nothing passes one time in ten
# The standard deviation of a change's effect on one unspoken word: this many times its larger effect in
# the two rounds plus their difference. Measured on isolated digits, for discriminative and MAP learners.
_STRAY = 1.5


class Guard:
    """Errors come as arrays with an entry for each row of ``split``, the unchanged system's first."""

    def __init__(self, split: Split) -> None:
        self.split = split
        self.words = max(float(split.weights @ split.words), 1.0)
        # Repetitions of a held-out prompt or word stand or fall together, so they count as one trial.
        topics = [
            (k, split.rounds[k].topics[at], at) for k, at in zip(split.round_of.tolist(), split.rows.tolist())
        ]
        numbers: dict[Hashable, int] = {}
        keys = [(k, topic) if topic is not None else (k, None, at) for k, topic, at in topics]
        self._trial = np.array([numbers.setdefault(key, len(numbers)) for key in keys], int)

    def total(self, errors: np.ndarray) -> float:
        """The errors to expect in as many words of use as there are in the utterances."""
        return float(self.split.weights @ errors)

    def wer(self, errors: np.ndarray) -> float:
        return round(100 * self.total(errors) / self.words, 2)

    def p_value(self, before: np.ndarray, after: np.ndarray) -> float:
        """Two-sided. With every word covered, this is the matched-pairs test."""
        gains = self.split.weights * np.subtract(before, after)
        variance, trials = self._unspoken_variance(gains), 0
        for index in range(len(self.split.rounds)):
            rows = self.split.round_of == index
            trial = np.unique(self._trial[rows], return_inverse=True)[1]
            if (count := trial.max(initial=0) + 1) < 2:
                return 1.0
            apart = np.bincount(trial, gains[rows] - gains[rows].mean())
            variance, trials = variance + count / (count - 1) * apart @ apart, trials + count
        if not gains.any():
            return 1.0
        # Equal gains have no spread to test against; the sign test still applies.
        return (
            float(2 * ndtr(-abs(gains.sum()) / np.sqrt(variance)))
            if variance > 1e-12
            else 0.5 ** (trials - 1)
        )

    def accepts(self, before: np.ndarray, after: np.ndarray, level: float = LEVEL) -> bool:
        """Whether the errors fall by more than chance, and the choice of words, would explain."""
        return self.total(after) < self.total(before) and self.p_value(before, after) < level

    def keeps(self, before: np.ndarray, after: np.ndarray, is_vouched: bool, level: float = LEVEL) -> bool:
        """As ``accepts``; but what a pool has proved stands until refuted, unless few words were spoken."""
        if is_vouched and len(self.split.rounds) == 1 and not self.split.coverage.is_thin:
            return not self.accepts(after, before, level)
        return self.accepts(before, after, level)

    def _unspoken_variance(self, gains: np.ndarray) -> float:
        """A few held-out words only stand in for the unspoken ones, which may each fare otherwise."""
        effects = np.bincount(self.split.round_of, gains / self.split.weights, len(self.split.rounds))
        return float((_STRAY * (np.abs(effects).max() + np.ptp(effects)) * self.split.coverage.luck) ** 2)
