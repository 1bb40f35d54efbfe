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
_MIN_GATE_SECONDS = 1.0  # of steady background before the noise gate shuts
_MAX_CHANNELS = 16


def checked_rate(rate: Any) -> int:
    if not isinstance(rate, Real) or not 1000 <= float(rate) <= MAX_RATE:
        raise KaldiEcError(f"The sample rate is {rate!r}. Give it in Hz, such as 16000.")
    return round(float(rate))


def _mono(chunk: Any) -> np.ndarray:
    """An array of integer or float samples as one channel on the 16-bit scale. Raises KaldiEcError."""
    try:
        samples = np.asarray(chunk)
    except (ValueError, TypeError):
        samples = np.array(None)
    if not samples.size:
        return np.zeros(0, np.float32)
    if samples.ndim == 2 and len(samples) <= _MAX_CHANNELS < samples.shape[1]:
        samples = samples.T
    if (
        samples.dtype.kind not in "if"
        or samples.ndim not in (1, 2)
        or samples.size > _MAX_CHANNELS * len(samples)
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
    raw: np.ndarray  # MFCCs or filter banks, a row for each frame
    times: np.ndarray  # of each row, in frames from the beginning of the audio
    is_last: bool  # whether a pause or the end of the audio follows


class Feed:
    """Resamples a stream of audio at ``rate``, computes its features, and cuts it at long pauses.

    Digital silence is left out, since no model was trained on it, and ``pause`` seconds of it end an
    utterance. So do twice as many of a steady background, which is then left out until there is a sound.
    """

    def __init__(self, mfcc: Mfcc, rate: int, pause: float) -> None:
        self._mfcc = mfcc
        self._block = round(rate * _BLOCK_SECONDS)
        self._resampler = None if rate == mfcc.rate else soxr.ResampleStream(rate, mfcc.rate, 1)
        self._hop = int(mfcc.rate * mfcc.options["frame-shift"] / 1000)
        self._pause = pause * mfcc.rate / self._hop
        self._gate = NoiseGate(max(2 * pause, _MIN_GATE_SECONDS) / _BLOCK_SECONDS)
        self._odd_byte = b""
        self._pending = np.zeros(0, np.float32)
        self._resampled = np.zeros(0, np.float32)
        self._features: MfccStream | None = None
        self._times = np.zeros(0, np.int64)  # of the hops that begin no frame yet
        self._now = self._last_sound = (
            0  # in hops (frame shifts): the audio so far, and the end of its last sound
        )

    def samples(self, chunk: Any) -> np.ndarray:
        """Turns a chunk into samples for ``frames``. A bad chunk raises KaldiEcError, and changes nothing."""
        if isinstance(chunk, bytes | bytearray) or (isinstance(chunk, memoryview) and chunk.format in "Bbc"):
            data = self._odd_byte + bytes(chunk)
            self._odd_byte = data[len(data) // 2 * 2 :]
            return np.frombuffer(data, "<i2", len(data) // 2).astype(np.float32)
        return _mono(chunk)

    def frames(self, samples: np.ndarray, is_last: bool = False) -> Iterator[TimedFrames]:
        pending = np.concatenate([self._pending, samples])
        whole = len(pending) - len(pending) % self._block
        self._pending = pending[whole:].copy()
        for begin in range(0, whole, self._block):
            yield from self._block_frames(pending[begin : begin + self._block], False)
        if is_last:
            yield from self._block_frames(self._pending, True)

    def _block_frames(self, block: np.ndarray, is_last: bool) -> Iterator[TimedFrames]:
        if self._resampler:
            block = self._resampler.resample_chunk(block, last=is_last)
        block = np.concatenate([self._resampled, block])
        hops, self._resampled = np.split(block, [len(block) - len(block) % self._hop])
        hops = hops.reshape(-1, self._hop)
        sounding = np.flatnonzero(np.ptp(hops, axis=1) > _SILENT_RANGE)
        times = self._now + sounding
        self._now = self._now + len(hops)
        passing = self._gate(hops[sounding].ravel(), times) if len(times) else []
        for samples, block_times in passing:
            self._features = self._features or MfccStream(self._mfcc)
            self._times = np.append(self._times, block_times)
            self._last_sound = int(block_times[-1]) + 1
            yield self._timed(self._features(samples), False)
        if self._features and (is_last or self._gate.is_shut or self._now - self._last_sound >= self._pause):
            rest = self._resampled if is_last else self._resampled[:0]
            self._times = np.append(self._times, self._last_sound)
            last = self._timed(self._features(rest, True), True)
            self._features = None
            self._times = self._times[:0]
            yield last

    def _timed(self, raw: np.ndarray, is_last: bool) -> TimedFrames:
        times = self._times[: len(raw)]
        self._times = self._times[len(raw) :]
        return TimedFrames(raw, times, is_last)
