"""How much two units' distributions of one feature overlap over time (Buzo et al., equations 1 to 6).

The paper integrates min(f, g) with 20,001 points. Here min(f, g) = (f + g - |f - g|) / 2: the sum
of a smooth density is exact on a coarse grid, and the only error, at the kinks of |f - g|, has a
closed form. So a few points for each standard deviation are enough.
"""

from functools import partial

import numpy as np
import scipy

from kaldi_ec.adapt.units import Units
from kaldi_ec.formats.gmm import Mixtures
from kaldi_ec.jit import allocating_kernel

BOUND = 100.0  # the paper integrates from -100 to 100
POINTS_PER_DEVIATION = 2.5  # of the narrowest Gaussian
MIN_POINTS = 400
MAX_POINTS = 20_001
_CUTOFF = 5.5  # standard deviations, beyond which a Gaussian counts as 0
_MIN_OCCUPANCY = 1e-7


@allocating_kernel
def _add_gaussians(
    table: np.ndarray, row: np.ndarray, mean: np.ndarray, deviation: np.ndarray, share: np.ndarray
) -> None:
    """Add each weighted Gaussian to its ``row`` of ``table``, at the points 0, 1, 2, ...

    A recurrence gives each value from the one before it, which saves an exp() for every point.
    """
    for g in range(len(row)):
        begin = int(np.ceil(min(max(mean[g] - _CUTOFF * deviation[g], 0), table.shape[1])))
        end = int(min(max(mean[g] + _CUTOFF * deviation[g] + 1, 0), table.shape[1]))
        precision = 1 / deviation[g] ** 2
        gap = begin - mean[g]
        value = share[g] * np.exp(-0.5 * gap * gap * precision) * np.sqrt(precision / (2 * np.pi))
        ratio = np.exp(-(gap + 0.5) * precision)
        decay = np.exp(-precision)
        for x in range(begin, end):
            table[row[g], x] += value
            value *= ratio
            ratio *= decay


@partial(allocating_kernel, fastmath=True)
def _add_overlaps(density: np.ndarray, rows: np.ndarray, total: np.ndarray) -> None:
    """Add to ``total[i, j]``, for ``rows`` j <= i, the trapezoid sum of the lesser of the two rows."""
    half = np.float32(0.5)
    sixth = np.float32(1 / 6)
    zero = np.float32(0)
    for count, i in enumerate(rows):
        f = density[i]
        for j in rows[: count + 1]:
            g = density[j]
            twice = zero
            for x in range(len(f) - 1):
                before = f[x] - g[x]
                after = f[x + 1] - g[x + 1]
                jump = abs(before - after)
                kink = jump * sixth + before * after / (jump + np.float32(1e-15))
                twice += min(f[x], g[x]) + min(f[x + 1], g[x + 1]) - (kink if before * after < zero else zero)
            total[i, j] += half * twice


def _grid(means: np.ndarray, deviations: np.ndarray, mass: np.ndarray) -> tuple[float, float, int]:
    """The integration grid for one feature: its first point, its step and its number of points."""
    bound = BOUND
    # Features on a larger scale than the paper's must not be cut off.
    while (
        mass
        @ (
            scipy.special.ndtr((bound - means) / deviations)
            - scipy.special.ndtr((-bound - means) / deviations)
        )
        < 0.95 * mass.sum()
    ):
        bound *= 2
    low = max(-bound, (means - _CUTOFF * deviations).min())
    high = min(bound, (means + _CUTOFF * deviations).max())
    points = int(np.clip((high - low) / deviations.min() * POINTS_PER_DEVIATION, MIN_POINTS, MAX_POINTS))
    return low, (high - low) / (points - 1), points


def overlaps(mixtures: Mixtures, units: Units, features: list[int] | None = None) -> np.ndarray:
    """[feature, i, j]: the overlap of units i and j (equation 4). For j = i, the expected duration."""
    state_pdfs = scipy.sparse.csr_array(units.state_pdfs.astype(np.float32))
    mass = units.state_pdfs.sum(axis=0)[mixtures.pdf] * mixtures.normalized_weights
    belongs = units.unit_of_state == np.arange(len(units))[:, None]
    # Values near 0 are made 0: products of them would be denormal numbers, which are very slow.
    evolution = np.where(units.evolution > _MIN_OCCUPANCY, units.evolution, 0)
    mixing = (belongs * evolution[:, None]).astype(np.float32)  # equation 1, as [frame, unit, state]
    features = list(range(mixtures.dim)) if features is None else features
    result = np.zeros((len(features), len(units), len(units)))
    for total, feature in zip(result, features):
        means = mixtures.means[:, feature]
        deviations = np.sqrt(mixtures.variances[:, feature])
        low, step, points = _grid(means, deviations, mass)
        pdfs = np.zeros((mixtures.num_pdfs, points), np.float32)
        _add_gaussians(
            pdfs, mixtures.pdf, (means - low) / step, deviations / step, mixtures.normalized_weights
        )
        states = state_pdfs @ pdfs
        for frame in mixing:
            _add_overlaps(frame @ states, np.flatnonzero(frame.any(axis=1)), total)
        total += np.tril(total, -1).T
    return result


def uncertainty(mixtures: Mixtures, units: Units) -> np.ndarray:
    """[feature, i, j]: the share of unit i that lies under unit j, so 1 where j = i (table I)."""
    areas = overlaps(mixtures, units)
    return np.clip(areas / np.maximum(np.einsum("kii->ki", areas), 1e-30)[:, :, None], 1e-6, 1)
