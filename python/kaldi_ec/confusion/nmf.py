"""Completes a speaker's sparse matrix from the pool's, by non-negative matrix factorisation."""

from collections.abc import Sequence

import numpy as np
import scipy.optimize

from kaldi_ec.confusion.context_model import normalised
from kaldi_ec.confusion.smoothing import SEEN

ROW_THRESHOLD = 2  # a row with fewer non-zero cells is replaced by the speaker-independent one
MAX_RANK = 20
_CONVERGED = 1e-3  # mean squared change of a row from one rank to the next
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


def _update(
    target: np.ndarray, basis: np.ndarray, mix: np.ndarray, rounds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Lee and Seung's multiplicative updates for the Frobenius norm."""
    for _ in range(rounds):
        mix = mix * (basis.T @ target) / (basis.T @ basis @ mix + _TINY)
        basis = basis * (target @ mix.T) / (basis @ (mix @ mix.T) + _TINY)
    return basis, mix


class NmfCompleter:
    """The speaker's matrix is one more column beside the pool's.

    The pool's own factors are found once for each rank, so a speaker needs only a few updates.
    """

    def __init__(self, pool: Sequence[np.ndarray], independent: np.ndarray) -> None:
        self._independent = independent
        self._pool = np.stack(
            [_filled(other, independent, 1).ravel() for other in pool or [independent]], axis=1
        )
        rng = np.random.default_rng(0)
        basis, mix = np.zeros((len(self._pool), 0)), np.zeros((0, self._pool.shape[1]))
        self._factors = []
        # At full rank the factors would only copy the speaker's sparse column back.
        for _ in range(min(MAX_RANK, max(1, len(pool) // 2))):
            basis = np.column_stack([basis, self._pool.mean(axis=1) * rng.uniform(0.5, 1.5, len(basis))])
            mix = np.vstack([mix, rng.uniform(0.05, 0.15, mix.shape[1])])
            basis, mix = _update(self._pool, basis, mix, _UPDATES)
            self._factors.append((basis, mix))

    def complete(self, counts: np.ndarray) -> np.ndarray:
        """Rows of probabilities. The rank is raised until they stop changing."""
        column = _filled(counts, self._independent, ROW_THRESHOLD).ravel()
        target, estimate = np.column_stack([self._pool, column]), np.zeros(counts.shape)
        for basis, mix in self._factors:
            own = scipy.optimize.nnls(basis, column)[0] + 1e-3
            basis, mix = _update(target, basis, np.column_stack([mix, own]), 2)
            previous, estimate = estimate, normalised((basis @ mix[:, -1]).reshape(counts.shape))
            if ((estimate - previous) ** 2).sum(axis=1).mean() < _CONVERGED:
                break
        return estimate
