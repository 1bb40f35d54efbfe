"""The subspace method: each phone is a few eigenvectors of its patterns (Ghulam et al., 2002)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

PRIOR_PATTERNS = 5.0  # what a subspace counts for when it is adapted to new patterns


def _leading(symmetric: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues, and their eigenvectors as rows."""
    from scipy.linalg import eigh  # only training needs it, and it is slow to import

    values, vectors = eigh(symmetric, subset_by_index=(len(symmetric) - count, len(symmetric) - 1))
    return np.maximum(values[::-1], 0), vectors.T[::-1]


def _tidy(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Unit length and a fixed sign; zero where the patterns span fewer directions than were asked for."""
    largest = vectors[np.arange(len(vectors)), np.abs(vectors).argmax(axis=1)]
    scale = (
        np.sign(largest) * (values > 1e-6 * values[0]) / np.maximum(np.linalg.norm(vectors, axis=1), 1e-12)
    )
    return vectors * scale[:, None]


@dataclass(frozen=True)
class Subspaces:
    values: np.ndarray  # phones x eigenvalues, largest first
    vectors: np.ndarray  # phones x eigenvectors x pattern size

    @staticmethod
    def fit(correlations: np.ndarray, count: int) -> "Subspaces":
        """From each phone's mean outer product of patterns."""
        found = [_leading(matrix, count) for matrix in correlations]
        return Subspaces(np.array([values for values, _ in found]), np.array([_tidy(*f) for f in found]))

    def adapted(self, patterns: np.ndarray, phones: np.ndarray) -> "Subspaces":
        """Each phone's subspace moved towards its rows of ``patterns``: the more rows, the further."""
        values, vectors = self.values.copy(), self.vectors.copy()
        for phone in np.unique(phones):
            prior = vectors[phone] * np.sqrt(PRIOR_PATTERNS * values[phone])[:, None]
            rows = np.concatenate([prior, patterns[phones == phone]])
            if len(rows) < rows.shape[1]:  # the same eigenvalues, from the smaller matrix
                found, mixtures = _leading(rows @ rows.T, len(prior))
                directions = mixtures @ rows
            else:
                found, directions = _leading(rows.T @ rows, len(prior))
            values[phone] = found / (PRIOR_PATTERNS + len(rows) - len(prior))
            vectors[phone] = _tidy(found, directions)
        return Subspaces(values, vectors)

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.ascontiguousarray(self.vectors.reshape(-1, self.vectors.shape[2]).T, np.float32)

    @cached_property
    def _weighted(self) -> np.ndarray:
        weights = np.sqrt(self.values / np.maximum(self.values[:, :1], 1e-12))
        return (self.vectors * np.sqrt(weights)[:, :, None]).astype(np.float32)

    def similarities(self, patterns: np.ndarray) -> np.ndarray:
        """Equation 1, for each pattern (a row) and each phone (a column)."""
        return ((patterns @ self._columns) ** 2).reshape(len(patterns), *self.values.shape).sum(axis=2)

    def weighted_similarities(self, patterns: np.ndarray) -> np.ndarray:
        """The same, with each direction counted by the root of its share of the first eigenvalue."""
        squares = (patterns @ self._weighted.reshape(-1, patterns.shape[1]).T) ** 2
        return squares.reshape(len(patterns), *self.values.shape).sum(axis=2)

    def weighted_similarity(self, patterns: np.ndarray, phones: np.ndarray) -> np.ndarray:
        """Only for each pattern's own phone."""
        return ((self._weighted[phones] @ patterns[:, :, None]) ** 2).sum(axis=(1, 2))


def paper_score(name: str, similarities: np.ndarray, phones: np.ndarray, max_similarity: float) -> np.ndarray:
    """Each segment's log-likelihood: equation 3 (``cm``), normalised by 5 (``ncm-mean``) or 6 (``ncm``)."""
    likelihoods = np.minimum(similarities - max_similarity, 0)
    own = likelihoods[np.arange(len(phones)), phones]
    if name == "cm":
        return own
    return own - (likelihoods.max(axis=1) if name == "ncm" else np.log(np.exp(likelihoods).mean(axis=1)))
