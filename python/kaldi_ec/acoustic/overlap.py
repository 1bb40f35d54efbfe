"""How much two units' distributions of one feature overlap over time (equations 1 to 6).

The paper integrates min(f, g) with 20,001 points. Here min(f, g) = (f + g - |f - g|) / 2: the sum
of a smooth density is exact on a coarse grid, and the only error, at the kinks of |f - g|, has a
closed form. So a few points for each standard deviation are enough.
"""

from functools import partial

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtr

from kaldi_ec.acoustic.units import Units
from kaldi_ec.formats.gmm import Mixtures
from kaldi_ec.jit import kernel

BOUND = 100.0  # the paper integrates from -100 to 100
POINTS_PER_DEVIATION = 2.5
MAX_POINTS = 20_001
_FADED = 1e-6


@partial(kernel, fastmath=True)
def _add_overlaps(density: np.ndarray, total: np.ndarray) -> None:
    """Add to ``total[i, j]``, for j <= i, the trapezoid sum of the lesser of two rows of ``density``."""
    half, sixth, zero = np.float32(0.5), np.float32(1 / 6), np.float32(0)
    for i in range(len(density)):
        f = density[i]
        for j in range(i + 1):
            g = density[j]
            twice = zero
            for x in range(len(f) - 1):
                before, after = f[x] - g[x], f[x + 1] - g[x + 1]
                jump = abs(before - after)
                kink = jump * sixth + before * after / (jump + np.float32(1e-15))
                twice += min(f[x], g[x]) + min(f[x + 1], g[x + 1]) - (kink if before * after < zero else zero)
            total[i, j] += half * twice


def _grid(means: np.ndarray, deviations: np.ndarray, mass: np.ndarray) -> np.ndarray:
    bound = BOUND
    # Features on a larger scale than the paper's must not be cut off.
    while (
        mass @ (ndtr((bound - means) / deviations) - ndtr((-bound - means) / deviations)) < 0.95 * mass.sum()
    ):
        bound *= 2
    low, high = max(-bound, (means - 5 * deviations).min()), min(bound, (means + 5 * deviations).max())
    points = np.clip((high - low) / deviations.min() * POINTS_PER_DEVIATION, 64, MAX_POINTS)
    return np.linspace(low, high, int(points))


def overlaps(mixtures: Mixtures, units: Units, features: list[int] | None = None) -> np.ndarray:
    """[feature, i, j]: equation 4. With j = i it is the unit's expected number of frames."""
    share = csr_array(units.state_pdfs[:, mixtures.pdf] * mixtures.shares).astype(np.float32)
    mass = share.sum(axis=0)
    belongs = units.unit_of_state == np.arange(len(units))[:, None]
    features = list(range(mixtures.dim)) if features is None else features
    result = np.zeros((len(features), len(units), len(units)))
    for total, feature in zip(result, features):
        means, deviations = mixtures.means[:, feature], np.sqrt(mixtures.variances[:, feature])
        grid = _grid(means, deviations, mass)
        states = np.empty((share.shape[0], len(grid)), np.float32)
        centre, scale = means.astype(np.float32)[:, None], (1 / deviations).astype(np.float32)[:, None]
        for begin in range(0, len(grid), 64):
            z = (grid[begin : begin + 64].astype(np.float32) - centre) * scale
            # The floor keeps clear of denormal numbers, which are very slow.
            states[:, begin : begin + 64] = share @ (np.exp(np.maximum(-0.5 * z * z, -25)) * scale)
        for occupied in units.evolution:
            if (alive := np.flatnonzero(belongs @ occupied > _FADED)).size:
                part = np.zeros((len(alive), len(alive)))
                _add_overlaps(
                    (belongs[alive] * np.where(occupied > 1e-9, occupied, 0)).astype(np.float32) @ states,
                    part,
                )
                total[np.ix_(alive, alive)] += part
        total += np.tril(total, -1).T
        total *= (grid[1] - grid[0]) / np.sqrt(2 * np.pi)
    return result


def uncertainty(mixtures: Mixtures, units: Units) -> np.ndarray:
    """[feature, i, j]: the share of unit i that lies under unit j, so 1 where j = i (table I)."""
    areas = overlaps(mixtures, units)
    return np.clip(areas / np.maximum(np.einsum("kii->ki", areas), 1e-30)[:, :, None], 1e-6, 1)
