"""Whether two systems differ, from their errors on the same utterances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

RESAMPLES = 10_000


@dataclass(frozen=True)
class Comparison:
    """A system against a baseline. Differences are in WER points, and negative if the system is better."""

    difference: float
    p_value: float
    low: float
    high: float
    probability_better: float


def matched_pairs(baseline: Sequence[int], system: Sequence[int]) -> float:
    """Two-sided p-value of the matched-pairs test, with each utterance as a segment."""
    gaps = np.subtract(system, baseline)
    if len(gaps) < 2 or not gaps.any():
        return 1.0
    spread = gaps.std(ddof=1) / np.sqrt(len(gaps))
    # Equal gaps have no spread to test against; the sign test still applies.
    return float(2 * ndtr(-abs(gaps.mean()) / spread)) if spread else 0.5 ** (len(gaps) - 1)


def compare(baseline: Sequence[int], system: Sequence[int], words: Sequence[int]) -> Comparison:
    """The matched-pairs test, and a seeded 95% bootstrap interval over utterances."""
    rows = np.stack([np.subtract(system, baseline), words], axis=1)
    # Resampling utterances is drawing their distinct (gap, words) kinds, which are few.
    kinds, counts = np.unique(rows, axis=0, return_counts=True)
    sums = np.random.default_rng(0).multinomial(len(rows), counts / len(rows), RESAMPLES) @ kinds
    samples = 100.0 * sums[:, 0] / np.maximum(sums[:, 1], 1)
    low, high = np.percentile(samples, [2.5, 97.5])
    difference = 100.0 * rows[:, 0].sum() / max(rows[:, 1].sum(), 1)
    p_value = matched_pairs(baseline, system)
    return Comparison(float(difference), p_value, float(low), float(high), float((samples < 0).mean()))
