"""The features that a model scores: CMVN, then deltas or splicing and LDA."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np


def _windows(features: np.ndarray, left: int, right: int) -> np.ndarray:
    """Each frame among its neighbours, with the first and last frame repeated beyond the ends."""
    return features.take(np.arange(len(features))[:, None] + np.arange(-left, right + 1), axis=0, mode="clip")


@cache
def _delta_filters(order: int, window: int) -> np.ndarray:
    slope = np.arange(-window, window + 1.0)
    filters = [np.ones(1)]
    for _ in range(order):
        filters.append(np.convolve(filters[-1], slope / (slope @ slope)))
    return np.array([np.pad(each, order * window - len(each) // 2) for each in filters], np.float32)


def _add_deltas(features: np.ndarray, order: int, window: int) -> np.ndarray:
    neighbours = _windows(features, order * window, order * window)
    return (_delta_filters(order, window) @ neighbours).reshape(len(features), -1)


def transform(features: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """As transform-feats: a matrix with one column more than the features is affine."""
    dim = features.shape[1]
    return (features @ matrix[:, :dim].T + matrix[:, dim:].sum(axis=1)).astype(np.float32, copy=False)


def cmvn_stats(raw: np.ndarray) -> np.ndarray:
    """CMVN statistics in Kaldi's layout: a row of sums and the count, and a row of sums of squares."""
    values = raw.astype(np.float64)
    stats = np.zeros((2, raw.shape[1] + 1))
    stats[0, :-1] = values.sum(axis=0)
    stats[1, :-1] = (values**2).sum(axis=0)
    stats[0, -1] = len(values)
    return stats


def limit_count(stats: np.ndarray, frames: float) -> np.ndarray:
    """Scales ``cmvn_stats`` down, so that they count for at most ``frames``."""
    return stats * min(1.0, frames / stats[0, -1])


@dataclass(frozen=True)
class FrontEnd:
    """Turns raw features, such as MFCCs, into those of a model. The defaults are Kaldi's."""

    norm_means: bool = True
    norm_vars: bool = False
    deltas: tuple[int, int] = (2, 2)  # order and window; used without ``lda``
    splice: tuple[int, int] = (4, 4)  # frames to the left and right; used with ``lda``
    lda: np.ndarray | None = None

    @property
    def copies(self) -> int:
        """How many times deltas or splicing multiply the raw dimension."""
        return self.deltas[0] + 1 if self.lda is None else sum(self.splice) + 1

    @property
    def context(self) -> int:
        """The most frames on either side that a frame's features depend on."""
        return self.deltas[0] * self.deltas[1] if self.lda is None else max(self.splice)

    def followed_by(self, matrix: np.ndarray) -> "FrontEnd":
        """This front end with an affine transform folded into its LDA. Deltas first become an equal LDA."""
        splice = self.splice
        lda = self.lda
        if lda is None:
            order, window = self.deltas
            splice = (order * window,) * 2
            lda = np.kron(_delta_filters(order, window), np.eye(len(matrix) // (order + 1)))
        inputs = lda.shape[1] - lda.shape[1] % (sum(splice) + 1)
        bias = matrix[:, :-1] @ lda[:, inputs:].sum(axis=1) + matrix[:, -1]
        return replace(
            self, splice=splice, lda=np.c_[matrix[:, :-1] @ lda[:, :inputs], bias].astype(np.float32)
        )

    def __call__(self, raw: np.ndarray, stats: np.ndarray | None = None) -> np.ndarray:
        """``stats`` are the speaker's ``cmvn_stats``; by default those of ``raw`` itself."""
        if self.norm_means:
            stats = cmvn_stats(raw) if stats is None else stats
            mean, square = stats[:, :-1] / stats[0, -1]
            raw = (raw - mean) / (np.sqrt(np.maximum(square - mean**2, 1e-10)) if self.norm_vars else 1.0)
        raw = raw.astype(np.float32)
        if self.lda is None:
            return _add_deltas(raw, *self.deltas)
        return transform(_windows(raw, *self.splice).reshape(len(raw), -1), self.lda)
