"""The significance test of whether a change's held-out errors show that it will help in use."""

from collections.abc import Hashable

import numpy as np
import scipy

from kaldi_ec.heldout.folds import Split

LEVEL = 0.2  # two-sided: a change that does nothing passes one time in ten
# The standard deviation of a change's effect on one unspoken word: this many times its larger effect in
# the two rounds plus their difference. Measured on isolated digits, for discriminative and MAP learners.
_WORD_DEVIATION = 1.5


class Guard:
    """Compares the errors before and after a change. Each array has an entry for each row of ``split``."""

    def __init__(self, split: Split) -> None:
        self.split = split
        self.words = max(float(split.weights @ split.words), 1.0)
        # Repetitions of a held-out prompt or word stand or fall together, so they count as one trial.
        numbers: dict[Hashable, int] = {}
        trials = []
        for index, utterance in zip(split.round_of.tolist(), split.rows.tolist()):
            topic = split.rounds[index].topics[utterance]
            key = (index, None, utterance) if topic is None else (index, topic)
            trials.append(numbers.setdefault(key, len(numbers)))
        self._trial = np.array(trials, int)

    def total(self, errors: np.ndarray) -> float:
        """The weighted sum of the rows' errors, in which each utterance counts once."""
        return float(self.split.weights @ errors)

    def wer(self, errors: np.ndarray) -> float:
        return round(100 * self.total(errors) / self.words, 2)

    def p_value(self, before: np.ndarray, after: np.ndarray) -> float:
        """The two-sided p-value of the difference. With every word covered, it is the matched-pairs test."""
        gains = self.split.weights * np.subtract(before, after)
        variance = self._unspoken_variance(gains)
        trials = 0
        for index in range(len(self.split.rounds)):
            rows = self.split.round_of == index
            trial = np.unique(self._trial[rows], return_inverse=True)[1]
            count = trial.max(initial=0) + 1
            if count < 2:
                return 1.0
            deviations = np.bincount(trial, gains[rows] - gains[rows].mean())
            variance += count / (count - 1) * deviations @ deviations
            trials += count
        if not gains.any():
            return 1.0
        if variance > 1e-12:
            return float(2 * scipy.special.ndtr(-abs(gains.sum()) / np.sqrt(variance)))
        return 0.5 ** (trials - 1)  # equal gains have no spread to test against, but the sign test applies

    def accepts(self, before: np.ndarray, after: np.ndarray, level: float = LEVEL) -> bool:
        """Whether the errors fall by more than chance, and the choice of words, would explain."""
        return self.total(after) < self.total(before) and self.p_value(before, after) < level

    def keeps(self, before: np.ndarray, after: np.ndarray, is_proven: bool, level: float = LEVEL) -> bool:
        """As ``accepts``, but a change that ``is_proven`` for stands unless it is significantly worse.

        That is for one already proved elsewhere, as on a pool of other speakers. It does not apply if few
        words were spoken.
        """
        if is_proven and len(self.split.rounds) == 1 and not self.split.coverage.has_few_words:
            return not self.accepts(after, before, level)
        return self.accepts(before, after, level)

    def _unspoken_variance(self, gains: np.ndarray) -> float:
        """The added variance from testing on a few words, when the unspoken ones may fare otherwise."""
        effects = np.bincount(self.split.round_of, gains / self.split.weights, len(self.split.rounds))
        word_deviation = _WORD_DEVIATION * (np.abs(effects).max() + np.ptp(effects))
        return float((word_deviation * self.split.coverage.sampling_error) ** 2)
