"""Makes one channel at one rate of the blocks of a recording, however they are cut."""

from typing import Any

import numpy as np

from kaldi_ec.formats.wav import Block

_OPPOSED = -0.2  # the correlation with the first channel below which another's sign is reversed
_ROWS_AT_ONCE = 1 << 16


class _Downmix:
    """Averages channels. One that is wired in reverse would cancel the others, so its sign is put right."""

    def __init__(self, channels: int) -> None:
        self.channels = channels
        self._count = 0
        self._sums = np.zeros((1, 3, channels))  # of the samples, their squares, and products with the first

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        if self.channels == 1 or not len(samples):
            return samples[:, 0]
        starts = range(0, len(samples), _ROWS_AT_ONCE)
        return np.concatenate([self._mixed(samples[at : at + _ROWS_AT_ONCE]) for at in starts])

    def _mixed(self, samples: np.ndarray) -> np.ndarray:
        """Each row is judged by all the rows up to it."""
        exact = samples.astype(np.float64)
        terms = np.stack([exact, exact * exact, exact * exact[:, :1]], axis=1)
        running = np.cumsum(np.concatenate([self._sums, terms]), axis=0)[1:]
        counts = self._count + np.arange(1, len(samples) + 1)[:, None]
        self._sums = running[-1:].copy()
        self._count += len(samples)
        sums, squares, products = running.transpose(1, 0, 2)
        variances = np.maximum(squares - sums * sums / counts, 0)
        covariances = products - sums * sums[:, :1] / counts
        is_opposed = covariances < _OPPOSED * np.sqrt(variances * variances[:, :1]) - 1
        return np.where(is_opposed, -samples, samples).mean(axis=1)


class Mono:
    """Mixes each block down, at the ``rate`` of the first. ``first_channel`` takes that one alone."""

    def __init__(self, first_channel: bool = False) -> None:
        self.rate = 0
        self._first_channel = first_channel
        self._downmix = _Downmix(1)
        self._block_rate = 0
        self._resampler: Any = None

    def __call__(self, block: Block) -> np.ndarray:
        samples = block.samples[:, :1] if self._first_channel else block.samples
        if samples.shape[1] != self._downmix.channels:
            self._downmix = _Downmix(samples.shape[1])
        self.rate = self.rate or block.rate
        earlier = self._change_rate(block.rate)
        mixed = np.ascontiguousarray(self._downmix(samples))
        return np.concatenate([earlier, self._resampler.resample_chunk(mixed) if self._resampler else mixed])

    def finish(self) -> np.ndarray:
        """The samples that are still held."""
        return self._change_rate(self.rate)

    def _change_rate(self, rate: int) -> np.ndarray:
        held = np.zeros(0, np.float32)
        if rate != self._block_rate:
            if self._resampler:
                held = self._resampler.resample_chunk(held, last=True)
            self._block_rate = rate
            self._resampler = None
            if rate != self.rate:
                import soxr

                self._resampler = soxr.ResampleStream(rate, self.rate, 1)
        return held
