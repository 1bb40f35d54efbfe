"""Completes a speaker's sparse matrix from the pool's, by non-negative matrix factorisation."""

from collections.abc import Sequence

import numpy as np

from kaldi_ec.confusion.context_model import normalised
from kaldi_ec.confusion.smoothing import SEEN

ROW_THRESHOLD = 2  # a row with fewer non-zero cells is replaced by the speaker-independent one
MAX_RANK = 30
_CONVERGED = 2e-3  # mean squared change of a row from one rank to the next
_UPDATES = 60
_TINY = 1e-9


def weighted_distance(estimate: np.ndarray, full_counts: np.ndarray) -> float:
    """Squared distance to the speaker's full matrix, each row weighted by its share of the counts."""
    return float(
        normalised(full_counts.sum(axis=1)) @ ((estimate - normalised(full_counts)) ** 2).sum(axis=1)
    )


def _filled(counts: np.ndarray, independent: np.ndarray, threshold: int) -> np.ndarray:
    sparse = (counts >= SEEN).sum(axis=1, keepdims=True) < threshold
    return np.where(sparse, independent, normalised(counts))


def complete(counts: np.ndarray, pool: Sequence[np.ndarray], independent: np.ndarray) -> np.ndarray:
    """Rows of probabilities for the speaker of ``counts``. ``pool`` holds other speakers' counts."""
    columns = [_filled(other, independent, 1) for other in pool] + [
        _filled(counts, independent, ROW_THRESHOLD)
    ]
    target = np.stack([column.ravel() for column in columns], axis=1)
    rng = np.random.default_rng(0)
    basis, mix = np.zeros((len(target), 0)), np.zeros((0, len(columns)))
    estimate = np.zeros(counts.shape)
    # At full rank the factors would only copy the speaker's sparse column back.
    for _ in range(min(MAX_RANK, max(1, len(pool) // 2))):
        basis = np.column_stack([basis, target.mean(axis=1) * rng.uniform(0.5, 1.5, len(target))])
        mix = np.vstack([mix, rng.uniform(0.05, 0.15, len(columns))])
        for _ in range(_UPDATES):  # Lee and Seung's updates for the Frobenius norm
            mix *= (basis.T @ target) / (basis.T @ basis @ mix + _TINY)
            basis *= (target @ mix.T) / (basis @ (mix @ mix.T) + _TINY)
        previous, estimate = estimate, normalised((basis @ mix[:, -1]).reshape(counts.shape))
        if ((estimate - previous) ** 2).sum(axis=1).mean() < _CONVERGED:
            break
    return estimate
