"""Resampling with Kaldi's filter: a sinc of six zero crossings on each side, under a Hann window.

That filter is short, and leaves a mirror image above the old Nyquist frequency. A sharper one would give a
model other features than it gets in Kaldi and in Vosk.
"""

from math import ceil, gcd

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_ZERO_CROSSINGS = 6
_CUTOFF = 0.99  # as a share of the lower Nyquist frequency
_OUTPUTS_AT_ONCE = 4096


class Resampler:
    """Takes one channel a piece at a time. The output does not depend on the sizes of the pieces."""

    def __init__(self, rate: int, new_rate: int) -> None:
        common = gcd(rate, new_rate)
        self._down = rate // common
        self._up = new_rate // common
        band = _CUTOFF * min(rate, new_rate) / rate  # zero crossings for each input sample
        self._reach = ceil(_ZERO_CROSSINGS / band)
        # A row of taps for each place that an output sample can have between two input samples.
        offsets = np.arange(-self._reach, self._reach + 1) - np.arange(self._up)[:, None] / self._up
        crossings = np.clip(band * offsets, -_ZERO_CROSSINGS, _ZERO_CROSSINGS)
        window = np.cos(np.pi / 2 * crossings / _ZERO_CROSSINGS) ** 2
        self._taps = (band * np.sinc(crossings) * window).astype(np.float32)
        self._held = np.zeros(self._reach, np.float32)
        self._held_from = 0  # the input sample at the centre of the first window of ``_held``
        self._num_outputs = 0

    def __call__(self, samples: np.ndarray, is_last: bool = False) -> np.ndarray:
        if self._up == self._down:
            return samples
        held = np.concatenate([self._held, samples, np.zeros(self._reach * is_last)], dtype=np.float32)
        end = self._held_from + max(len(held) - 2 * self._reach, 0)  # of the centres of whole windows
        num_outputs = -(-end * self._up // self._down)
        parts = [np.zeros(0, np.float32)]
        for first in range(self._num_outputs, num_outputs, _OUTPUTS_AT_ONCE):
            outputs = np.arange(first, min(first + _OUTPUTS_AT_ONCE, num_outputs))
            centres, phases = np.divmod(outputs * self._down, self._up)
            windows = sliding_window_view(held, 2 * self._reach + 1)[centres - self._held_from]
            parts.append(np.einsum("ij,ij->i", windows, self._taps[phases]))
        self._held = held[end - self._held_from :].copy()
        self._held_from = end
        self._num_outputs = num_outputs
        return np.concatenate(parts)
