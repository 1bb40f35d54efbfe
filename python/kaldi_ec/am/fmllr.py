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


class Occupancy(NamedTuple):
    """How far each frame belongs to each pdf, where that is not nil, in order of frames."""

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
) -> Occupancy:
    """From the lattice's posteriors, with silence all but left out."""
    arc, frame = tid_frames(lattice)
    weight = posteriors(lattice, lattice.costs(lm_weight))[arc]
    weight[np.isin(model.phone[lattice.tids], list(silence))] *= SILENCE_WEIGHT
    pairs, which = np.unique(frame * model.num_pdfs + model.pdf[lattice.tids], return_inverse=True)
    weight = np.bincount(which, weight)
    kept = weight > 1e-3
    return Occupancy(pairs[kept] // model.num_pdfs, pairs[kept] % model.num_pdfs, weight[kept])


class FmllrStats:
    """One speaker's statistics."""

    def __init__(self, mixtures: Mixtures) -> None:
        self._mixtures, dim = mixtures, mixtures.dim
        self._count, self._linear, self._quadratic = (
            0.0,
            np.zeros((dim, dim + 1)),
            np.zeros((dim, dim + 1, dim + 1)),
        )

    def add(self, features: np.ndarray, occupied: Occupancy, judge: Mixtures, judged: np.ndarray) -> None:
        """The model ``judge``, on its features ``judged``, divides each pdf's frames among its Gaussians."""
        precision, pull = np.zeros((2, *features.shape))
        for begin in range(0, len(occupied.frame), _PAIRS_AT_ONCE):
            frame, pdf, weight = (each[begin : begin + _PAIRS_AT_ONCE] for each in occupied)
            shares = gaussian_posteriors(judge, judged[frame], pdf)
            mass = (shares.share * weight[shares.pair]).astype(np.float32)[:, None]
            frames, begins = np.unique(frame[shares.pair], return_index=True)
            precision[frames] += np.add.reduceat(mass * self._mixtures.inv_vars[shares.gaussian], begins)
            pull[frames] += np.add.reduceat(mass * self._mixtures.means_invvars[shares.gaussian], begins)
        extended = np.c_[features, np.ones(len(features))]
        self._count += float(occupied.weight.sum())
        self._linear += pull.T @ extended
        self._quadratic += [(extended.T * column) @ extended for column in precision.T]

    def absorb(self, other: "FmllrStats") -> None:
        self._count += other._count
        self._linear += other._linear
        self._quadratic += other._quadratic

    def top_up(self, frames: float) -> None:
        """Add frames that the model fits exactly, so that little speech changes little."""
        mixtures, diagonal = self._mixtures, range(self._mixtures.dim)
        share = (mixtures.shares * frames / mixtures.num_pdfs)[:, None]
        means, precision = np.c_[mixtures.means, np.ones(len(share))], share * mixtures.inv_vars
        self._count += frames
        self._linear += (share * mixtures.means_invvars).T @ means
        self._quadratic += [(means.T * column) @ means for column in precision.T]
        self._quadratic[:, diagonal, diagonal] += precision.T @ mixtures.variances

    def estimate(self, start: np.ndarray | None = None, iterations: int = _ITERATIONS) -> np.ndarray:
        """Improve one row at a time; each has a closed form given the others."""
        if self._count < MIN_FRAMES:
            self.top_up(MIN_FRAMES - self._count)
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
    """Searches with a family's unadapted and adapted models."""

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

    def improved(start: np.ndarray | None, judge: GmmModel, search: Pass) -> np.ndarray:
        stats = FmllrStats(models.target.mixtures)
        for utt in utterances:
            if len(plain := features(utt)):
                judged = plain if start is None else transform(plain, start)
                if len(lattice := search(utt, judged)):
                    stats.add(
                        plain,
                        occupancy(lattice, lm_weight, judge.transitions, silence),
                        judge.mixtures,
                        judged,
                    )
        return stats.estimate(start)

    return improved(improved(None, models.unadapted, passes.unadapted), models.adapted, passes.adapted)
