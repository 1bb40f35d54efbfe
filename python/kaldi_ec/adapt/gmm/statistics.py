"""The sufficient statistics of aligned speech for a GMM."""

from typing import NamedTuple

import numpy as np
import scipy

from kaldi_ec.am.likelihoods import gaussian_posteriors
from kaldi_ec.formats.gmm import Mixtures

_FRAMES_AT_ONCE = 8192


class GaussianStats(NamedTuple):
    """The statistics of Kaldi's ``AccumAmDiagGmm``, with a row for each Gaussian of the model."""

    frames: np.ndarray  # the occupancies
    first: np.ndarray  # the posterior-weighted sums of the features
    second: np.ndarray  # and of their squares

    @staticmethod
    def gather(mixtures: Mixtures, features: np.ndarray, pdfs: np.ndarray) -> "GaussianStats":
        """Accumulate frames that are aligned to ``pdfs``, with the Gaussian posteriors of ``mixtures``."""
        sums = np.zeros((len(mixtures.weights), 2 * mixtures.dim + 1))
        for begin in range(0, len(pdfs), _FRAMES_AT_ONCE):
            frames = features[begin : begin + _FRAMES_AT_ONCE]
            found = gaussian_posteriors(mixtures, frames, pdfs[begin : begin + _FRAMES_AT_ONCE])
            posteriors = scipy.sparse.csr_array(
                (found.share, (found.gaussian, found.pair)), (len(sums), len(frames))
            )
            sums += posteriors @ np.c_[np.ones(len(frames)), frames, frames.astype(np.float64) ** 2]
        return GaussianStats(sums[:, 0], *np.split(sums[:, 1:], 2, axis=1))
