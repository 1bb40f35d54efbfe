"""WAV files of PCM or floating-point samples, and raw PCM, read from bytes as they arrive.

Recorders that write to a pipe, or are killed, leave wrong sizes in the header. So samples are read for as
long as there are bytes that are not another chunk.
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kaldi_ec.formats.fst import CutShortError

MIN_RATE = 1000
MAX_RATE = 768_000
FULL_SCALE = 32768
# The format codes of a WAV header.
_PCM = 1
_FLOAT = 3
_EXTENSIBLE = 0xFFFE
# A program that writes to a pipe cannot know the size, and states 0 or at least this.
_UNKNOWN_SIZE = 0x7FFF0000
_CHUNK_NAME = re.compile(rb"[A-Za-z_][A-Za-z0-9_ ]{3}")
_MAX_CHUNK_BYTES = 1 << 24  # of anything but samples
_CHUNK_HEAD = 8
_ENDLESS = 2**62


class Wave(NamedTuple):
    samples: np.ndarray  # float32, one channel, full scale at 32768
    rate: int


class Block(NamedTuple):
    """A stretch of a recording."""

    samples: np.ndarray  # float32, a column for each channel, full scale at 32768
    rate: int


class CompressedWavError(ValueError):
    """The samples need a codec, as those of GSM and ADPCM do."""


def scaled_floats(values: np.ndarray) -> np.ndarray:
    """Samples whose full scale is 1, on the 16-bit scale. Raises ValueError."""
    if not (np.abs(values) <= 2.0**31).all():
        raise ValueError("holds samples that are not numbers")
    return values.astype(np.float32) * FULL_SCALE


class WavLayout(NamedTuple):
    """How samples are stored. The defaults describe raw audio: mono, 16 bits, little-endian."""

    rate: int
    kind: int = _PCM  # the header's format code
    channels: int = 1
    bits: int = 16
    order: str = "<"  # the byte order, as numpy writes it

    @property
    def row_bytes(self) -> int:
        """The bytes taken by one sample of every channel."""
        return self.channels * self.bits // 8

    def block(self, body: bytes) -> Block:
        """``body`` holds whole rows. Raises ValueError."""
        return Block(self._samples(body).reshape(-1, self.channels), self.rate)

    def _samples(self, body: bytes) -> np.ndarray:
        bits = self.bits
        if self.kind == _FLOAT:
            return scaled_floats(np.frombuffer(body, f"{self.order}f{bits // 8}"))
        if bits == 8:
            return (np.frombuffer(body, np.uint8).astype(np.float32) - 128) * 256
        if bits == 24:
            triples = np.frombuffer(body, np.uint8).reshape(-1, 3)
            body = np.pad(triples, ((0, 0), (1, 0) if self.order == "<" else (0, 1))).tobytes()
            bits = 32
        return np.frombuffer(body, f"{self.order}i{bits // 8}").astype(np.float32) / 2 ** (bits - 16)


def is_wav(head: bytes) -> bool:
    return head[:4] in (b"RIFF", b"RIFX") and head[8:12] == b"WAVE"


def parse_wav_header(data: bytes) -> tuple[WavLayout, int, int]:
    """The layout, the offset of the samples, and their stated size in bytes. Raises ValueError."""
    order = "<" if data[:4] == b"RIFF" else ">"
    at = 12
    fmt_chunk = b""
    while True:
        if at > _MAX_CHUNK_BYTES:
            raise ValueError("has a corrupt header")
        if at + _CHUNK_HEAD > len(data):
            raise CutShortError("is cut short or corrupt: it has no samples")
        name, size = struct.unpack_from(f"{order}4sI", data, at)
        at += _CHUNK_HEAD
        if name == b"data":
            break
        if name == b"fmt ":
            fmt_chunk = data[at : at + size]
        at += size + size % 2
    if len(fmt_chunk) < 16:
        raise ValueError("has a corrupt header")
    kind, channels, rate, _, row_bytes, bits = struct.unpack_from(f"{order}HHIIHH", fmt_chunk)
    if kind == _EXTENSIBLE and len(fmt_chunk) >= 26:
        (kind,) = struct.unpack_from(f"{order}H", fmt_chunk, 24)
    if bits not in {_PCM: (8, 16, 24, 32), _FLOAT: (32, 64)}.get(kind, ()):
        raise CompressedWavError(f"changes to format {kind} of {bits} bits")
    if not channels or not MIN_RATE <= rate <= MAX_RATE or 8 * row_bytes != channels * bits:
        raise ValueError("has a corrupt header")
    return WavLayout(rate, kind, channels, bits, order), at, size


class WavParser:
    """Takes the bytes of a WAV file, or of several in a row. With a ``layout``, they have no header."""

    def __init__(self, layout: WavLayout | None = None) -> None:
        self._layout = layout
        self._data = b""
        self._expected = _ENDLESS if layout else 0  # bytes of samples before a chunk may follow
        self._is_size_stated = False
        self._is_padded = False  # whether a byte may follow the samples, to make their size even
        self._skipped = 0  # bytes still to come of a chunk that holds no samples

    @property
    def missing_bytes(self) -> int:
        """Those that the header promised, and that have not come."""
        return self._expected - len(self._data) if self._is_size_stated else 0

    def __call__(self, data: bytes, is_last: bool = False) -> Iterator[Block]:
        """The samples that ``data`` completes. Raises ValueError."""
        self._data += data
        while True:
            self._skipped -= len(self._take(self._skipped))
            if self._layout is None:
                if not self._read_header(is_last):
                    return
            elif self._expected >= self._layout.row_bytes:
                size = min(self._expected, len(self._data))
                size -= size % self._layout.row_bytes
                if not size:
                    return
                self._expected -= size
                yield self._layout.block(self._take(size))
            elif len(self._data) > 12 + self._expected:
                self._after_samples(self._layout)
            else:
                return

    def _take(self, size: int) -> bytes:
        taken = self._data[:size]
        self._data = self._data[size:]
        return taken

    def _read_header(self, is_last: bool) -> bool:
        try:
            self._layout, begin, size = parse_wav_header(self._data)
        except CutShortError:
            if is_last:
                raise
            return False
        self._take(begin)
        self._is_size_stated = 0 < size < _UNKNOWN_SIZE
        self._expected = size if size < _UNKNOWN_SIZE else _ENDLESS
        self._is_padded = bool(size % 2)
        return True

    def _after_samples(self, layout: WavLayout) -> None:
        """Decides what follows the stated samples: another file, a tag or chunk, or more samples."""
        self._take(self._expected)
        if self._is_padded and self._data[0] == 0:
            self._take(1)
        self._expected = 0
        self._is_size_stated = False
        self._is_padded = False
        name, size = struct.unpack_from(f"{layout.order}4sI", self._data)
        if is_wav(self._data):
            self._layout = None
        elif name.startswith((b"TAG", b"ID3\3", b"ID3\4")):
            self._skipped = _ENDLESS
        elif _CHUNK_NAME.fullmatch(name) and size < _MAX_CHUNK_BYTES:
            self._skipped = _CHUNK_HEAD + size
            self._is_padded = bool(size % 2)
        else:
            self._expected = _ENDLESS
