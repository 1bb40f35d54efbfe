"""An affine layer on the few frames of a stream's block. BLAS would spend more on packing the weights."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar, cast

import numpy as np

from kaldi_ec.am.nnet3.layers import Affine, Layer, Relu, Scaling
from kaldi_ec.jit import kernel

SomeLayer = TypeVar("SomeLayer", bound=Layer)

_LARGE_MATRIX = 30_000  # weights; a smaller one is not worth compiling a kernel for


@partial(kernel, fastmath={"reassoc", "contract"})
def _product(x: np.ndarray, weights: np.ndarray, after: np.ndarray, y: np.ndarray) -> None:
    """``y = x @ weights.T``, two rows by four columns at a time. At the edges, some are computed twice.

    ``after`` has four rows, for what then happens to each column: a bias, a floor, a scale and a shift.
    """
    last = len(weights) - 1
    for j0 in range(0, len(weights), 4):
        j1, j2, j3 = min(j0 + 1, last), min(j0 + 2, last), min(j0 + 3, last)
        w0, w1, w2, w3 = weights[j0], weights[j1], weights[j2], weights[j3]
        for i0 in range(0, len(x), 2):
            i1 = min(i0 + 1, len(x) - 1)
            x0, x1 = x[i0], x[i1]
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = np.float32(0)
            for k in range(len(x0)):
                a0 += x0[k] * w0[k]
                a1 += x0[k] * w1[k]
                a2 += x0[k] * w2[k]
                a3 += x0[k] * w3[k]
                b0 += x1[k] * w0[k]
                b1 += x1[k] * w1[k]
                b2 += x1[k] * w2[k]
                b3 += x1[k] * w3[k]
            y[i0, j0], y[i0, j1], y[i0, j2], y[i0, j3] = a0, a1, a2, a3
            y[i1, j0], y[i1, j1], y[i1, j2], y[i1, j3] = b0, b1, b2, b3
    for i in range(len(y)):
        for j in range(len(weights)):
            value = y[i, j] + after[0, j]
            y[i, j] = (after[1, j] if value < after[1, j] else value) * after[2, j] + after[3, j]


class FewRowsAffine:
    """Computes what ``layer`` does, then a ReLU if it ``rectifies``, then the batch norm if there is one."""

    def __init__(self, layer: Affine, rectifies: bool, norm: Scaling | None) -> None:
        self._weights = np.require(layer.weights, np.float32, ["C", "A"]).view()
        self._weights.flags.writeable = False  # whichever they were, so that one compiled kernel serves
        after = (
            layer.bias if len(layer.bias) else 0.0,
            0.0 if rectifies else -np.inf,
            norm.weights if norm else 1.0,
            norm.bias if norm else 0.0,
        )
        self._after = np.array([np.resize(row, layer.outputs) for row in after], np.float32)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        y = np.empty((len(x), len(self._weights)), np.float32)
        _product(np.ascontiguousarray(x, np.float32), self._weights, self._after, y)
        return y


def for_few_rows(layers: Sequence[Layer]) -> list[Callable[[np.ndarray], np.ndarray]]:
    """Functions that compute, in turn, what the layers do."""
    left = [layer for layer in layers if type(layer) is not Layer]
    found: list[Callable[[np.ndarray], np.ndarray]] = []

    def taken(kind: type[SomeLayer]) -> SomeLayer | None:
        return cast(SomeLayer, left.pop(0)) if left and type(left[0]) is kind else None

    while left:
        layer = left.pop(0)
        if type(layer) is Affine and layer.weights.size >= _LARGE_MATRIX:
            found.append(FewRowsAffine(layer, bool(taken(Relu)), taken(Scaling)))
        else:
            found.append(layer)
    return found
