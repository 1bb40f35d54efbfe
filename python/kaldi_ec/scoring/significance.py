"""Whether two systems differ, from their errors on the same utterances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

RESAMPLES = 10_000


@dataclass(frozen=True)
class Comparison:
    """A system against a baseline. Differences are in WER points, and negative if the system is better."""

    difference: float
    p_value: float  # of the matched-pairs test
    low: float  # the ends of the difference's 95% bootstrap interval
    high: float
    probability_better: float  # the share of bootstrap samples in which the system wins


def matched_pairs(baseline: Sequence[int], system: Sequence[int]) -> float:
    """Two-sided p-value of the matched-pairs test, with each utterance as a segment."""
    differences = np.subtract(system, baseline)
    if len(differences) < 2 or not differences.any():
        return 1.0
    standard_error = differences.std(ddof=1) / np.sqrt(len(differences))
    # If all differences are equal there is no variance to test against, so the sign test is used.
    return (
        float(2 * scipy.special.ndtr(-abs(differences.mean()) / standard_error))
        if standard_error
        else 0.5 ** (len(differences) - 1)
    )


def compare(baseline: Sequence[int], system: Sequence[int], words: Sequence[int]) -> Comparison:
    """The matched-pairs test, and a seeded 95% bootstrap interval over utterances.

    Each argument has a number for each utterance: the two systems' errors, and the reference words.
    """
    rows = np.stack([np.subtract(system, baseline), words], axis=1)
    # Few (difference, words) rows are distinct, so drawing a count for each is a fast way to resample.
    distinct_rows, counts = np.unique(rows, axis=0, return_counts=True)
    sums = np.random.default_rng(0).multinomial(len(rows), counts / len(rows), RESAMPLES) @ distinct_rows
    samples = 100.0 * sums[:, 0] / np.maximum(sums[:, 1], 1)
    low, high = np.percentile(samples, [2.5, 97.5])
    difference = 100.0 * rows[:, 0].sum() / max(rows[:, 1].sum(), 1)
    p_value = matched_pairs(baseline, system)
    return Comparison(float(difference), p_value, float(low), float(high), float((samples < 0).mean()))
