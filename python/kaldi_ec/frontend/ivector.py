"""Online i-vectors, as ivector-extract-online2 makes them."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kaldi_ec.formats.gmm import Mixtures
from kaldi_ec.formats.ivector import IvectorModel
from kaldi_ec.frontend.online_cmvn import OnlineCmvn
from kaldi_ec.frontend.pipeline import FrontEnd, cmvn_stats, limit_count
from kaldi_ec.jit import kernel

_PERIODS_AT_ONCE = 100


class IvectorState(NamedTuple):
    """The statistics of a speaker's speech so far."""

    cmvn: np.ndarray  # of the earlier utterances
    # The sum of the posteriors, and then the i-vector's linear and quadratic terms without their prior.
    sums: np.ndarray
    frames: int = 0  # of the present utterance, that are in ``sums``


class IvectorOptions(NamedTuple):
    """The options of ivector_extractor.conf, with Kaldi's names and defaults."""

    ivector_period: int = 10
    num_gselect: int = 5
    min_post: float = 0.025
    posterior_scale: float = 0.1
    max_count: float = 0.0
    max_remembered_frames: float = 1000.0
    online_cmvn_iextractor: bool = False


@partial(kernel, fastmath={"contract"})
def _accumulate(
    features: np.ndarray,
    gaussians: np.ndarray,
    weights: np.ndarray,
    terms: tuple[np.ndarray, np.ndarray],
    ends: np.ndarray,
    sums: np.ndarray,
    found: np.ndarray,
) -> None:
    """Adds each frame to ``sums``. Row i of ``found`` gets them as they are after ``ends[i]`` frames."""
    linear, quadratic = terms
    dim = linear.shape[2]
    linear_sums = sums[1 : 1 + dim]
    quadratic_sums = sums[1 + dim :]
    for row in range(len(ends)):
        for frame in range(ends[row - 1] if row else 0, ends[row]):
            for rank in range(gaussians.shape[1]):
                weight = weights[frame, rank]
                if not weight:
                    continue
                gaussian = gaussians[frame, rank]
                sums[0] += weight
                for feature in range(features.shape[1]):
                    value = weight * features[frame, feature]
                    for at in range(dim):
                        linear_sums[at] += value * linear[gaussian, feature, at]
                for at in range(dim * dim):
                    quadratic_sums[at] += weight * quadratic[gaussian, at]
        for at in range(len(sums)):
            found[row, at] = sums[at]


class IvectorTerms(NamedTuple):
    """All that extraction needs of an ``IvectorModel``, in half the memory."""

    linear: np.ndarray  # [Gaussian, feature, i-vector]: what its sum of features adds to the linear term
    quadratic: np.ndarray  # [Gaussian, flattened matrix]: what its count adds to the quadratic one
    prior_offset: float

    @staticmethod
    def of(model: IvectorModel) -> "IvectorTerms":
        linear = model.precisions @ model.projections
        quadratic = model.projections.transpose(0, 2, 1) @ linear
        return IvectorTerms(linear, quadratic.reshape(len(linear), -1).astype(np.float32), model.prior_offset)


@dataclass(frozen=True, eq=False)
class IvectorExtractor:
    """``projection`` splices and applies the LDA, and ``background`` is the diagonal UBM."""

    cmvn: OnlineCmvn
    projection: FrontEnd
    background: Mixtures
    terms: IvectorTerms
    options: IvectorOptions

    @property
    def dim(self) -> int:
        return int(self.terms.linear.shape[2])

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

    def _solved(self, sums: np.ndarray) -> np.ndarray:
        """An i-vector for each row of statistics. The prior grows with the counts beyond ``max_count``."""
        counts, linear, quadratic = np.hsplit(sums, [1, 1 + self.dim])
        offset = self.terms.prior_offset * np.eye(self.dim)[0]
        prior = np.maximum(counts / (self.options.max_count or np.inf), 1)
        quadratic = quadratic.reshape(-1, self.dim, self.dim) + prior[:, :, None] * np.eye(self.dim)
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

    def _statistics(self, raw: np.ndarray, state: IvectorState, periods: range) -> np.ndarray:
        """The ``sums`` at each of the frames ``periods``, that frame included."""
        new = range(state.frames, periods[-1] + 1)
        if not new:
            return state.sums[None]
        normalised, summed = self._inputs(raw, new, state.cmvn)
        gaussians, weights = self._posteriors(normalised)
        found = np.empty((len(periods), len(state.sums)))
        ends = np.maximum(np.array(periods) + 1 - new.start, 0)
        frames = (
            np.ascontiguousarray(summed, float),
            np.ascontiguousarray(gaussians),
            weights.astype(float, "C"),
        )
        _accumulate(*frames, self.terms[:2], ends, state.sums.copy(), found)
        return found

    def extract(
        self, raw: np.ndarray, frames: range, state: IvectorState | None = None
    ) -> tuple[np.ndarray, IvectorState]:
        """An i-vector for each of an utterance's next ``frames``, from the speech up to its period's start.

        Also returns the state to go on from. The result does not depend on how an utterance is cut up.
        """
        if state is None:
            no_cmvn = np.zeros((2, raw.shape[1] + 1))
            state = IvectorState(no_cmvn, np.zeros(1 + self.dim + self.dim**2))
        period = self.options.ivector_period
        starts = range(frames.start - frames.start % period, frames.stop, period)
        found = []
        for at in range(0, len(starts), _PERIODS_AT_ONCE):
            periods = starts[at : at + _PERIODS_AT_ONCE]
            sums = self._statistics(raw, state, periods)
            found.append(self._solved(sums))
            state = IvectorState(state.cmvn, sums[-1], periods[-1] + 1)
        return np.concatenate(found).astype(np.float32)[(np.array(frames) - starts[0]) // period], state

    def handed_on(self, state: IvectorState, raw: np.ndarray) -> IvectorState:
        """The state for the speaker's next utterance, from that at the end of the utterance ``raw``."""
        most = self.options.max_remembered_frames
        kept = min(1.0, most * self.options.posterior_scale / state.sums[0])
        cmvn = limit_count(state.cmvn + cmvn_stats(raw), most)
        return IvectorState(cmvn, kept * state.sums)
