"""Which pdfs a speaker shifts alike: the prior that carries a change to sounds that were never spoken.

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

_CLASSES = 8


class PriorVariances(NamedTuple):
    """Prior variances of a shift, in units of a Gaussian's own: one over each is a number of frames."""

    linear: float  # for global MLLR, and again for that of each class
    related: float  # for nearby pdfs, and again for those of a phone and of its state
    pdf: float
    gaussian: float

    def times(self, factor: float) -> "PriorVariances":
        return PriorVariances(*(factor * each for each in self))


class PdfKernel:
    """Of the pdfs of a model, and of any model adapted from it."""

    def __init__(self, model: GmmModel, lang: Lang) -> None:
        mixtures, transitions = model.mixtures, model.transitions
        self.phone, self._state = (
            make_units(transitions, model.num_pdfs, lang.bases, per_state).owners.argmax(axis=1)
            for per_state in (False, True)
        )
        self.is_silence = np.zeros(model.num_pdfs, bool)
        self.is_silence[transitions.pdf[1:][np.isin(transitions.phone[1:], list(lang.silence))]] = True
        self.unit = np.sqrt(
            mixtures.normalized_weights @ mixtures.variances / model.num_pdfs
        )  # of each feature
        centres = self.pdf_means(mixtures, mixtures.means)
        centres -= centres.mean(axis=0)
        self._centres = (centres / max(np.sqrt((centres**2).sum(axis=1).mean()), 1e-9)).astype(np.float32)
        with warnings.catch_warnings():  # of a class left empty, which does no harm
            warnings.simplefilter("ignore")
            self._class = scipy.cluster.vq.kmeans2(
                self._centres, min(_CLASSES, model.num_pdfs), minit="++", seed=0
            )[1]

    def pdf_means(self, mixtures: Mixtures, values: np.ndarray) -> np.ndarray:
        """Each pdf's mean of its Gaussians' rows of features, in ``unit``."""
        return np.add.reduceat(mixtures.normalized_weights[:, None] * values, mixtures.first[:-1]) / self.unit

    def covariance(self, pdfs: np.ndarray, variances: PriorVariances) -> np.ndarray:
        """Between the shifts of ``pdfs`` and of all pdfs."""
        products, squares = self._centres[pdfs] @ self._centres.T, (self._centres**2).sum(axis=1)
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
    """How far some speech lies from a model's means, and the shifts that this makes likeliest."""

    def __init__(
        self, mixtures: Mixtures, stats: GaussianStats, kernel: PdfKernel, variances: PriorVariances
    ) -> None:
        self._mixtures, self._frames, self._unit = mixtures, stats.frames, kernel.unit
        self._sums = (stats.first - stats.frames[:, None] * mixtures.means) / kernel.unit
        # What a Gaussian's own shift can explain does not count towards its pdf's.
        left = 1 / (1 + stats.frames * variances.gaussian)
        self._own = variances.gaussian * left
        frames, sums = (
            np.add.reduceat(each, mixtures.first[:-1])
            for each in (stats.frames * left, self._sums * left[:, None])
        )
        self._seen = np.flatnonzero(frames > 0.01)
        self._means = sums[self._seen] / frames[self._seen, None]
        self._covariance = kernel.covariance(self._seen, variances)
        self._factor = scipy.linalg.cho_factor(
            self._covariance[:, self._seen] + np.diag(1 / frames[self._seen])
        )

    def blend(self, directions: np.ndarray, precisions: np.ndarray) -> np.ndarray:
        """How much of each direction, a shift for every pdf, the speech shows. ``precisions`` pull to 0."""
        seen = directions[:, self._seen].astype(np.float64)
        flat = seen.transpose(1, 0, 2).reshape(len(self._seen), -1)
        weighed = (
            scipy.linalg.cho_solve(self._factor, flat)
            .reshape(len(self._seen), len(seen), -1)
            .transpose(1, 0, 2)
            .reshape(len(seen), -1)
        )
        return np.linalg.solve(
            weighed @ seen.reshape(len(seen), -1).T + np.diag(precisions), weighed @ self._means.ravel()
        )

    def shifts(self) -> np.ndarray:
        """Of every Gaussian's mean, in features."""
        shared = (self._covariance.T @ scipy.linalg.cho_solve(self._factor, self._means).astype(np.float32))[
            self._mixtures.pdf
        ]
        return (shared + self._own[:, None] * (self._sums - self._frames[:, None] * shared)) * self._unit
