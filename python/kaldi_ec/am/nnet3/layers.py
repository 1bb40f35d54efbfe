"""What a network's nodes compute, forwards and backwards. Arrays have a row for each frame."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy


class Gradients(NamedTuple):
    """The gradient of a loss with respect to a layer's parameters."""

    weights: np.ndarray
    bias: np.ndarray

    def plus(self, other: "Gradients") -> "Gradients":
        return Gradients(self.weights + other.weights, self.bias + other.bias)


@dataclass(frozen=True, eq=False)
class Layer:
    """The base of all layers, and itself the identity."""

    inputs: int  # the input dimension of one frame

    @property
    def outputs(self) -> int:
        return self.inputs

    @property
    def times(self) -> tuple[int, ...]:
        """The input has the frames at these offsets, side by side."""
        return (0,)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return x

    def back(self, x: np.ndarray, y: np.ndarray, grad: np.ndarray) -> np.ndarray:
        """Backpropagates: from the gradient at the output ``y`` to that at the input ``x``."""
        return grad


class Relu(Layer):
    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(x, 0)

    def back(self, x: np.ndarray, y: np.ndarray, grad: np.ndarray) -> np.ndarray:
        return grad * (y > 0)


class Sigmoid(Layer):
    def __call__(self, x: np.ndarray) -> np.ndarray:
        return scipy.special.expit(x)

    def back(self, x: np.ndarray, y: np.ndarray, grad: np.ndarray) -> np.ndarray:
        return grad * y * (1 - y)


class Tanh(Layer):
    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.tanh(x)

    def back(self, x: np.ndarray, y: np.ndarray, grad: np.ndarray) -> np.ndarray:
        return grad * (1 - y * y)


class LogSoftmax(Layer):
    def __call__(self, x: np.ndarray) -> np.ndarray:
        return scipy.special.log_softmax(x, axis=1)

    def back(self, x: np.ndarray, y: np.ndarray, grad: np.ndarray) -> np.ndarray:
        return grad - np.exp(y) * grad.sum(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Renorm(Layer):
    """Kaldi's NormalizeComponent: scales each block of each frame to the root mean square ``rms``."""

    block: int
    rms: float

    def _factor(self, blocks: np.ndarray) -> np.ndarray:
        return 1 / np.sqrt(np.maximum((blocks * blocks).mean(axis=1, keepdims=True) / self.rms**2, 2.0**-66))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        blocks = x.reshape(-1, self.block)
        return (blocks * self._factor(blocks)).reshape(x.shape)

    def back(self, x: np.ndarray, y: np.ndarray, grad: np.ndarray) -> np.ndarray:
        blocks, y, grad = (each.reshape(-1, self.block) for each in (x, y, grad))
        along = (grad * y).mean(axis=1, keepdims=True) / self.rms**2
        return ((grad - along * y) * self._factor(blocks)).reshape(x.shape)


@dataclass(frozen=True, eq=False)
class Permutation(Layer):
    columns: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return x[:, self.columns]

    def back(self, x: np.ndarray, y: np.ndarray, grad: np.ndarray) -> np.ndarray:
        return grad[:, np.argsort(self.columns)]


@dataclass(frozen=True, eq=False)
class Columns(Layer):
    """Kaldi's dim-range-node: ``count`` columns from ``first`` on."""

    first: int
    count: int

    @property
    def outputs(self) -> int:
        return self.count

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return x[:, self.first : self.first + self.count]

    def back(self, x: np.ndarray, y: np.ndarray, grad: np.ndarray) -> np.ndarray:
        return np.pad(grad, ((0, 0), (self.first, self.inputs - self.first - self.count)))


@dataclass(frozen=True, eq=False)
class Scaling(Layer):
    """A weight and a bias for each unit, which repeat if they are fewer.

    All layers with parameters extend it.
    """

    weights: np.ndarray
    bias: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        y = x.reshape(-1, len(self.weights)) * self.weights
        y += self.bias
        return y.reshape(x.shape)

    def back(self, x: np.ndarray, y: np.ndarray, grad: np.ndarray) -> np.ndarray:
        return (grad.reshape(-1, len(self.weights)) * self.weights).reshape(x.shape)

    def gradients(self, x: np.ndarray, grad: np.ndarray) -> Gradients:
        """The gradient of the parameters, given the input ``x`` and the gradient at the output."""
        x = x.reshape(-1, len(self.weights))
        grad = grad.reshape(-1, len(self.weights))
        return Gradients(np.einsum("ij,ij->j", x, grad), grad.sum(axis=0))


@dataclass(frozen=True, eq=False)
class Affine(Scaling):
    """An affine or TDNN layer. ``weights`` has a row for each output; ``bias`` is empty if there is none."""

    offsets: tuple[int, ...] = (0,)

    @property
    def outputs(self) -> int:
        return len(self.weights)

    @property
    def times(self) -> tuple[int, ...]:
        return self.offsets

    def __call__(self, x: np.ndarray) -> np.ndarray:
        y = x @ self.weights.T
        if len(self.bias):
            y += self.bias
        return y

    def back(self, x: np.ndarray, y: np.ndarray, grad: np.ndarray) -> np.ndarray:
        return grad @ self.weights

    def gradients(self, x: np.ndarray, grad: np.ndarray) -> Gradients:
        return Gradients(grad.T @ x, grad.sum(axis=0) if len(self.bias) else self.bias)


@dataclass(frozen=True, eq=False)
class Convolution(Affine):
    """A convolution over time and height. A frame holds all filters of its first height, then of the next."""

    taps: tuple[tuple[int, int], ...] = ()  # in time and in height, in the order of the weights' columns
    height_out: int = 1
    stride: int = 1

    @property
    def outputs(self) -> int:
        return len(self.weights) * self.height_out

    @property
    def _filters(self) -> int:
        return int(self.weights.shape[1]) // len(self.taps)

    @cached_property
    def _cells(self) -> np.ndarray:
        """[height, tap]: which group of filters of the input it reads. The last group is padding."""
        size = self.inputs // self._filters
        time, height = np.array(self.taps).T
        heights = self.stride * np.arange(self.height_out)[:, None] + height
        cells = np.searchsorted(self.offsets, time) * size + heights
        return np.where((heights >= 0) & (heights < size), cells, len(self.offsets) * size)

    def _patches(self, x: np.ndarray) -> np.ndarray:
        groups = np.pad(x, ((0, 0), (0, self._filters))).reshape(len(x), -1, self._filters)
        return groups[:, self._cells].reshape(-1, self.weights.shape[1])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return super().__call__(self._patches(x)).reshape(len(x), -1)

    def back(self, x: np.ndarray, y: np.ndarray, grad: np.ndarray) -> np.ndarray:
        patches = grad.reshape(-1, len(self.weights)) @ self.weights
        patches = patches.reshape(len(x), *self._cells.shape, -1)
        groups = np.zeros((len(x), x.shape[1] // self._filters + 1, self._filters), grad.dtype)
        for tap, cells in enumerate(self._cells.T):
            groups[:, cells] += patches[:, :, tap]
        return groups[:, :-1].reshape(x.shape)

    def gradients(self, x: np.ndarray, grad: np.ndarray) -> Gradients:
        return super().gradients(self._patches(x), grad.reshape(-1, len(self.weights)))
