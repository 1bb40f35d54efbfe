"""Recordings in any format that libsndfile reads: WAV, FLAC, MP3, Ogg and more."""

from pathlib import Path

import numpy as np
import soundfile
import soxr

from kaldi_ec.formats.audio import Wave

SOUND_SUFFIXES = (".wav", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aif", ".aiff")
_FULL_SCALE = 32768


def read_sound(path: Path) -> Wave:
    """Channels are averaged, unless that cancels them: then the loudest is taken. Raises ValueError."""
    try:
        channels, rate = soundfile.read(path, dtype="float32", always_2d=True)
    except (soundfile.SoundFileError, MemoryError) as error:
        raise ValueError(str(getattr(error, "error_string", error)).rstrip(".")) from None
    if not np.isfinite(channels).all():
        raise ValueError("some samples are not numbers")
    mixed, powers = channels.mean(axis=1), (channels**2).sum(axis=0)
    if mixed @ mixed < 0.1 * powers.max():
        mixed = channels[:, powers.argmax()]
    return Wave(mixed * _FULL_SCALE, rate)


def resampled(wave: Wave, rate: int) -> np.ndarray:
    return wave.samples if wave.rate == rate else soxr.resample(wave.samples, wave.rate, rate)


def write_sound(path: Path, wave: Wave, rate: int) -> None:
    """As a WAV file of floating point samples at ``rate``."""
    soundfile.write(path, resampled(wave, rate) / _FULL_SCALE, rate, "FLOAT")
