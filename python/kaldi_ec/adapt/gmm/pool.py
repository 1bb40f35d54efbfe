"""Eigenvoice adaptation: a prior for a speaker's GMM, learned from a pool of other speakers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_ec.adapt.gmm.estimates import with_parameters
from kaldi_ec.adapt.gmm.pdf_kernel import PdfKernel, PriorVariances, Residuals
from kaldi_ec.adapt.gmm.statistics import GaussianStats
from kaldi_ec.formats.gmm import Mixtures

_COMMON_PRIOR = PriorVariances(0.02, 0.02, 0.02, 0.05)
_SPEAKER_PRIOR = PriorVariances(0.02, 0.02, 0.02, 0.03)
_MAX_EIGENVOICES = 64
_EIGENVOICE_PRECISION = 2.5  # the prior variance along an eigenvoice is the pool's own, divided by this
_MAX_SHIFT_WEIGHT = 1.5


@dataclass(frozen=True)
class Pool:
    """The mean shift of a pool's speakers, and the principal components of their own shifts about it."""

    shift: np.ndarray  # [Gaussian, feature]
    eigenvoices: np.ndarray  # [eigenvoice, pdf, feature], in units of ``PdfKernel.stddev``

    @staticmethod
    def learn(base: Mixtures, speakers: Sequence[GaussianStats], kernel: PdfKernel) -> "Pool":
        """Estimate it from each speaker's statistics, gathered after fMLLR."""
        total = GaussianStats(*(sum(parts, np.zeros(parts[0].shape)) for parts in zip(*speakers)))
        shift = Residuals(base, total, kernel, _COMMON_PRIOR).shifts()
        common = with_parameters(base, base.means + shift)
        shifts = (Residuals(common, stats, kernel, _SPEAKER_PRIOR).shifts() for stats in speakers)
        own = np.array([kernel.pdf_means(base, each) for each in shifts], np.float32)
        supervectors = own.reshape(len(own), -1)
        _, eigenvectors = np.linalg.eigh(supervectors @ supervectors.T)
        leading = eigenvectors[:, ::-1][:, :_MAX_EIGENVOICES]
        eigenvoices = leading.T @ supervectors / np.float32(np.sqrt(_EIGENVOICE_PRECISION * len(own)))
        return Pool(shift.astype(np.float32), eigenvoices.reshape(-1, *own.shape[1:]))

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays to store, under their stored names."""
        return {"shift": self.shift, "voices": self.eigenvoices.astype(np.float16)}

    def adapt(
        self, base: Mixtures, stats: GaussianStats, kernel: PdfKernel, variances: PriorVariances
    ) -> tuple[Mixtures, float]:
        """Move the means of ``base`` along the common shift and the eigenvoices, to fit one speaker.

        Also returns the weight of the common shift: about 1 for a speaker like the pool's, and 0 for others.
        """
        directions = np.concatenate([kernel.pdf_means(base, self.shift)[None], self.eigenvoices])
        coefficients = Residuals(base, stats, kernel, variances).coefficients(directions)
        weight = float(np.clip(coefficients[0], 0, _MAX_SHIFT_WEIGHT))
        own = np.tensordot(coefficients[1:], self.eigenvoices, 1)[base.pdf] * kernel.stddev
        return with_parameters(base, base.means + weight * self.shift + own), weight
