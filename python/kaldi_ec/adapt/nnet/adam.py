"""Adam (Kingma and Ba, 2015), for one layer."""

from dataclasses import replace
from functools import partial

import numpy as np

from kaldi_ec.am.nnet3.layers import Affine, Gradients, Scaling
from kaldi_ec.jit import kernel

_BETAS = (0.8, 0.99)  # the decay of the running means of the gradient and of its square
_EPSILON = 1e-8


@partial(kernel, fastmath=True)
def _step(
    values: np.ndarray, gradient: np.ndarray, mean: np.ndarray, square: np.ndarray, factors: np.ndarray
) -> None:
    """Update ``values`` and the two running means in place. ``factors`` is an array to stay in float32."""
    rate = factors[0]
    mean_gain = factors[1]
    square_gain = factors[2]
    epsilon = factors[3]
    for i in range(len(values)):
        mean[i] += mean_gain * (gradient[i] - mean[i])
        square[i] += square_gain * (gradient[i] * gradient[i] - square[i])
        values[i] -= rate * mean[i] / (np.sqrt(square[i]) + epsilon)


class Adam:
    """Trains a copy of ``layer``, kept as ``self.layer``, in place.

    ``rate`` is relative: a step is about that share of the size of the weights. Per-unit scales are trained
    in the log domain and capped at ``max_weight``, since a batch norm component can store no others.
    """

    def __init__(self, layer: Scaling, rate: float, max_weight: float) -> None:
        self.layer = replace(layer, weights=layer.weights.copy(), bias=layer.bias.copy())
        self._is_matrix = isinstance(layer, Affine)
        self._max_weight = max_weight
        self._steps = 0
        self._rate = rate * (float(np.sqrt(np.mean(layer.weights**2))) if self._is_matrix else 1.0)
        self._moments = [np.zeros((2, each.size), np.float32) for each in (layer.weights, layer.bias)]

    def step(self, gradients: Gradients, rate_factor: float) -> None:
        """Take one step, with the learning rate multiplied by the schedule's ``rate_factor``."""
        self._steps += 1
        gains = ((1 - beta) / (1 - beta**self._steps) for beta in _BETAS)  # with Adam's bias correction
        factors = np.array([rate_factor * self._rate, *gains, _EPSILON], np.float32)
        weights = self.layer.weights
        updated = weights if self._is_matrix else np.zeros_like(weights)  # else the change of log weights
        for values, gradient, (mean, square) in zip((updated, self.layer.bias), gradients, self._moments):
            _step(values.ravel(), gradient.ravel(), mean, square, factors)
        if not self._is_matrix:
            np.minimum(weights * np.exp(updated), self._max_weight, out=weights)
