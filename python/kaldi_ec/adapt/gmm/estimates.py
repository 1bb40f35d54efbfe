"""MAP estimates of a model's means, variances and mixture weights."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from kaldi_ec.adapt.gmm.pdf_kernel import PdfKernel, PriorVariances, Residuals
from kaldi_ec.adapt.gmm.statistics import GaussianStats
from kaldi_ec.formats.gmm import Mixtures

_LEAST_SCALE = 0.1  # of a variance: digital silence would otherwise shrink it to nothing


class MapPrior(NamedTuple):
    """How far a model may follow its speech."""

    variances: PriorVariances
    variance_frames: float = math.inf  # what the model's own variances count for
    weight_frames: float = math.inf  # and its mixture weights


def with_parameters(
    old: Mixtures, means: np.ndarray, variances: np.ndarray | None = None, weights: np.ndarray | None = None
) -> Mixtures:
    inv_vars = old.inv_vars if variances is None else 1 / variances
    arrays = (old.weights if weights is None else weights, means * inv_vars, inv_vars)
    return Mixtures(old.first, *(each.astype(np.float32) for each in arrays))


def _variances(
    old: Mixtures, means: np.ndarray, stats: GaussianStats, kernel: PdfKernel, frames: float
) -> np.ndarray:
    """Scaled for silence and for speech, then for each phone, pdf and Gaussian."""
    squares = (stats.second - 2 * means * stats.first + stats.frames[:, None] * means**2) / old.variances
    scale, every = np.ones_like(means), np.arange(len(means))
    levels = (
        (kernel.is_silence[old.pdf].astype(int), 10),
        (kernel.phone[old.pdf], 2),
        (old.pdf, 1),
        (every, 1),
    )
    for group, firmness in levels:
        members, prior = csr_array((np.ones(len(every)), (group, every))), firmness * frames
        scale *= ((members @ (squares / scale) + prior) / ((members @ stats.frames)[:, None] + prior))[group]
    return old.variances * np.maximum(scale, _LEAST_SCALE)


def map_estimate(old: Mixtures, stats: GaussianStats, kernel: PdfKernel, prior: MapPrior) -> Mixtures:
    means, variances, weights = (
        old.means + Residuals(old, stats, kernel, prior.variances).shifts(),
        None,
        None,
    )
    if prior.variance_frames < math.inf:
        variances = _variances(old, means, stats, kernel, prior.variance_frames)
    if (frames := prior.weight_frames) < math.inf:
        weights = (stats.frames + frames * old.normalized_weights) / (
            np.add.reduceat(stats.frames, old.first[:-1])[old.pdf] + frames
        )
    return with_parameters(old, means, variances, weights)


def plain_map(old: Mixtures, stats: GaussianStats, tau: float = 10.0) -> Mixtures:
    """Each mean by itself, as ``gmm-est-map --update-flags=m`` moves it."""
    return with_parameters(old, (stats.first + tau * old.means) / (stats.frames + tau)[:, None])
