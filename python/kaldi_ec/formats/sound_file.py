"""Recordings in any format that libsndfile reads: WAV, FLAC, MP3, Ogg and more."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile
import soxr

from kaldi_ec.formats.audio import FULL_SCALE, Wave

SOUND_SUFFIXES = (".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aif", ".aiff")
_BLOCK_SECONDS = 5


@contextmanager
def _opened(path: Path) -> Iterator[soundfile.SoundFile]:
    try:
        with soundfile.SoundFile(path) as sound:
            yield sound
    except (soundfile.SoundFileError, MemoryError) as error:
        raise ValueError(str(getattr(error, "error_string", error)).rstrip(".")) from None


def _to_mono(channels: np.ndarray) -> np.ndarray:
    """The mean of the channels; or the loudest, if they are out of phase and the mean cancels them."""
    if not np.isfinite(channels).all():
        raise ValueError("some samples are not numbers")
    mean = channels.mean(axis=1)
    energies = (channels**2).sum(axis=0)
    return channels[:, energies.argmax()] if mean @ mean < 0.1 * energies.max() else mean


def read_sound(path: Path) -> Wave:
    """A whole recording, mixed down to one channel. Raises ValueError."""
    with _opened(path) as sound:
        return Wave(_to_mono(sound.read(dtype="float32", always_2d=True)) * FULL_SCALE, sound.samplerate)


def sound_length(path: Path) -> tuple[float, int]:
    """A recording's length in seconds, and its sample rate. Raises ValueError."""
    with _opened(path) as sound:
        return sound.frames / sound.samplerate, sound.samplerate


def read_sound_blocks(path: Path, first_channel: bool = False) -> Iterator[np.ndarray]:
    """A recording in blocks of a few seconds, as mono samples within ±1. Raises ValueError.

    ``first_channel`` takes that channel alone, as Kaldi does, in place of a mix.
    """
    with _opened(path) as sound:
        while len(block := sound.read(_BLOCK_SECONDS * sound.samplerate, "float32", always_2d=True)):
            yield _to_mono(block[:, :1] if first_channel else block)


def resampled(wave: Wave, rate: int) -> np.ndarray:
    return wave.samples if wave.rate == rate else soxr.resample(wave.samples, wave.rate, rate)


def write_sound(path: Path, wave: Wave, rate: int) -> None:
    """Writes a WAV file of floating-point samples, resampled to ``rate``."""
    soundfile.write(path, resampled(wave, rate) / FULL_SCALE, rate, "FLOAT")
