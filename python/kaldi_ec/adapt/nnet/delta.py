"""One speaker's network, or a pool's, as a small difference from the one that it was adapted from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.am.nnet3.model import NnetModel

Arrays = Mapping[str, np.ndarray]

_STEPS = 6  # in the root mean square of a matrix's change


class NnetDelta(NamedTuple):
    """``parts`` has, under "weights NAME", "step NAME" and "bias NAME", how each changed layer moved.

    The weights are in steps. Those of a matrix are rounded.
    """

    parts: Arrays

    @staticmethod
    def between(base: NnetModel, tuned: NnetModel) -> "NnetDelta":
        parts: dict[str, np.ndarray] = {}
        for name, old in base.adaptable.items():
            if (new := tuned.adaptable[name]) is not old:
                moved, step = new.weights - old.weights, np.ones(1, np.float32)
                if moved.ndim > 1:
                    step *= max(np.sqrt(np.mean(moved**2)) / _STEPS, 1e-20)
                    moved = np.clip(np.rint(moved / step), -127, 127).astype(np.int8)
                parts |= {f"weights {name}": moved, f"step {name}": step, f"bias {name}": new.bias - old.bias}
        return NnetDelta(parts)

    @staticmethod
    def among(arrays: Arrays) -> "NnetDelta":
        return NnetDelta({name: each for name, each in arrays.items() if " " in name})

    def arrays(self) -> Arrays:
        return self.parts

    def applied(self, base: NnetModel) -> NnetModel:
        parts, layers = self.parts, {}
        for name, old in base.adaptable.items():
            if f"step {name}" in parts:
                weights = old.weights + parts[f"weights {name}"] * parts[f"step {name}"]
                layers[name] = replace(old, weights=weights, bias=old.bias + parts[f"bias {name}"])
        return base.with_layers(layers)
