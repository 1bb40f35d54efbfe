"""MAP estimates of a model's means, variances and mixture weights."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from kaldi_ec.adapt.gmm.pdf_kernel import PdfKernel, PriorVariances, Residuals
from kaldi_ec.adapt.gmm.statistics import GaussianStats
from kaldi_ec.formats.gmm import Mixtures

_MIN_VARIANCE_SCALE = 0.1  # digital silence would otherwise shrink a variance to nothing


class MapPrior(NamedTuple):
    """The prior of MAP estimation. The counts are Kaldi's tau; an infinite one turns that update off."""

    variances: PriorVariances  # of the shifts of the means
    variance_frames: float = math.inf  # the number of frames that the old variances count for
    weight_frames: float = math.inf  # the same for the old mixture weights


def with_parameters(
    old: Mixtures, means: np.ndarray, variances: np.ndarray | None = None, weights: np.ndarray | None = None
) -> Mixtures:
    """A copy of ``old`` with new means, and with new variances and weights if they are given."""
    inv_vars = old.inv_vars if variances is None else 1 / variances
    arrays = (old.weights if weights is None else weights, means * inv_vars, inv_vars)
    return Mixtures(old.first, *(each.astype(np.float32) for each in arrays))


def _variances(
    old: Mixtures, means: np.ndarray, stats: GaussianStats, kernel: PdfKernel, tau: float
) -> np.ndarray:
    """Hierarchical MAP: scale the variances of silence and speech, then of each phone, pdf and Gaussian."""
    squares = (stats.second - 2 * means * stats.first + stats.frames[:, None] * means**2) / old.variances
    scale = np.ones_like(means)
    gaussians = np.arange(len(means))
    levels = (  # each Gaussian's group, and the prior count of a group
        (kernel.is_silence[old.pdf].astype(int), 10 * tau),
        (kernel.phone[old.pdf], 2 * tau),
        (old.pdf, tau),
        (gaussians, tau),
    )
    for group, prior in levels:
        members = scipy.sparse.csr_array((np.ones(len(gaussians)), (group, gaussians)))
        scale *= ((members @ (squares / scale) + prior) / ((members @ stats.frames)[:, None] + prior))[group]
    return old.variances * np.maximum(scale, _MIN_VARIANCE_SCALE)


def map_estimate(old: Mixtures, stats: GaussianStats, kernel: PdfKernel, prior: MapPrior) -> Mixtures:
    """MAP in which related pdfs share their shifts, so that Gaussians with no data move too."""
    means = old.means + Residuals(old, stats, kernel, prior.variances).shifts()
    variances = weights = None
    if prior.variance_frames < math.inf:
        variances = _variances(old, means, stats, kernel, prior.variance_frames)
    if prior.weight_frames < math.inf:
        tau = prior.weight_frames
        pdf_frames = np.add.reduceat(stats.frames, old.first[:-1])
        weights = (stats.frames + tau * old.normalized_weights) / (pdf_frames[old.pdf] + tau)
    return with_parameters(old, means, variances, weights)


def plain_map(old: Mixtures, stats: GaussianStats, tau: float = 10.0) -> Mixtures:
    """Standard MAP of each mean by itself, as ``gmm-est-map --update-flags=m`` does it."""
    return with_parameters(old, (stats.first + tau * old.means) / (stats.frames + tau)[:, None])
