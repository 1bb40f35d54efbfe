"""The prior over shifts of the means, which carries adaptation to pdfs that have no data.

A speaker's shift of each pdf's means is a Gaussian process over pdfs. A linear kernel on the pdfs' own
means is MLLR with a prior, and the same within a cluster is MLLR by regression classes.
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy

from kaldi_ec.adapt.gmm.statistics import GaussianStats
from kaldi_ec.adapt.units import make_units
from kaldi_ec.am.gmm import GmmModel
from kaldi_ec.formats.gmm import Mixtures
from kaldi_ec.formats.lang_dir import Lang

_NUM_REGRESSION_CLASSES = 8


class PriorVariances(NamedTuple):
    """The prior variance of each part of a mean's shift, relative to the variance of a feature.

    The inverse of each is a count of frames, like tau in MAP.
    """

    linear: float  # of the global MLLR transform, and again of each regression class's
    related: float  # of the part shared by nearby pdfs, and again by those of one phone, and of one HMM state
    pdf: float  # of the part shared only by one pdf's Gaussians
    gaussian: float  # of each Gaussian's own part

    def times(self, factor: float) -> "PriorVariances":
        return PriorVariances(*(factor * each for each in self))


class PdfKernel:
    """The covariance function over the pdfs of ``model``. It also serves any model adapted from that."""

    def __init__(self, model: GmmModel, lang: Lang) -> None:
        mixtures = model.mixtures
        transitions = model.transitions
        self.phone, self._state = (
            make_units(transitions, model.num_pdfs, lang.bases, per_state).owners.argmax(axis=1)
            for per_state in (False, True)
        )
        self.is_silence = np.zeros(model.num_pdfs, bool)
        self.is_silence[transitions.pdf[1:][np.isin(transitions.phone[1:], list(lang.silence))]] = True
        # Each feature's typical standard deviation within a Gaussian.
        self.stddev = np.sqrt(mixtures.normalized_weights @ mixtures.variances / model.num_pdfs)
        centres = self.pdf_means(mixtures, mixtures.means)
        centres -= centres.mean(axis=0)
        self._centres = (centres / max(np.sqrt((centres**2).sum(axis=1).mean()), 1e-9)).astype(np.float32)
        num_classes = min(_NUM_REGRESSION_CLASSES, model.num_pdfs)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a class may be left empty, which does no harm
            _, self._class = scipy.cluster.vq.kmeans2(self._centres, num_classes, minit="++", seed=0)

    def pdf_means(self, mixtures: Mixtures, values: np.ndarray) -> np.ndarray:
        """Average [Gaussian, feature] ``values`` within each pdf, and divide them by ``stddev``."""
        weighted = mixtures.normalized_weights[:, None] * values
        return np.add.reduceat(weighted, mixtures.first[:-1]) / self.stddev

    def covariance(self, pdfs: np.ndarray, variances: PriorVariances) -> np.ndarray:
        """The prior covariance of the shifts, with a row for each of ``pdfs`` and a column for every pdf."""
        products = self._centres[pdfs] @ self._centres.T
        squares = (self._centres**2).sum(axis=1)
        same_class, same_phone, same_state = (
            each[pdfs, None] == each for each in (self._class, self.phone, self._state)
        )
        related = np.exp(2 * products - squares[pdfs, None] - squares) + same_phone + same_state
        result = (
            variances.linear * (products + 0.5) * (1 + same_class.astype(np.float32))
            + variances.related * related
        )
        result[np.arange(len(pdfs)), pdfs] += variances.pdf
        return result


class Residuals:
    """Gaussian-process regression on the residuals of aligned frames from the means of ``mixtures``."""

    def __init__(
        self, mixtures: Mixtures, stats: GaussianStats, kernel: PdfKernel, variances: PriorVariances
    ) -> None:
        self._mixtures = mixtures
        self._frames = stats.frames
        self._stddev = kernel.stddev
        self._sums = (stats.first - stats.frames[:, None] * mixtures.means) / kernel.stddev
        # What a Gaussian's own shift can explain does not count towards its pdf's.
        discount = 1 / (1 + stats.frames * variances.gaussian)
        self._own_variance = variances.gaussian * discount
        pdf_frames = np.add.reduceat(stats.frames * discount, mixtures.first[:-1])
        pdf_sums = np.add.reduceat(self._sums * discount[:, None], mixtures.first[:-1])
        self._observed = np.flatnonzero(pdf_frames > 0.01)  # the pdfs that have data
        self._means = pdf_sums[self._observed] / pdf_frames[self._observed, None]
        self._covariance = kernel.covariance(self._observed, variances)
        noise = np.diag(1 / pdf_frames[self._observed])
        self._cholesky = scipy.linalg.cho_factor(self._covariance[:, self._observed] + noise)

    def coefficients(self, directions: np.ndarray) -> np.ndarray:
        """The MAP weight of each of the [direction, pdf, feature] shifts, under a standard normal prior."""
        count = len(directions)
        observed = directions[:, self._observed].astype(np.float64)
        by_pdf = observed.transpose(1, 0, 2).reshape(len(self._observed), -1)
        solved = scipy.linalg.cho_solve(self._cholesky, by_pdf).reshape(len(self._observed), count, -1)
        solved = solved.transpose(1, 0, 2).reshape(count, -1)
        precision = solved @ observed.reshape(count, -1).T + np.eye(count)
        return np.linalg.solve(precision, solved @ self._means.ravel())

    def shifts(self) -> np.ndarray:
        """The posterior mean of every Gaussian's shift, in the units of the features."""
        pdf_shifts = self._covariance.T @ scipy.linalg.cho_solve(self._cholesky, self._means).astype(
            np.float32
        )
        shared = pdf_shifts[self._mixtures.pdf]
        own = self._own_variance[:, None] * (self._sums - self._frames[:, None] * shared)
        return (shared + own) * self._stddev
