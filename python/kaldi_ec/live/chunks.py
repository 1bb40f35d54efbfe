"""The chunks that a program hands to a stream: arrays, raw bytes, or the bytes of an audio file."""

import io
import logging
from collections.abc import Iterable, Iterator
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.compressed import has_signature
from kaldi_ec.formats.mono import Mono
from kaldi_ec.formats.sound_file import GIVE_AUDIO, encoding_of, read_blocks
from kaldi_ec.formats.wav import FULL_SCALE, MAX_RATE, MIN_RATE, Block, Wave, WavLayout, WavParser, is_wav

log = logging.getLogger(__name__)

_LOUDEST = 16  # times full scale; floats beyond that are on another scale
_MAX_CHANNELS = 16


def checked_rate(rate: Any) -> int:
    if not isinstance(rate, Real) or not MIN_RATE <= float(rate) <= MAX_RATE:
        raise KaldiEcError(f"The sample rate is {rate!r}. Give it in Hz, such as 16000.")
    return round(float(rate))


def _columns(chunk: Any) -> np.ndarray:
    """Integer or float samples with a column for each channel, on the 16-bit scale. Raises KaldiEcError."""
    try:
        samples = np.asarray(chunk)
    except (ValueError, TypeError):
        samples = np.array(None)
    if not samples.size:
        return np.zeros((0, 1), np.float32)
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
    return scaled.reshape(len(scaled), -1)


class ChunkReader:
    """Turns chunks into mono samples. Those without a header are at ``rate``. Raises KaldiEcError.

    Raw and WAV bytes are read as they come. A compressed file is held until another chunk or the end shows
    that it is whole.
    """

    def __init__(self, rate: int) -> None:
        self._rate = rate
        self._mono = Mono()
        self._held = bytearray()  # the beginning of audio whose format is not known yet, or a compressed file
        self._is_compressed = False
        self._parser: WavParser | None = None

    def __call__(self, chunk: Any) -> Iterator[Wave]:
        if isinstance(chunk, bytes | bytearray) or (isinstance(chunk, memoryview) and chunk.format in "Bbc"):
            yield from self._waves(self._of_bytes(bytes(chunk)))
            return
        if isinstance(chunk, Wave):
            block = Block(chunk.samples[:, None], chunk.rate)
        else:
            block = Block(_columns(chunk), self._rate)
        if len(block.samples):
            if self._held:
                yield from self._waves(self._end_file())
            yield from self._waves([block])

    def finish(self) -> Iterator[Wave]:
        yield from self._waves(self._end_file())
        if len(rest := self._mono.finish()):
            yield Wave(rest, self._mono.rate)

    def _waves(self, blocks: Iterable[Block]) -> Iterator[Wave]:
        try:
            for block in blocks:
                samples = self._mono(block)
                yield Wave(samples, self._mono.rate)
        except ValueError as error:
            self._forget_file()
            raise KaldiEcError(f"The audio file in these bytes {error}. {GIVE_AUDIO}, or samples.") from None

    def _of_bytes(self, data: bytes) -> Iterator[Block]:
        continues_ogg = self._is_compressed and data.startswith(b"OggS")  # as each of its pages begins
        if is_wav(data) or (has_signature(data) and not continues_ogg):
            yield from self._end_file()
        if self._parser:
            yield from self._parser(data)
            return
        self._held += data
        if self._is_compressed:
            return
        head = bytes(self._held)
        encoding = encoding_of(head, is_whole=False)
        if encoding == "compressed":
            self._is_compressed = True
        elif encoding:
            self._held.clear()
            self._parser = WavParser(None if encoding == "wav" else WavLayout(self._rate))
            yield from self._parser(head)

    def _end_file(self) -> Iterator[Block]:
        held = self._held
        self._forget_file()
        if held:
            yield from read_blocks(io.BytesIO(held), partial(log.warning, "The audio %s"), self._rate)

    def _forget_file(self) -> None:
        self._held = bytearray()
        self._is_compressed = False
        self._parser = None
