"""An affine layer on the few frames of a stream's block. BLAS would spend more on packing the weights."""

from functools import partial

import numpy as np

from kaldi_ec.am.nnet3.layers import Affine
from kaldi_ec.jit import kernel

MOST_ROWS = 12


@partial(kernel, fastmath={"reassoc", "contract"})
def _product(x: np.ndarray, weights: np.ndarray, y: np.ndarray) -> None:
    """``y = x @ weights.T``, two rows by four columns at a time. At the edges, some are computed twice."""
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


class FewRowsAffine:
    """Computes what ``layer`` does."""

    def __init__(self, layer: Affine) -> None:
        self._weights = np.require(layer.weights, np.float32, ["C", "A"]).view()
        self._weights.flags.writeable = False  # whichever they were, so that one compiled kernel serves
        self._bias = layer.bias

    def __call__(self, x: np.ndarray) -> np.ndarray:
        y = np.empty((len(x), len(self._weights)), np.float32)
        _product(np.ascontiguousarray(x, np.float32), self._weights, y)
        if len(self._bias):
            y += self._bias
        return y
