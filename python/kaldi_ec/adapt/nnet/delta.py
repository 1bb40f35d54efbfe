"""One speaker's network, or a pool's, as a small difference from the one that it was adapted from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.am.nnet3.model import NnetModel

Arrays = Mapping[str, np.ndarray]

_STEPS = 6  # quantisation steps in the root mean square of a matrix's change


class NnetDelta(NamedTuple):
    """The change of each trained layer, as three arrays of ``parts``.

    "bias NAME" is added to the bias, and "weights NAME" times "step NAME" to the weights. A matrix's change
    is quantised to 8 bits. That of per-unit scales is exact, with a step of 1.
    """

    parts: Arrays

    @staticmethod
    def between(base: NnetModel, tuned: NnetModel) -> "NnetDelta":
        parts: dict[str, np.ndarray] = {}
        for name, old in base.adaptable.items():
            new = tuned.adaptable[name]
            if new is old:
                continue
            change = new.weights - old.weights
            step = np.ones(1, np.float32)
            if change.ndim > 1:
                step *= max(np.sqrt(np.mean(change**2)) / _STEPS, 1e-20)
                change = np.clip(np.rint(change / step), -127, 127).astype(np.int8)
            parts |= {f"weights {name}": change, f"step {name}": step, f"bias {name}": new.bias - old.bias}
        return NnetDelta(parts)

    @staticmethod
    def among(arrays: Arrays) -> "NnetDelta":
        """Pick the delta out of stored arrays. Only its names contain a space."""
        return NnetDelta({name: each for name, each in arrays.items() if " " in name})

    def arrays(self) -> Arrays:
        return self.parts

    def applied(self, base: NnetModel) -> NnetModel:
        """The adapted network, rebuilt from the one that it was adapted from."""
        layers = {}
        for name, old in base.adaptable.items():
            if f"step {name}" in self.parts:
                weights = old.weights + self.parts[f"weights {name}"] * self.parts[f"step {name}"]
                layers[name] = replace(old, weights=weights, bias=old.bias + self.parts[f"bias {name}"])
        return base.with_layers(layers)
