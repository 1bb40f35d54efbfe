"""Adam (Kingma and Ba, 2015), for one layer."""

from dataclasses import replace
from functools import partial

import numpy as np

from kaldi_ec.am.nnet3.layers import Affine, Gradients, Scaling
from kaldi_ec.jit import kernel

_KEPT = (0.8, 0.99)  # of the gradient's mean, and of its square, at each step


@partial(kernel, fastmath=True)
def _step(
    values: np.ndarray, slope: np.ndarray, mean: np.ndarray, square: np.ndarray, factors: np.ndarray
) -> None:
    rate, fresh, fresh_square, tiny = factors[0], factors[1], factors[2], factors[3]
    for i in range(len(values)):
        mean[i] += fresh * (slope[i] - mean[i])
        square[i] += fresh_square * (slope[i] * slope[i] - square[i])
        values[i] -= rate * mean[i] / (np.sqrt(square[i]) + tiny)


class Adam:
    """Changes ``layer``, a copy, in place. A step is about ``rate`` times the size of the weights.

    The weights of single units move on a log scale, up to ``most``: a batch norm can hold no others.
    """

    def __init__(self, layer: Scaling, rate: float, most: float) -> None:
        self.layer = replace(layer, weights=layer.weights.copy(), bias=layer.bias.copy())
        self._is_matrix, self._most, self._steps = isinstance(layer, Affine), most, 0
        self._rate = rate * (float(np.sqrt(np.mean(layer.weights**2))) if self._is_matrix else 1.0)
        self._moments = [np.zeros((2, each.size), np.float32) for each in (layer.weights, layer.bias)]

    def step(self, slopes: Gradients, pace: float) -> None:
        self._steps += 1
        fresh = ((1 - kept) / (1 - kept**self._steps) for kept in _KEPT)
        factors, weights = np.array([pace * self._rate, *fresh, 1e-8], np.float32), self.layer.weights
        moved = weights if self._is_matrix else np.zeros_like(weights)
        for values, slope, (mean, square) in zip((moved, self.layer.bias), slopes, self._moments):
            _step(values.ravel(), slope.ravel(), mean, square, factors)
        if not self._is_matrix:
            np.minimum(weights * np.exp(moved), self._most, out=weights)
