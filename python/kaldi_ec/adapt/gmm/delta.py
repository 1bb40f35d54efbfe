"""One speaker's acoustic model, as a small difference from the model that it was adapted from."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.gmm.adapter import AdaptedGmm
from kaldi_ec.adapt.gmm.estimates import with_parameters
from kaldi_ec.am.gmm import GmmModel

_STEPS = 32  # quantisation steps per unit of change. Part of the stored format


def _quantized(change: np.ndarray) -> np.ndarray | None:
    """``change`` in whole steps, as the smallest integer type that holds it. None if all are zero."""
    steps = np.clip(np.rint(change * _STEPS), -32767, 32767)
    if not steps.any():
        return None
    return steps.astype(np.int8 if np.abs(steps).max() < 128 else np.int16)


class GmmDelta(NamedTuple):
    """The quantised change of each Gaussian, and the fMLLR transform. A part that did not change is None."""

    transform: np.ndarray | None = None
    means: np.ndarray | None = None  # the shifts, in standard deviations
    variances: np.ndarray | None = None  # the log ratios of new to old
    weights: np.ndarray | None = None  # likewise

    @staticmethod
    def between(base: GmmModel, adapted: AdaptedGmm) -> "GmmDelta":
        old = base.mixtures
        new = adapted.model.mixtures
        return GmmDelta(
            adapted.transform,
            _quantized((new.means - old.means) * np.sqrt(old.inv_vars)),
            _quantized(np.log(old.inv_vars / new.inv_vars)),
            _quantized(new.log_weights - old.log_weights),
        )

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays to store, under the names of the fields."""
        return {name: part for name, part in self._asdict().items() if part is not None}

    def applied(self, base: GmmModel) -> AdaptedGmm:
        """The adapted model, rebuilt from the one that it was adapted from."""
        changes = (self.means, self.variances, self.weights)
        if all(part is None for part in changes):
            return AdaptedGmm(base, self.transform)
        old = base.mixtures
        shift, log_variance_ratio, log_weight_ratio = (
            0.0 if part is None else part / _STEPS for part in changes
        )
        mixtures = with_parameters(
            old,
            old.means + shift * np.sqrt(old.variances),
            None if self.variances is None else old.variances * np.exp(log_variance_ratio),
            np.exp(old.log_weights + log_weight_ratio),
        )
        return AdaptedGmm(replace(base, mixtures=mixtures), self.transform)
