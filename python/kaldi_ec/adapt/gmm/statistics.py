"""What aligned speech says of each Gaussian."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from kaldi_ec.am.likelihoods import gaussian_posteriors
from kaldi_ec.formats.gmm import Mixtures

_FRAMES_AT_ONCE = 8192


class GaussianStats(NamedTuple):
    frames: np.ndarray
    first: np.ndarray  # the sums of the frames that belong to each Gaussian
    second: np.ndarray  # and of their squares

    @staticmethod
    def gather(judge: Mixtures, features: np.ndarray, pdfs: np.ndarray) -> "GaussianStats":
        """``judge`` divides each frame among the Gaussians of its pdf."""
        sums = np.zeros((len(judge.weights), 2 * judge.dim + 1))
        for begin in range(0, len(pdfs), _FRAMES_AT_ONCE):
            frames = features[begin : begin + _FRAMES_AT_ONCE]
            shares = gaussian_posteriors(judge, frames, pdfs[begin : begin + _FRAMES_AT_ONCE])
            owners = csr_array((shares.share, (shares.gaussian, shares.pair)), (len(sums), len(frames)))
            sums += owners @ np.c_[np.ones(len(frames)), frames, frames.astype(np.float64) ** 2]
        return GaussianStats(sums[:, 0], *np.split(sums[:, 1:], 2, axis=1))
