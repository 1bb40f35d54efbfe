"""Log-likelihoods of Gaussian mixtures, as matrix products over blocks of frames."""

from functools import partial
from typing import NamedTuple

import numpy as np

from kaldi_ec.formats.gmm import Mixtures
from kaldi_ec.formats.lattice import gather_strings
from kaldi_ec.jit import kernel

# Together they keep one product's result in the processor's cache.
FRAMES_AT_ONCE = 256
GAUSSIANS_AT_ONCE = 512
_FLOOR = np.float32(-0.3)


@partial(kernel, fastmath=True)
def _mix(scores: np.ndarray, first: np.ndarray, peak: np.ndarray, mass: np.ndarray) -> None:
    """For each pdf and frame, the best Gaussian's score and the sum of exp(score - best)."""
    one, frames = np.float32(1), scores.shape[1]
    for pdf in range(len(first) - 1):
        top, total = peak[pdf], mass[pdf]
        row = scores[first[pdf]]
        for t in range(frames):
            top[t], total[t] = row[t], 0
        for gaussian in range(first[pdf] + 1, first[pdf + 1]):
            row = scores[gaussian]
            for t in range(frames):
                top[t] = max(top[t], row[t])
        for gaussian in range(first[pdf], first[pdf + 1]):
            row = scores[gaussian]
            for t in range(frames):
                # exp(x) as exp(x / 64) ** 64, good to 1e-5: unlike the library's exp, it vectorises.
                x = max((row[t] - top[t]) * np.float32(1 / 64), _FLOOR)
                y = one + x * (
                    one + x * (np.float32(1 / 2) + x * (np.float32(1 / 6) + x * np.float32(1 / 24)))
                )
                for _ in range(6):
                    y *= y
                total[t] += y


def expand(features: np.ndarray) -> np.ndarray:
    """Rows (x, -x²/2, 1), in which a Gaussian's log-density is linear."""
    return np.hstack([features, -0.5 * features**2, np.ones((len(features), 1), features.dtype)])


def coefficients(mixtures: Mixtures) -> np.ndarray:
    """A row for each Gaussian, to multiply ``expand(features)`` by."""
    return np.hstack([mixtures.means_invvars, mixtures.inv_vars, mixtures.gconsts[:, None]])


def _shared_densities(mixtures: Mixtures) -> tuple[np.ndarray, np.ndarray]:
    """Which features each pdf has had removed, and the coefficients that stand in for those.

    Removing a feature leaves one and the same density in all Gaussians that lack it.
    """
    shared = np.zeros((2, mixtures.dim))
    same = np.zeros(mixtures.inv_vars.shape, bool)
    for feature in range(mixtures.dim):
        pairs = mixtures.means_invvars[:, feature] + 1j * mixtures.inv_vars[:, feature]
        values, counts = np.unique(pairs, return_counts=True)
        if counts.max() > 2:
            commonest = values[counts.argmax()]
            shared[:, feature], same[:, feature] = (commonest.real, commonest.imag), pairs == commonest
    removed = np.logical_and.reduceat(same, mixtures.first[:-1])
    return removed, np.append(shared * removed.any(axis=0), 0)


class _Block(NamedTuple):
    rows: slice  # of the reordered pdfs
    first: np.ndarray
    inputs: np.ndarray | slice
    coefficients: np.ndarray


class Scorer:
    """Scores all pdfs, or those in ``pdfs``, on every frame. Removed features cost no work."""

    def __init__(self, mixtures: Mixtures, pdfs: np.ndarray | None = None) -> None:
        pdfs = np.arange(mixtures.num_pdfs) if pdfs is None else pdfs
        removed, shared = _shared_densities(mixtures)
        # The shared densities are scored once for all pdfs, and each Gaussian adds its difference.
        table = (coefficients(mixtures) - shared).astype(np.float32)
        self._shared = shared.astype(np.float32) if shared.any() else None
        masks, group = np.unique(removed[pdfs], axis=0, return_inverse=True)
        self._blocks: list[_Block] = []
        order: list[int] = []
        for index, mask in enumerate(masks):
            members = pdfs[group.ravel() == index]
            inputs = np.flatnonzero(~np.r_[mask, mask, False]) if mask.any() else slice(None)
            part = np.cumsum(np.diff(mixtures.first)[members]) // GAUSSIANS_AT_ONCE
            for some in np.split(members, np.flatnonzero(np.diff(part)) + 1):
                first, rows = gather_strings(mixtures.first, table, some)
                span = slice(len(order), len(order) + len(some))
                self._blocks.append(_Block(span, first, inputs, np.ascontiguousarray(rows[:, inputs])))
                order += some.tolist()
        self.column = np.zeros(mixtures.num_pdfs, np.int32)  # where each pdf stands in ``columns``
        self.column[order] = np.arange(len(order))
        self._width = len(order)

    def columns(self, features: np.ndarray) -> np.ndarray:
        """A row for each frame, with the log-likelihood of pdf ``p`` at ``column[p]``."""
        result = np.empty((len(features), self._width), np.float32)
        for begin in range(0, len(features), FRAMES_AT_ONCE):
            frames = features[begin : begin + FRAMES_AT_ONCE]
            # Whole vector registers are quicker than a ragged end.
            inputs = np.zeros((2 * frames.shape[1] + 1, len(frames) + -len(frames) % 32), np.float32)
            inputs[:, : len(frames)] = expand(frames).T
            peak, mass = np.empty((2, self._width, inputs.shape[1]), np.float32)
            for block in self._blocks:
                _mix(
                    block.coefficients @ inputs[block.inputs], block.first, peak[block.rows], mass[block.rows]
                )
            peak += np.log(mass, out=mass)
            if self._shared is not None:
                peak += self._shared @ inputs
            result[begin : begin + len(frames)] = peak[:, : len(frames)].T
        return result

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """A row for each frame and a column for each pdf, as gmm-compute-likes gives."""
        return self.columns(features)[:, self.column]


class Shares(NamedTuple):
    """How some (frame, pdf) pairs divide among Gaussians: pair ``i`` has ``first[i]:first[i + 1]``."""

    first: np.ndarray
    pair: np.ndarray
    gaussian: np.ndarray
    share: np.ndarray
    log_likelihood: np.ndarray  # of each pair


def gaussian_shares(mixtures: Mixtures, features: np.ndarray, pdfs: np.ndarray) -> Shares:
    """Posteriors of the Gaussians of ``pdfs[i]`` given ``features[i]``."""
    first, gaussian = gather_strings(mixtures.first, np.arange(len(mixtures.weights)), pdfs)
    pair = np.repeat(np.arange(len(pdfs)), np.diff(first))
    x = features[pair]
    linear = mixtures.means_invvars[gaussian] - 0.5 * x * mixtures.inv_vars[gaussian]
    scores = mixtures.gconsts[gaussian] + np.einsum("ij,ij->i", linear, x)
    total = np.logaddexp.reduceat(scores, first[:-1])
    return Shares(first, pair, gaussian, np.exp(scores - total[pair]), total)
