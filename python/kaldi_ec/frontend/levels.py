"""What the levels of an utterance tell without a model: whether it has a sound, where, and how loud."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

BLOCK_SECONDS = 0.1
_BAND_EDGES = (100, 400, 800, 1400, 2200, 3200, 4500, 7500)  # Hz. Below them is hum, and no speech
_DITHER_POWER = 1.0
_ABOVE_FLOOR = 2.0  # in power, as a mean over the bands: 3 dB
_CLEARLY = 5.0  # times that
_FEWEST_BLOCKS = 7  # to tell steady noise from a word that is cut tightly
_SILENT_RANGE = 16.0  # peak to peak, in 16-bit steps; the dither of a lossy format stays within it
TARGET_RMS = 1000.0  # -30 dBFS, to which the loud parts of quiet speech are raised
_MIN_GAIN = 2.0  # speech that needs less is left as it is


class Level(NamedTuple):
    """That of one block."""

    seconds: float  # where it begins in the audio
    bands: np.ndarray  # the power in each
    rms: float
    span: float  # peak to peak


class Sound(NamedTuple):
    """What rises above the background of an utterance. Times are seconds from the beginning of the audio."""

    start: float
    end: float
    longest_pause: float
    gain: float  # that it takes to be heard; 1 unless it is quiet


def is_silent(samples: np.ndarray) -> bool:
    return not len(samples) or bool(np.ptp(samples) <= _SILENT_RANGE)


@lru_cache(8)
def _analysis(rate: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A window of unit energy, and the bounds and widths of the bands in FFT bins."""
    window = np.hanning(round(rate * BLOCK_SECONDS))
    edges = np.unique(np.minimum(_BAND_EDGES, 0.48 * rate))
    bins = np.round(edges * BLOCK_SECONDS).astype(int)
    return window / np.linalg.norm(window), bins, np.maximum(np.diff(bins), 1)


def block_level(samples: np.ndarray, rate: int, seconds: float) -> Level:
    window, bins, widths = _analysis(rate)
    centred = samples - samples.sum() / len(samples)
    power = np.abs(np.fft.rfft(centred * window)) ** 2
    bands = np.add.reduceat(power, bins)[:-1] / widths + _DITHER_POWER
    rms = math.sqrt(centred @ centred / len(samples))
    return Level(seconds, bands, rms, float(samples.max() - samples.min()))


def rise(bands: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """How far blocks are above the noise floor. Over 1 is a sound.

    Each band is set against its own floor, so that a voice is found under hiss or rumble that is louder.
    """
    return (bands / floor).sum(axis=-1) / (len(floor) * _ABOVE_FLOOR)


def find_sound(levels: Sequence[Level]) -> Sound | None:
    """None if the blocks are silent, or all of one steady noise."""
    if not levels or max(each.span for each in levels) <= _SILENT_RANGE:
        return None
    bands = np.array([each.bands for each in levels])
    if len(levels) < _FEWEST_BLOCKS:
        return Sound(levels[0].seconds, levels[-1].seconds + BLOCK_SECONDS, 0.0, _gain(levels, bands))
    rises = rise(bands, np.sort(bands, axis=0)[len(bands) // 5])
    times = np.array([each.seconds for each in levels])[rises > 1]
    if len(times) < 2 and rises.max() <= _CLEARLY:
        return None
    longest_pause = np.diff(times).max(initial=BLOCK_SECONDS) - BLOCK_SECONDS
    return Sound(
        float(times[0]), float(times[-1]) + BLOCK_SECONDS, float(longest_pause), _gain(levels, bands)
    )


def _gain(levels: Sequence[Level], bands: np.ndarray) -> float:
    """A faint click or rustle is not amplified, lest it become a word."""
    if np.count_nonzero(rise(bands, bands.min(axis=0)) > _CLEARLY / 2) < 2:
        return 1.0
    *_, second, loudest = sorted(each.rms for each in levels)
    gain = TARGET_RMS / min(loudest, 2 * second)  # the loudest block may be a click
    return gain if gain >= _MIN_GAIN else 1.0
