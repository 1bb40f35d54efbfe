"""One speaker's acoustic model, as a small difference from the model that it was adapted from."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.gmm.adapter import AdaptedGmm
from kaldi_ec.adapt.gmm.estimates import with_parameters
from kaldi_ec.am.gmm import GmmModel

_STEPS = 32  # in a standard deviation of a mean, and in a factor of e. Part of the stored format


def _rounded(change: np.ndarray) -> np.ndarray | None:
    steps = np.clip(np.rint(change * _STEPS), -32767, 32767)
    return steps.astype(np.int8 if np.abs(steps).max() < 128 else np.int16) if steps.any() else None


class GmmDelta(NamedTuple):
    """Each part is None where nothing changed."""

    transform: np.ndarray | None = None
    means: np.ndarray | None = None
    variances: np.ndarray | None = None
    weights: np.ndarray | None = None

    @staticmethod
    def between(base: GmmModel, adapted: AdaptedGmm) -> "GmmDelta":
        old, new = base.mixtures, adapted.model.mixtures
        return GmmDelta(
            adapted.transform,
            _rounded((new.means - old.means) * np.sqrt(old.inv_vars)),
            _rounded(np.log(old.inv_vars / new.inv_vars)),
            _rounded(new.log_weights - old.log_weights),
        )

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: part for name, part in self._asdict().items() if part is not None}

    def applied(self, base: GmmModel) -> AdaptedGmm:
        if all(part is None for part in self[1:]):
            return AdaptedGmm(base, self.transform)
        old = base.mixtures
        shift, wider, heavier = (0.0 if part is None else part / _STEPS for part in self[1:])
        mixtures = with_parameters(
            old,
            old.means + shift * np.sqrt(old.variances),
            None if self.variances is None else old.variances * np.exp(wider),
            np.exp(old.log_weights + heavier),
        )
        return AdaptedGmm(replace(base, mixtures=mixtures), self.transform)
