"""The audio of one recording: decoding it within limits, checking it, and writing it as WAV."""

import io
import logging
import wave
from functools import partial
from typing import Literal

import numpy as np

from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.sound_file import GIVE_AUDIO, mono_waves, read_blocks
from kaldi_ec.formats.wav import FULL_SCALE, Wave
from kaldi_ec.frontend.levels import BLOCK_SECONDS, block_level, find_sound

log = logging.getLogger(__name__)

Fault = Literal["silent", "clipped", "cut off"]

_USUAL_RATE = 48_000  # audio at a higher rate may last less long, so that it takes no more memory
_CLIPPING_LEVEL = 0.98 * FULL_SCALE
_MAX_CLIPPED_SHARE = 0.003
_EDGE_SECONDS = 0.05
_EDGE_SHARE = 0.2  # of the loudest RMS. An edge that is louder has speech in it
_EDGE_RISE = 3.0  # unless it is within this factor of the background


def decoded(content: bytes, max_seconds: float) -> Wave:
    """An audio file's samples, as mono 16-bit integers."""
    parts = [np.zeros(0, np.int16)]
    count = 0
    rate = _USUAL_RATE
    try:
        for samples, rate in mono_waves(read_blocks(io.BytesIO(content), partial(log.warning, "Audio %s"))):
            count += len(samples)
            if count > max_seconds * min(rate, _USUAL_RATE):
                raise KaldiEcError(
                    f"This recording lasts over {max_seconds / 60:g} minutes. Cut it in parts."
                )
            parts.append(samples.round().clip(-FULL_SCALE, FULL_SCALE - 1).astype(np.int16))
    except ValueError as error:
        raise KaldiEcError(f"This file {error}. {GIVE_AUDIO}.") from None
    return Wave(np.concatenate(parts), rate)


def wav_bytes(audio: Wave) -> bytes:
    content = io.BytesIO()
    with wave.open(content, "wb") as stream:
        stream.setnchannels(1)
        stream.setsampwidth(2)
        stream.setframerate(audio.rate)
        stream.writeframes(audio.samples.astype("<i2").tobytes())
    return content.getvalue()


def fault_of(audio: Wave) -> Fault | None:
    """What would make a speaker record it again. It is silent if learning would find no sound in it."""
    samples, rate = audio
    size = round(rate * BLOCK_SECONDS)
    levels = [
        block_level(samples[start : start + size].astype(float), rate, start / rate)
        for start in range(0, len(samples) - size + 1, size)
    ]
    if find_sound(levels) is None:
        return "silent"
    num_clipped = np.count_nonzero(samples >= _CLIPPING_LEVEL) + np.count_nonzero(samples <= -_CLIPPING_LEVEL)
    if num_clipped > _MAX_CLIPPED_SHARE * len(samples):
        return "clipped"
    rms = [each.rms for each in levels]
    edge = round(rate * _EDGE_SECONDS)
    loudest_edge = max(samples[:edge].std(), samples[-edge:].std())
    return "cut off" if loudest_edge > max(_EDGE_SHARE * max(rms), _EDGE_RISE * min(rms)) else None
