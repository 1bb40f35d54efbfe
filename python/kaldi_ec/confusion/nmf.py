"""Completes a speaker's sparse matrix from the pool's, by non-negative matrix factorisation."""

from collections.abc import Sequence

import numpy as np
import scipy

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
    """Rows of probabilities, with the speaker-independent row where under ``threshold`` cells are seen."""
    sparse = (counts >= SEEN).sum(axis=1, keepdims=True) < threshold
    return np.where(sparse, independent, normalised(counts))


def _update(
    target: np.ndarray, basis: np.ndarray, activations: np.ndarray, rounds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Lee and Seung's multiplicative updates for the Frobenius norm."""
    for _ in range(rounds):
        activations = activations * (basis.T @ target) / (basis.T @ basis @ activations + _TINY)
        basis = basis * (target @ activations.T) / (basis @ (activations @ activations.T) + _TINY)
    return basis, activations


class NmfCompleter:
    """Factorises a matrix whose columns are the flattened confusion matrices of the pool and of one speaker.

    The pool's own factors are found once for each rank, so a speaker needs only a few updates.
    ``independent`` is the speaker-independent matrix.
    """

    def __init__(self, pool: Sequence[np.ndarray], independent: np.ndarray) -> None:
        self._independent = independent
        self._pool = np.stack(
            [_filled(other, independent, 1).ravel() for other in pool or [independent]], axis=1
        )
        rng = np.random.default_rng(0)
        basis = np.zeros((len(self._pool), 0))
        activations = np.zeros((0, self._pool.shape[1]))
        self._factors = []
        # At full rank the factors would only copy the speaker's sparse column back.
        for _ in range(min(MAX_RANK, max(1, len(pool) // 2))):
            basis = np.column_stack([basis, self._pool.mean(axis=1) * rng.uniform(0.5, 1.5, len(basis))])
            activations = np.vstack([activations, rng.uniform(0.05, 0.15, activations.shape[1])])
            basis, activations = _update(self._pool, basis, activations, _UPDATES)
            self._factors.append((basis, activations))

    def complete(self, counts: np.ndarray) -> np.ndarray:
        """The speaker's matrix as rows of probabilities. The rank is raised until they stop changing."""
        column = _filled(counts, self._independent, ROW_THRESHOLD).ravel()
        target = np.column_stack([self._pool, column])
        estimate = np.zeros(counts.shape)
        for basis, activations in self._factors:
            speaker_activations = scipy.optimize.nnls(basis, column)[0] + 1e-3
            basis, activations = _update(
                target, basis, np.column_stack([activations, speaker_activations]), 2
            )
            previous = estimate
            estimate = normalised((basis @ activations[:, -1]).reshape(counts.shape))
            if ((estimate - previous) ** 2).sum(axis=1).mean() < _CONVERGED:
                break
        return estimate
