"""The verifier's own features, from the audio, and the fixed-size patterns of phone segments."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import kaldi_native_fbank as knf
import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

DIMENSIONS = {"local": 25, "compressed": 12, "mfcc": 13}
CHANNELS = 24
PATTERN_FRAMES = 10
CONTEXT = 5  # frames on each side of a segment; the paper's scores take none
FRAME_SECONDS = 0.01
MIN_RATE = 4000
SILENT_RANGE = 4.0  # audio whose samples span no more than this is digital silence, or its dither
PRIOR_FRAMES = 200.0  # the training speakers' moments weigh as much as this many of a speaker's frames

_ANGLES = np.pi * np.outer(np.arange(CHANNELS) + 0.5, np.arange(13)) / CHANNELS
_DCT, _DST = ((wave(_ANGLES) * (2 / CHANNELS) ** 0.5).astype(np.float32) for wave in (np.cos, np.sin))


@cache
def _window_and_filters(rate: int) -> tuple[np.ndarray, np.ndarray]:
    """The window, and the mel filters as columns."""
    frame = knf.FrameExtractionOptions()
    mel = knf.MelBanksOptions()
    frame.samp_freq = rate
    mel.num_bins = CHANNELS
    filters = np.array(knf.MelBanks(mel, frame, 1.0).get_matrix(), np.float32)
    return np.hamming(rate * 25 // 1000).astype(np.float32), np.ascontiguousarray(filters.T)


def filter_bank(samples: np.ndarray, rate: int) -> np.ndarray:
    """Mel energies of Kaldi's frames, all at once: the library's loop over frames is far slower."""
    window, filters = _window_and_filters(rate)
    if len(samples) < len(window):
        return np.zeros((0, CHANNELS), np.float32)
    frames = sliding_window_view(samples, len(window))[:: rate // 100]
    frames = frames - frames.mean(axis=1, keepdims=True)
    frames[:, 1:] -= 0.97 * frames[:, :-1]
    frames[:, 0] *= 0.03
    spectrum = np.fft.rfft(frames * window, 2 * (len(filters) - 1))
    return (spectrum.real**2 + spectrum.imag**2) @ filters


def _pad_rows(rows: np.ndarray) -> np.ndarray:
    """With the first and the last row repeated."""
    return np.concatenate([rows[:1], rows, rows[-1:]])


def frame_features(energies: np.ndarray, kind: str) -> np.ndarray:
    """From mel energies, a row for each frame: the features of a ``kind``, and then the log power."""
    energies = energies + 1  # keeps the logarithm of digital silence finite
    power = _pad_rows(np.log(energies.sum(axis=1, keepdims=True)))
    delta_power = (power[2:] - power[:-2]) / 2
    plane = _pad_rows(_pad_rows(np.log(energies)).T).T
    # The slopes of a plane fitted to each 3 x 3 patch.
    by_time = plane[2:] - plane[:-2]
    by_band = plane[:, 2:] - plane[:, :-2]
    by_time = (by_time[:, :-2] + by_time[:, 1:-1] + by_time[:, 2:]) / 6
    by_band = (by_band[:-2] + by_band[1:-1] + by_band[2:]) / 6
    if kind == "local":  # along time, coefficient 0 would repeat the delta power
        parts = [by_time @ _DCT[:, 1:], by_band @ _DCT[:, :12], delta_power]
    elif kind == "compressed":
        parts = [by_time @ _DCT[:, 1:] + by_band @ _DST[:, 1:]]
    else:
        parts = [plane[1:-1, 1:-1] @ _DCT[:, 1:], delta_power]
    return np.concatenate([*parts, power[1:-1]], axis=1, dtype=np.float32)


def moments(frames: np.ndarray) -> np.ndarray:
    """Statistics for mean and variance normalisation: rows of the count, the sum and the sum of squares."""
    values = frames[:, :-1].astype(np.float64)
    return np.array([np.full(values.shape[1], len(values)), values.sum(axis=0), (values**2).sum(axis=0)])


@dataclass(frozen=True)
class PatternFrontEnd:
    """Turns audio into frames, and the frames of each phone segment into a pattern of fixed size."""

    kind: str  # a key of ``DIMENSIONS``
    rate: int
    context: int  # frames taken in on each side of a segment
    prior: np.ndarray | None  # the ``moments`` of an average frame; None turns normalisation off

    @property
    def pattern_size(self) -> int:
        return PATTERN_FRAMES * DIMENSIONS[self.kind]

    def raw(self, samples: np.ndarray) -> np.ndarray:
        """``frame_features`` of an utterance at ``rate``. Silent or empty audio has no frames."""
        energies = filter_bank(samples, self.rate)
        if not len(energies) or np.ptp(samples) <= SILENT_RANGE:
            return np.zeros((0, DIMENSIONS[self.kind] + 1), np.float32)
        return frame_features(energies, self.kind)

    def normalised(self, frames: np.ndarray, speaker_moments: np.ndarray) -> np.ndarray:
        """The frames with the speaker's mean and variance taken out. The log power is left as it is."""
        if self.prior is None:
            return frames
        count, total, squares = speaker_moments + PRIOR_FRAMES * self.prior
        deviation = np.sqrt(np.maximum(squares / count - (total / count) ** 2, 1e-6))
        return ((frames - np.append(total / count, 0)) * np.append(1 / deviation, 1)).astype(np.float32)

    def no_moments(self) -> np.ndarray:
        return np.zeros((3, DIMENSIONS[self.kind]))

    def patterns(self, frames: np.ndarray, segments: np.ndarray) -> np.ndarray:
        """A unit vector for each row (phone, first frame, frames): 10 evenly spaced frames, joined.

        Frames are interpolated linearly, so a segment may be as short as one frame.
        """
        steps = np.arange(PATTERN_FRAMES) / (PATTERN_FRAMES - 1)
        times = segments[:, 1:2] - self.context + (segments[:, 2:3] - 1 + 2 * self.context) * steps
        times = np.minimum(np.maximum(times, 0), len(frames) - 1)
        before = times.astype(np.int64)
        early = frames[before, :-1]
        late = frames[np.minimum(before + 1, len(frames) - 1), :-1]
        joined = early + (late - early) * (times - before).astype(np.float32)[:, :, None]
        joined = joined.reshape(len(segments), self.pattern_size)
        return joined / np.maximum(np.sqrt((joined**2).sum(axis=1, keepdims=True)), 1e-12)


class Cepstra(NamedTuple):
    """The options of a model's MFCCs, so that the verifier's features can be made from them without audio.

    Those features use little more of the spectrum than the MFCCs keep.
    """

    lifter: float = 22.0
    bins: int = 23
    has_energy: bool = False  # in place of the first cepstrum
    is_filter_bank: bool = False  # the features are the log mel energies, after the energy if there is one

    def frames(self, mfcc: np.ndarray, kind: str) -> np.ndarray:
        """``frame_features`` of the smooth spectra that the first 13 columns describe."""
        if self.is_filter_bank:
            bank = mfcc[:, int(self.has_energy) :][:, : self.bins]
            return Cepstra(0.0, self.bins).frames(scipy.fft.dct(bank, norm="ortho"), kind)
        used = np.arange(1, min(mfcc.shape[1], 13))
        lifted = 1 + self.lifter / 2 * np.sin(np.pi * used / self.lifter) if self.lifter else 1.0
        logs = (mfcc[:, used] / lifted).astype(np.float64) @ _DCT[:, used].T
        if self.has_energy:
            logs += mfcc[:, :1] - np.logaddexp.reduce(logs, axis=1, keepdims=True)
        else:
            logs += mfcc[:, :1] / np.sqrt(self.bins)
        return frame_features(np.exp(np.minimum(logs, 100)), kind)
