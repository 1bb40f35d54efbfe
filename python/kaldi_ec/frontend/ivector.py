"""Online i-vectors, as ivector-extract-online2 makes them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from kaldi_ec.formats.gmm import Mixtures
from kaldi_ec.formats.ivector import IvectorModel
from kaldi_ec.frontend.online_cmvn import OnlineCmvn
from kaldi_ec.frontend.pipeline import FrontEnd, cmvn_stats, limit_count

_PERIODS_AT_ONCE = 100


class IvectorState(NamedTuple):
    """The statistics of a speaker's speech so far."""

    cmvn: np.ndarray  # of the earlier utterances
    counts: np.ndarray  # of each Gaussian
    linear: np.ndarray  # the i-vector's linear term, without its prior
    frames: int = 0  # of the present utterance, that are in ``counts`` and ``linear``


class IvectorOptions(NamedTuple):
    """The options of ivector_extractor.conf, with Kaldi's names and defaults."""

    ivector_period: int = 10
    num_gselect: int = 5
    min_post: float = 0.025
    posterior_scale: float = 0.1
    max_count: float = 0.0
    max_remembered_frames: float = 1000.0
    online_cmvn_iextractor: bool = False


@dataclass(frozen=True, eq=False)
class IvectorExtractor:
    """``projection`` splices and applies the LDA, and ``background`` is the diagonal UBM."""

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
        ubm = self.background
        options = self.options
        scores = frames @ ubm.means_invvars.T - 0.5 * (frames * frames) @ ubm.inv_vars.T + ubm.gconsts
        kept = min(options.num_gselect, len(ubm.weights))
        best = np.argpartition(-scores, kept - 1, axis=1)[:, :kept]
        scores = np.take_along_axis(scores, best, axis=1)
        weights = np.exp(scores - scores.max(axis=1, keepdims=True))
        weights *= weights > options.min_post
        weights *= (weights >= options.min_post * weights.sum(axis=1, keepdims=True)) | (weights == 1)
        return best, options.posterior_scale * weights / weights.sum(axis=1, keepdims=True)

    def _solved(self, counts: np.ndarray, linear: np.ndarray) -> np.ndarray:
        """An i-vector for each row of statistics. The prior grows with the counts beyond ``max_count``."""
        offset = self.model.prior_offset * np.eye(self.dim)[0]
        prior = np.maximum(counts.sum(axis=1, keepdims=True) / (self.options.max_count or np.inf), 1)
        quadratic = (counts.astype(np.float32) @ self._terms[1]).reshape(-1, self.dim, self.dim)
        quadratic = quadratic + prior[:, :, None] * np.eye(self.dim)
        return np.linalg.solve(quadratic, (linear + prior * offset)[:, :, None])[:, :, 0] - offset

    def _inputs(self, raw: np.ndarray, frames: range, cmvn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For some frames of an utterance: the features that choose Gaussians, and those that are summed."""
        context = self.projection.context
        low = max(frames.start - context, 0)
        high = frames.stop + context
        first = max(low - self.cmvn.window, 0)
        wanted = slice(frames.start - low, frames.stop - low)
        normalised = self.projection(self.cmvn(raw[first:high], cmvn)[low - first :])[wanted]
        if self.options.online_cmvn_iextractor:
            return normalised, normalised
        return normalised, self.projection(raw[low:high])[wanted]

    def _statistics(
        self, raw: np.ndarray, state: IvectorState, periods: range
    ) -> tuple[np.ndarray, np.ndarray]:
        """The counts and the linear term at each of the frames ``periods``, that frame included."""
        new = range(state.frames, periods[-1] + 1)
        if not new:
            return state.counts[None], state.linear[None]
        normalised, summed = self._inputs(raw, new, state.cmvn)
        gaussians, weights = self._posteriors(normalised)
        rows = np.repeat(np.searchsorted(periods, new), gaussians.shape[1])
        size = len(state.counts)
        counts = csr_array((weights.ravel(), (rows, gaussians.ravel())), (len(periods), size))
        width = summed.shape[1]
        columns = gaussians[:, :, None] * width + np.arange(width)
        weighted = weights[:, :, None] * summed[:, None]
        sums = csr_array(
            (weighted.ravel(), (np.repeat(rows, width), columns.ravel())), (len(periods), size * width)
        )
        linear = sums @ self._terms[0]
        return state.counts + counts.toarray().cumsum(axis=0), state.linear + linear.cumsum(axis=0)

    def extract(
        self, raw: np.ndarray, frames: range, state: IvectorState | None = None
    ) -> tuple[np.ndarray, IvectorState]:
        """An i-vector for each of an utterance's next ``frames``, from the speech up to its period's start.

        Also returns the state to go on from. The result does not depend on how an utterance is cut up.
        """
        if state is None:
            no_cmvn = np.zeros((2, raw.shape[1] + 1))
            state = IvectorState(no_cmvn, np.zeros(len(self.background.weights)), np.zeros(self.dim))
        period = self.options.ivector_period
        starts = range(frames.start - frames.start % period, frames.stop, period)
        found = []
        for at in range(0, len(starts), _PERIODS_AT_ONCE):
            periods = starts[at : at + _PERIODS_AT_ONCE]
            counts, linear = self._statistics(raw, state, periods)
            found.append(self._solved(counts, linear))
            state = IvectorState(state.cmvn, counts[-1], linear[-1], periods[-1] + 1)
        return np.concatenate(found).astype(np.float32)[(np.array(frames) - starts[0]) // period], state

    def handed_on(self, state: IvectorState, raw: np.ndarray) -> IvectorState:
        """The state for the speaker's next utterance, from that at the end of the utterance ``raw``."""
        most = self.options.max_remembered_frames
        kept = min(1.0, most * self.options.posterior_scale / state.counts.sum())
        cmvn = limit_count(state.cmvn + cmvn_stats(raw), most)
        return IvectorState(cmvn, kept * state.counts, kept * state.linear)
