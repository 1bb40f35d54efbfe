"""Log-likelihoods of Gaussian mixtures, as matrix products over blocks of frames.

Feature weighting may *remove* a feature from a pdf, by giving all its Gaussians one shared density there.
Those densities are scored once for all pdfs, and the removed features are not multiplied.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from kaldi_ec.formats.gmm import Mixtures
from kaldi_ec.formats.lattice import gather_strings
from kaldi_ec.jit import kernel

# Together they keep one product's result in the processor's cache.
FRAMES_AT_ONCE = 128
GAUSSIANS_AT_ONCE = 512
_CALL_COST = 1500  # of one more matrix product, in multiplications a frame
_FLOOR = np.float32(-0.3)  # of x / 64 in exp(x), below which a Gaussian adds nothing that counts


@partial(kernel, fastmath=True)
def _sum_gaussians(scores: np.ndarray, first: np.ndarray, peak: np.ndarray, mass: np.ndarray) -> None:
    """For each pdf and frame, ``peak`` gets the best Gaussian's score, and ``mass`` Σ exp(score - best)."""
    one = np.float32(1)
    frames = scores.shape[1]
    for pdf in range(len(first) - 1):
        top = peak[pdf]
        total = mass[pdf]
        row = scores[first[pdf]]
        for t in range(frames):
            top[t] = row[t]
            total[t] = 0
        for gaussian in range(first[pdf] + 1, first[pdf + 1]):
            row = scores[gaussian]
            for t in range(frames):
                top[t] = max(top[t], row[t])
        for gaussian in range(first[pdf], first[pdf + 1]):
            row = scores[gaussian]
            for t in range(frames):
                # exp(x) as exp(x / 64) ** 64, good to 1e-5: unlike the library's, it vectorises.
                x = max((row[t] - top[t]) * np.float32(1 / 64), _FLOOR)
                y = np.float32(1 / 2) + x * (np.float32(1 / 6) + x * np.float32(1 / 24))
                y = one + x * (one + x * y)
                for _ in range(6):
                    y *= y
                total[t] += y


def _coefficients(mixtures: Mixtures) -> np.ndarray:
    """A row for each Gaussian, to multiply (x, -x²/2, 1) by."""
    return np.hstack([mixtures.means_invvars, mixtures.inv_vars, mixtures.gconsts[:, None]])


def _shared_densities(mixtures: Mixtures) -> tuple[np.ndarray, np.ndarray]:
    """Which features each pdf has had removed, and the coefficients that stand in for those.

    Removing a feature leaves one and the same density in all Gaussians that lack it.
    """
    shared = np.zeros((2, mixtures.dim))
    same = np.zeros(mixtures.inv_vars.shape, bool)
    ordered = np.sort(mixtures.inv_vars.T, axis=1)
    for feature in np.flatnonzero((ordered[:, 2:] == ordered[:, :-2]).any(axis=1)):
        pairs = mixtures.means_invvars[:, feature] + 1j * mixtures.inv_vars[:, feature]
        values, counts = np.unique(pairs, return_counts=True)
        if counts.max() > 2:
            commonest = values[counts.argmax()]
            shared[:, feature] = (commonest.real, commonest.imag)
            same[:, feature] = pairs == commonest
    removed = np.logical_and.reduceat(same, mixtures.first[:-1])
    return removed, np.append(shared * removed.any(axis=0), 0)


def _groups(removed: np.ndarray, sizes: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Groups the pdfs to score together: (their rows of ``removed``, the features that they all lack).

    Pdfs that lack different features are scored apart only where that saves more than it costs. ``sizes``
    has their numbers of Gaussians.
    """
    if not removed.any():
        return [(np.arange(len(removed)), removed[0])]
    masks, kind = np.unique(removed, axis=0, return_inverse=True)
    weights = np.bincount(kind.ravel(), sizes)
    remaining = list(range(len(masks)))
    groups = []
    while remaining:
        kinds = [remaining.pop()]
        mask = masks[kinds[0]]
        while remaining:
            common = (masks[remaining] & mask).sum(axis=1)
            # The multiplications that merging would add, for the group and for each candidate.
            lost = weights[kinds].sum() * (mask.sum() - common)
            lost += weights[remaining] * (masks[remaining].sum(axis=1) - common)
            if 2 * lost.min() > _CALL_COST:
                break
            kinds.append(remaining.pop(int(lost.argmin())))
            mask = mask & masks[kinds[-1]]
        groups.append((np.flatnonzero(np.isin(kind, kinds)), mask))
    return groups


class Coefficients(NamedTuple):
    """The shared densities are scored once for all pdfs, and each Gaussian adds its row of ``table``."""

    table: np.ndarray
    shared: np.ndarray
    removed: np.ndarray

    @staticmethod
    def of(mixtures: Mixtures) -> "Coefficients":
        removed, shared = _shared_densities(mixtures)
        return Coefficients((_coefficients(mixtures) - shared).astype(np.float32), shared, removed)


class _Block(NamedTuple):
    """The pdfs that one matrix product scores."""

    column: int  # of the first of them
    first: np.ndarray  # where each one's Gaussians begin in ``table``, and where the last one's end
    table: np.ndarray
    inputs: np.ndarray | slice  # those that ``table`` has a column for


class GaussianScorer:
    """Scores all pdfs, or those in ``pdfs``, on every frame. It implements ``Scorer``.

    ``coefficients`` are those of ``mixtures``, if the caller has them already.
    """

    def __init__(
        self, mixtures: Mixtures, pdfs: np.ndarray | None = None, coefficients: Coefficients | None = None
    ) -> None:
        pdfs = np.arange(mixtures.num_pdfs) if pdfs is None else pdfs
        table, shared, removed = coefficients or Coefficients.of(mixtures)
        self._shared = shared.astype(np.float32) if shared.any() else None
        sizes = np.diff(mixtures.first)
        order: list[int] = []
        self._blocks = []
        for rows, mask in _groups(removed[pdfs], sizes[pdfs]):
            members = pdfs[rows]
            used = np.flatnonzero(~np.r_[mask, mask, False]) if mask.any() else slice(None)
            part = np.cumsum(sizes[members]) // GAUSSIANS_AT_ONCE
            for block in np.split(members, np.flatnonzero(np.diff(part)) + 1):
                first, own = gather_strings(mixtures.first, table, block)
                self._blocks.append(_Block(len(order), first, np.ascontiguousarray(own[:, used]), used))
                order += block.tolist()
        self.multiplications = sum(block.table.size for block in self._blocks)  # for each frame
        self._buffer_rows = GAUSSIANS_AT_ONCE + int(sizes.max())
        self.column = np.zeros(mixtures.num_pdfs, np.int32)  # where each pdf stands in ``columns``
        self.column[order] = np.arange(len(order))
        self._width = len(order)

    def columns(self, features: np.ndarray) -> np.ndarray:
        """A row for each frame, with the log-likelihood of pdf ``p`` at ``column[p]``."""
        result = np.empty((len(features), self._width), np.float32)
        dim = features.shape[1]
        for begin in range(0, len(features), FRAMES_AT_ONCE):
            frames = features[begin : begin + FRAMES_AT_ONCE]
            # Whole vector registers are quicker than a ragged end.
            padded = len(frames) + -len(frames) % 32
            inputs = np.ones((2 * dim + 1, padded), np.float32)
            inputs[:dim, : len(frames)] = frames.T
            inputs[dim:-1] = -0.5 * inputs[:dim] ** 2
            common = None if self._shared is None else self._shared @ inputs
            peak, mass = np.empty((2, self._width, padded), np.float32)
            buffer = np.empty((self._buffer_rows, padded), np.float32)
            for column, first, table, used in self._blocks:
                scores = np.matmul(table, inputs[used], out=buffer[: len(table)])
                _sum_gaussians(scores, first, peak[column:], mass[column:])
            peak += np.log(mass, out=mass)
            if common is not None:
                peak += common
            result[begin : begin + len(frames)] = peak[:, : len(frames)].T
        return result

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """A row for each frame and a column for each pdf, as gmm-compute-likes gives."""
        return self.columns(features)[:, self.column]


class GaussianPosteriors(NamedTuple):
    """How some (frame, pdf) pairs divide among Gaussians: pair ``i`` has ``first[i]:first[i + 1]``."""

    first: np.ndarray
    pair: np.ndarray
    gaussian: np.ndarray
    share: np.ndarray
    log_likelihood: np.ndarray  # of each pair


def gaussian_posteriors(mixtures: Mixtures, features: np.ndarray, pdfs: np.ndarray) -> GaussianPosteriors:
    """Posteriors of the Gaussians of ``pdfs[i]`` given ``features[i]``."""
    first, gaussian = gather_strings(mixtures.first, np.arange(len(mixtures.weights)), pdfs)
    pair = np.repeat(np.arange(len(pdfs)), np.diff(first))
    x = features[pair]
    linear = mixtures.means_invvars[gaussian] - 0.5 * x * mixtures.inv_vars[gaussian]
    scores = mixtures.gconsts[gaussian] + np.einsum("ij,ij->i", linear, x)
    total = np.logaddexp.reduceat(scores, first[:-1])
    return GaussianPosteriors(first, pair, gaussian, np.exp(scores - total[pair]), total)
