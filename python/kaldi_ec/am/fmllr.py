"""fMLLR: the affine transform of a speaker's features that makes them likeliest (Gales, 1998)."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.am.gmm import GmmFamily, GmmModel
from kaldi_ec.am.likelihoods import gaussian_posteriors
from kaldi_ec.formats.gmm import Mixtures
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.frontend.pipeline import transform
from kaldi_ec.search.paths import distances, posteriors

SILENCE_WEIGHT = 0.01
MIN_FRAMES = 500.0  # with fewer, Kaldi does not adapt at all
_ITERATIONS = 40
_PAIRS_AT_ONCE = 2048


class PdfPosteriors(NamedTuple):
    """Posteriors of pdfs, as sparse (frame, pdf, weight) entries in order of frames."""

    frame: np.ndarray
    pdf: np.ndarray
    weight: np.ndarray


def tid_frames(lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """The arc and the frame of every entry of ``lattice.tids``."""
    sizes = np.diff(lattice.tid_first)
    arc = np.repeat(np.arange(len(lattice)), sizes)
    time = distances(lattice, sizes.astype(np.float64))[0].astype(np.int64)
    return arc, (time[lattice.src] - lattice.tid_first[:-1])[arc] + np.arange(len(arc))


def occupancy(
    lattice: Lattice, lm_weight: float, model: TransitionModel, silence: Collection[int]
) -> PdfPosteriors:
    """The pdf posteriors of a lattice, with those of silence scaled by ``SILENCE_WEIGHT``."""
    arc, frame = tid_frames(lattice)
    weight = posteriors(lattice, lattice.costs(lm_weight))[arc]
    weight[np.isin(model.phone[lattice.tids], list(silence))] *= SILENCE_WEIGHT
    pairs, which = np.unique(frame * model.num_pdfs + model.pdf[lattice.tids], return_inverse=True)
    weight = np.bincount(which, weight)
    kept = weight > 1e-3
    return PdfPosteriors(pairs[kept] // model.num_pdfs, pairs[kept] % model.num_pdfs, weight[kept])


class FmllrStats:
    """One speaker's sufficient statistics: Gales's beta, K and G."""

    def __init__(self, mixtures: Mixtures) -> None:
        self._mixtures = mixtures
        dim = mixtures.dim
        self._count = 0.0
        self._linear = np.zeros((dim, dim + 1))
        self._quadratic = np.zeros((dim, dim + 1, dim + 1))

    def add(
        self, features: np.ndarray, occupied: PdfPosteriors, aligner: Mixtures, aligner_features: np.ndarray
    ) -> None:
        """Accumulates one utterance's untransformed ``features``.

        Posteriors of Gaussians come from ``aligner`` on ``aligner_features``, as in gmm-post-to-gpost.
        """
        precision, scaled_means = np.zeros((2, *features.shape))
        for begin in range(0, len(occupied.frame), _PAIRS_AT_ONCE):
            frame, pdf, weight = (each[begin : begin + _PAIRS_AT_ONCE] for each in occupied)
            gaussians = gaussian_posteriors(aligner, aligner_features[frame], pdf)
            mass = (gaussians.share * weight[gaussians.pair]).astype(np.float32)[:, None]
            frames, begins = np.unique(frame[gaussians.pair], return_index=True)
            precision[frames] += np.add.reduceat(mass * self._mixtures.inv_vars[gaussians.gaussian], begins)
            scaled_means[frames] += np.add.reduceat(
                mass * self._mixtures.means_invvars[gaussians.gaussian], begins
            )
        extended = np.c_[features, np.ones(len(features))]
        self._count += float(occupied.weight.sum())
        self._linear += scaled_means.T @ extended
        self._quadratic += [(extended.T * column) @ extended for column in precision.T]

    def add_stats(self, other: "FmllrStats") -> None:
        self._count += other._count
        self._linear += other._linear
        self._quadratic += other._quadratic

    def add_prior(self, frames: float) -> None:
        """Adds frames that the model fits exactly: a prior that draws the transform to the identity."""
        mixtures = self._mixtures
        diagonal = range(self._mixtures.dim)
        share = (mixtures.normalized_weights * frames / mixtures.num_pdfs)[:, None]
        means = np.c_[mixtures.means, np.ones(len(share))]
        precision = share * mixtures.inv_vars
        self._count += frames
        self._linear += (share * mixtures.means_invvars).T @ means
        self._quadratic += [(means.T * column) @ means for column in precision.T]
        self._quadratic[:, diagonal, diagonal] += precision.T @ mixtures.variances

    def estimate(self, start: np.ndarray | None = None, iterations: int = _ITERATIONS) -> np.ndarray:
        """The transform, updated one row at a time: each has a closed form given the others."""
        if self._count < MIN_FRAMES:
            self.add_prior(MIN_FRAMES - self._count)
        dim = self._mixtures.dim
        matrix = np.eye(dim, dim + 1) if start is None else start.astype(np.float64)
        inverse = np.linalg.inv(matrix[:, :dim])
        solvers = np.linalg.pinv(self._quadratic, hermitian=True)
        for _ in range(iterations):
            for row, (solver, linear) in enumerate(zip(solvers, self._linear)):
                cofactor = inverse[:, row]
                direction = solver[:, :dim] @ cofactor
                a, b = direction[:dim] @ cofactor, direction @ linear
                # Of the two roots of a x² + b x = count, the one with the sign of b is the better.
                step = 2 * self._count / (b + np.copysign(np.sqrt(b * b + 4 * a * self._count), b))
                new = step * direction + solver @ linear
                change = (new - matrix[row])[:dim] @ inverse
                inverse = inverse - np.outer(cofactor, change / (1 + change[row]))
                matrix[row] = new
        return (matrix if np.isfinite(matrix).all() else np.eye(dim, dim + 1)).astype(np.float32)


Pass = Callable[[str, np.ndarray], Lattice]  # recognises or aligns an utterance's features


class FmllrPasses(NamedTuple):
    """The two searches that fMLLR runs: with the unadapted and the adapted model of a ``GmmFamily``."""

    unadapted: Pass
    adapted: Pass


def estimate_transform(
    models: GmmFamily,
    utterances: Sequence[str],
    features: Callable[[str], np.ndarray],
    passes: FmllrPasses,
    lm_weight: float,
    silence: Collection[int],
) -> np.ndarray:
    """One speaker's transform of ``features``: from an unadapted pass, then from an adapted one."""

    def improved(start: np.ndarray | None, model: GmmModel, search: Pass) -> np.ndarray:
        stats = FmllrStats(models.target.mixtures)
        for utt in utterances:
            plain = features(utt)
            if not len(plain):
                continue
            transformed = plain if start is None else transform(plain, start)
            lattice = search(utt, transformed)
            if len(lattice):
                occupied = occupancy(lattice, lm_weight, model.transitions, silence)
                stats.add(plain, occupied, model.mixtures, transformed)
        return stats.estimate(start)

    first = improved(None, models.unadapted, passes.unadapted)
    return improved(first, models.adapted, passes.adapted)
