"""From chunks of audio as a program hands them over, to frames of features with their times.

The audio is cut anew into blocks of one size, so nothing depends on the sizes of the chunks.
"""

from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import soxr

from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.audio import FULL_SCALE, MAX_RATE
from kaldi_ec.frontend.gate import NoiseGate
from kaldi_ec.frontend.mfcc import Mfcc, MfccStream

_BLOCK_SECONDS = 0.1
_LOUDEST = 16  # times full scale; floats beyond that are on another scale
_SILENT_RANGE = 2.0  # samples that span no more than this are digital silence, or its dither
_LEAST_PATIENCE = 1.0  # seconds
_MOST_CHANNELS = 16


def checked_rate(rate: Any) -> int:
    if not isinstance(rate, Real) or not 1000 <= float(rate) <= MAX_RATE:
        raise KaldiEcError(f"The sample rate is {rate!r}. Give it in Hz, such as 16000.")
    return round(float(rate))


def _mono(chunk: Any) -> np.ndarray:
    try:
        samples = np.asarray(chunk)
    except (ValueError, TypeError):
        samples = np.array(None)
    if not samples.size:
        return np.zeros(0, np.float32)
    if samples.ndim == 2 and len(samples) <= _MOST_CHANNELS < samples.shape[1]:
        samples = samples.T
    if (
        samples.dtype.kind not in "if"
        or samples.ndim not in (1, 2)
        or samples.size > _MOST_CHANNELS * len(samples)
    ):
        fix = "Give bytes of 16-bit PCM, or an array of int16 or floats with a column for each channel"
        raise KaldiEcError(
            f"These are not samples: {type(chunk).__name__} of {samples.dtype}, shape {samples.shape}. {fix}."
        )
    peak = max(float(samples.max()), -float(samples.min()))
    if not np.isfinite(peak):
        raise KaldiEcError("Some samples are NaN or infinite. Replace them, as numpy.nan_to_num does.")
    if peak > (_LOUDEST if samples.dtype.kind == "f" else FULL_SCALE):
        raise KaldiEcError(f"A sample is {peak:g}. Scale floats to lie within ±1, and integers to 16 bits.")
    scaled = samples.astype(np.float32) * (FULL_SCALE if samples.dtype.kind == "f" else 1)
    return scaled if scaled.ndim == 1 else scaled.mean(axis=1)


class TimedFrames(NamedTuple):
    raw: np.ndarray
    times: np.ndarray  # of each, in frames from the beginning of the audio
    is_last: bool  # before a pause, or the end


class Feed:
    """Digital silence is left out, since no model has heard it, and ``pause`` seconds of it end an utterance.

    So do twice as many of a steady background, which is then left out until there is a sound.
    """

    def __init__(self, mfcc: Mfcc, rate: int, pause: float) -> None:
        self._mfcc, self._block = mfcc, round(rate * _BLOCK_SECONDS)
        self._resampler = None if rate == mfcc.rate else soxr.ResampleStream(rate, mfcc.rate, 1)
        self._hop = int(mfcc.rate * mfcc.given["frame-shift"] / 1000)
        self._pause = pause * mfcc.rate / self._hop
        self._gate = NoiseGate(max(2 * pause, _LEAST_PATIENCE) / _BLOCK_SECONDS)
        self._byte, self._given, self._resampled = b"", np.zeros(0, np.float32), np.zeros(0, np.float32)
        self._features: MfccStream | None = None
        self._times = np.zeros(0, np.int64)  # of the hops that begin no frame yet
        self._now = self._heard = 0  # in hops: the audio so far, and the end of its last sound

    def samples(self, chunk: Any) -> np.ndarray:
        """For ``frames``. A bad chunk raises KaldiEcError, and changes nothing."""
        if isinstance(chunk, bytes | bytearray) or (isinstance(chunk, memoryview) and chunk.format in "Bbc"):
            data = self._byte + bytes(chunk)
            self._byte = data[len(data) // 2 * 2 :]
            return np.frombuffer(data, "<i2", len(data) // 2).astype(np.float32)
        return _mono(chunk)

    def frames(self, samples: np.ndarray, is_last: bool = False) -> Iterator[TimedFrames]:
        given = np.concatenate([self._given, samples])
        whole = len(given) - len(given) % self._block
        self._given = given[whole:].copy()
        for begin in range(0, whole, self._block):
            yield from self._of_block(given[begin : begin + self._block], False)
        if is_last:
            yield from self._of_block(self._given, True)

    def _of_block(self, block: np.ndarray, is_last: bool) -> Iterator[TimedFrames]:
        if self._resampler:
            block = self._resampler.resample_chunk(block, last=is_last)
        block = np.concatenate([self._resampled, block])
        hops, self._resampled = np.split(block, [len(block) - len(block) % self._hop])
        hops = hops.reshape(-1, self._hop)
        sounding = np.flatnonzero(np.ptp(hops, axis=1) > _SILENT_RANGE)
        times, self._now = self._now + sounding, self._now + len(hops)
        for samples, own in self._gate(hops[sounding].ravel(), times) if len(times) else ():
            self._features = self._features or MfccStream(self._mfcc)
            self._times, self._heard = np.append(self._times, own), int(own[-1]) + 1
            yield self._timed(self._features(samples), False)
        if self._features and (is_last or self._gate.is_shut or self._now - self._heard >= self._pause):
            rest = self._resampled[: len(self._resampled) * is_last]
            self._times = np.append(self._times, self._heard)
            last = self._timed(self._features(rest, True), True)
            self._features, self._times = None, self._times[:0]
            yield last

    def _timed(self, raw: np.ndarray, is_last: bool) -> TimedFrames:
        times, self._times = self._times[: len(raw)], self._times[len(raw) :]
        return TimedFrames(raw, times, is_last)
