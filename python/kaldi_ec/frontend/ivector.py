"""Online i-vectors, as ivector-extract-online2 makes them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from kaldi_ec.formats.gmm import Mixtures
from kaldi_ec.formats.ivector import IvectorModel
from kaldi_ec.frontend.online_cmvn import OnlineCmvn
from kaldi_ec.frontend.pipeline import FrontEnd, cmvn_stats

_PERIODS_AT_ONCE = 100


class IvectorState(NamedTuple):
    """What a speaker's utterances so far hand on to the next."""

    cmvn: np.ndarray
    counts: np.ndarray  # of each Gaussian
    linear: np.ndarray  # the i-vector's linear term, without its prior


class IvectorOptions(NamedTuple):
    """By Kaldi's names, with its defaults."""

    ivector_period: int = 10
    num_gselect: int = 5
    min_post: float = 0.025
    posterior_scale: float = 0.1
    max_count: float = 0.0
    max_remembered_frames: float = 1000.0
    online_cmvn_iextractor: bool = False


@dataclass(frozen=True, eq=False)
class IvectorExtractor:
    """``projection`` splices and applies the LDA."""

    cmvn: OnlineCmvn
    projection: FrontEnd
    background: Mixtures
    model: IvectorModel
    options: IvectorOptions

    @property
    def dim(self) -> int:
        return int(self.model.projections.shape[2])

    @cached_property
    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        """What a Gaussian's sum of features adds to the linear term, and its count to the quadratic one."""
        linear = self.model.precisions @ self.model.projections
        quadratic = self.model.projections.transpose(0, 2, 1) @ linear
        return linear.reshape(-1, self.dim), quadratic.reshape(len(linear), -1).astype(np.float32)

    def _posteriors(self, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's likeliest Gaussians, and their weights."""
        ubm, options = self.background, self.options
        scores = frames @ ubm.means_invvars.T - 0.5 * (frames * frames) @ ubm.inv_vars.T + ubm.gconsts
        best = np.argpartition(-scores, min(options.num_gselect, len(ubm.weights)) - 1, axis=1)
        scores = np.take_along_axis(scores, best := best[:, : options.num_gselect], axis=1)
        weights = np.exp(scores - scores.max(axis=1, keepdims=True))
        weights *= weights > options.min_post
        weights *= (weights >= options.min_post * weights.sum(axis=1, keepdims=True)) | (weights == 1)
        return best, options.posterior_scale * weights / weights.sum(axis=1, keepdims=True)

    def _solved(self, counts: np.ndarray, linear: np.ndarray) -> np.ndarray:
        """The prior grows with the counts beyond ``max_count``."""
        most, offset = self.options.max_count, self.model.prior_offset * np.eye(self.dim)[0]
        prior = np.maximum(counts.sum(axis=1, keepdims=True) / (most or np.inf), 1)
        quadratic = (counts.astype(np.float32) @ self._terms[1]).reshape(-1, self.dim, self.dim)
        quadratic = quadratic + prior[:, :, None] * np.eye(self.dim)
        return np.linalg.solve(quadratic, (linear + prior * offset)[:, :, None])[:, :, 0] - offset

    def nothing(self, dim: int) -> IvectorState:
        """For features of this dimension."""
        return IvectorState(
            np.zeros((2, dim + 1)), np.zeros(len(self.background.weights)), np.zeros(self.dim)
        )

    def _inputs(self, raw: np.ndarray, cmvn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The frames that choose Gaussians, and those that are summed."""
        normalised = self.projection(self.cmvn(raw, cmvn))
        return normalised, normalised if self.options.online_cmvn_iextractor else self.projection(raw)

    def __call__(
        self, raw: np.ndarray, earlier: IvectorState | None = None
    ) -> tuple[np.ndarray, IvectorState]:
        """An i-vector for each frame, from the speech up to the start of its period."""
        size, period = len(self.background.weights), self.options.ivector_period
        cmvn, counts, linear = earlier or self.nothing(raw.shape[1])
        normalised, frames = self._inputs(raw, cmvn)
        step, found = period * _PERIODS_AT_ONCE, []
        for begin in range(0, len(raw), step):
            times = np.arange(
                max(begin - period + 1, 0), min(begin + step - period, (len(raw) - 1) // period * period) + 1
            )
            (gaussians, weights), row = self._posteriors(normalised[times]), -((begin - times) // period)
            rows, width = np.repeat(row, gaussians.shape[1]), frames.shape[1]
            added = csr_array((weights.ravel(), (rows, gaussians.ravel())), (row[-1] + 1, size))
            columns = gaussians[:, :, None] * width + np.arange(width)
            weighted = weights[:, :, None] * frames[times, None]
            sums = csr_array(
                (weighted.ravel(), (np.repeat(rows, width), columns.ravel())), (row[-1] + 1, size * width)
            )
            so_far = counts + added.toarray().cumsum(axis=0), linear + (sums @ self._terms[0]).cumsum(axis=0)
            found.append(self._solved(*so_far))
            counts, linear = (each[-1] for each in so_far)
        ivectors = np.concatenate(found).astype(np.float32)[np.arange(len(raw)) // period]
        return ivectors, self.handed_on(IvectorState(cmvn, counts, linear), raw)

    def continued(self, so_far: IvectorState, raw: np.ndarray, new: slice) -> tuple[np.ndarray, IvectorState]:
        """For a stream: one i-vector, after the rows ``new`` of the utterance's latest frames."""
        normalised, frames = (each[new] for each in self._inputs(raw, so_far.cmvn))
        gaussians, weights = self._posteriors(normalised)
        np.put_along_axis(shares := np.zeros((len(frames), len(so_far.counts))), gaussians, weights, axis=1)
        used = np.flatnonzero(added := shares.sum(axis=0))
        terms = self._terms[0].reshape(len(added), -1, self.dim)[used].reshape(-1, self.dim)
        counts, linear = so_far.counts + added, so_far.linear + (shares[:, used].T @ frames).ravel() @ terms
        return self._solved(counts[None], linear[None])[0].astype(np.float32), IvectorState(
            so_far.cmvn, counts, linear
        )

    def handed_on(self, so_far: IvectorState, raw: np.ndarray) -> IvectorState:
        """At the end of the utterance ``raw``."""
        cmvn, most = so_far.cmvn + cmvn_stats(raw), self.options.max_remembered_frames
        kept = min(1.0, most * self.options.posterior_scale / so_far.counts.sum())
        return IvectorState(cmvn * min(1.0, most / cmvn[0, -1]), kept * so_far.counts, kept * so_far.linear)
