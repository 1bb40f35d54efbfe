"""The subspace method: each phone is a few eigenvectors of its patterns (Ghulam et al., 2002)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

PRIOR_PATTERNS = 5.0  # when a subspace is adapted, it weighs as much as this many new patterns


def _leading(symmetric: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues, and their eigenvectors as rows."""
    from scipy.linalg import eigh  # only training needs it, and it is slow to import

    values, vectors = eigh(symmetric, subset_by_index=(len(symmetric) - count, len(symmetric) - 1))
    return np.maximum(values[::-1], 0), vectors.T[::-1]


def _canonical(values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Eigenvectors with unit length and a fixed sign; zero where the eigenvalue is negligible."""
    largest = vectors[np.arange(len(vectors)), np.abs(vectors).argmax(axis=1)]
    scale = np.sign(largest) / np.maximum(np.linalg.norm(vectors, axis=1), 1e-12)
    scale[values <= 1e-6 * values[0]] = 0
    return vectors * scale[:, None]


@dataclass(frozen=True)
class Subspaces:
    """A subspace for each phone. A *pattern* is a phone segment's features as one unit vector."""

    values: np.ndarray  # phones x eigenvalues, largest first
    vectors: np.ndarray  # phones x eigenvectors x pattern size

    @staticmethod
    def fit(correlations: np.ndarray, count: int) -> "Subspaces":
        """Keep ``count`` eigenvectors of each phone's autocorrelation matrix of patterns."""
        pairs = [_leading(matrix, count) for matrix in correlations]
        return Subspaces(
            np.array([values for values, _ in pairs]), np.array([_canonical(*pair) for pair in pairs])
        )

    def adapted(self, patterns: np.ndarray, phones: np.ndarray) -> "Subspaces":
        """Each phone's subspace moved towards its rows of ``patterns``: the more rows, the further."""
        values = self.values.copy()
        vectors = self.vectors.copy()
        for phone in np.unique(phones):
            prior = vectors[phone] * np.sqrt(PRIOR_PATTERNS * values[phone])[:, None]
            rows = np.concatenate([prior, patterns[phones == phone]])
            if len(rows) < rows.shape[1]:  # the same eigenvalues, from the smaller matrix
                eigenvalues, mixtures = _leading(rows @ rows.T, len(prior))
                directions = mixtures @ rows
            else:
                eigenvalues, directions = _leading(rows.T @ rows, len(prior))
            values[phone] = eigenvalues / (PRIOR_PATTERNS + len(rows) - len(prior))
            vectors[phone] = _canonical(eigenvalues, directions)
        return Subspaces(values, vectors)

    @cached_property
    def _columns(self) -> np.ndarray:
        return np.ascontiguousarray(self.vectors.reshape(-1, self.vectors.shape[2]).T, np.float32)

    @cached_property
    def _weighted(self) -> np.ndarray:
        weights = np.sqrt(self.values / np.maximum(self.values[:, :1], 1e-12))
        return (self.vectors * np.sqrt(weights)[:, :, None]).astype(np.float32)

    def similarities(self, patterns: np.ndarray) -> np.ndarray:
        """The squared projection (equation 1) of each pattern (a row) on each phone (a column)."""
        return ((patterns @ self._columns) ** 2).reshape(len(patterns), *self.values.shape).sum(axis=2)

    def weighted_similarities(self, patterns: np.ndarray) -> np.ndarray:
        """The same, with each direction counted by the root of its share of the first eigenvalue."""
        squares = (patterns @ self._weighted.reshape(-1, patterns.shape[1]).T) ** 2
        return squares.reshape(len(patterns), *self.values.shape).sum(axis=2)

    def weighted_similarity(self, patterns: np.ndarray, phones: np.ndarray) -> np.ndarray:
        """``weighted_similarities`` of each pattern to its own phone only."""
        return ((self._weighted[phones] @ patterns[:, :, None]) ** 2).sum(axis=(1, 2))


def paper_score(name: str, similarities: np.ndarray, phones: np.ndarray, max_similarity: float) -> np.ndarray:
    """Each segment's log-likelihood: equation 3 (``cm``), normalised by 5 (``ncm-mean``) or 6 (``ncm``)."""
    likelihoods = np.minimum(similarities - max_similarity, 0)
    own = likelihoods[np.arange(len(phones)), phones]
    if name == "cm":
        return own
    return own - (likelihoods.max(axis=1) if name == "ncm" else np.log(np.exp(likelihoods).mean(axis=1)))
