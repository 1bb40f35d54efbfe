"""The one reader of audio, for files, pipes and bytes. A format is known by its content, not by its name.

Every function raises ValueError with a reason that follows the name of the audio, such as "is empty".
"""

import io
import logging
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from kaldi_ec.formats.compressed import PROBE_BYTES, frame_codec, has_frames, has_signature, read_compressed
from kaldi_ec.formats.fst import CutShortError
from kaldi_ec.formats.mono import Mono
from kaldi_ec.formats.wav import (
    FULL_SCALE,
    Block,
    CompressedWavError,
    Wave,
    WavLayout,
    WavParser,
    is_wav,
    parse_wav_header,
)

log = logging.getLogger(__name__)

GIVE_AUDIO = "Give WAV, FLAC, MP3, Ogg, M4A or WebM"
_SUFFIX_NAMES = (
    ".wav .wave .flac .mp3 .mp2 .ogg .oga .opus .spx .aif .aiff .aifc .m4a .m4b .aac .webm .weba .mka .amr "
    ".awb .3gp .3gpp .3ga .caf .au .snd .sph .wma .w64 .rf64 .wv .ape .ac3 .dss .mp4 .m4v .mov .mkv .avi"
)
SOUND_SUFFIXES = frozenset(_SUFFIX_NAMES.split())
_HEAD_BYTES = 12
_READ_BYTES = 1 << 16

Encoding = Literal["wav", "compressed", "unknown"]


def encoding_of(head: bytes, is_whole: bool) -> Encoding | None:
    """What the audio that begins with ``head`` is. None if it takes more bytes to tell."""
    if len(head) < (PROBE_BYTES if frame_codec(head) else _HEAD_BYTES) and not is_whole:
        return None
    if not is_wav(head):
        return "compressed" if has_signature(head) or has_frames(head[:PROBE_BYTES]) else "unknown"
    try:
        parse_wav_header(head)
    except CompressedWavError:
        return "compressed"
    except CutShortError:
        return "wav" if is_whole else None
    return "wav"


def _is_random(head: bytes) -> bool:
    """Whether these bytes, as samples, would be white noise at full scale. Compressed data would."""
    samples = np.frombuffer(head, "<i2", len(head) // 2).astype(float)
    return len(samples) >= 256 and np.diff(samples).std() > 0.7 * FULL_SCALE


class _Pipe(io.RawIOBase):
    """``head``, and then whatever ``read`` returns."""

    def __init__(self, head: bytes, read: Callable[[], bytes]) -> None:
        self._data = head
        self._read = read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._data = self._data or self._read()
        size = min(len(buffer), len(self._data))
        buffer[:size] = self._data[:size]
        self._data = self._data[size:]
        return size


def read_blocks(
    source: io.BufferedIOBase | Callable[[], bytes], warn: Callable[[str], None], raw_rate: int | None = None
) -> Iterator[Block]:
    """The samples of a recording, as they can be read.

    Args:
        source: An open file, or a function that returns the bytes that have arrived, and none at the end.
        warn: Is told of any part that is lost.
        raw_rate: If given, bytes in no known format are 16-bit mono samples at this rate.
    """
    read = source if callable(source) else partial(source.read1, _READ_BYTES)
    head = b""
    encoding = None
    while encoding is None:
        more = read()
        head += more
        encoding = encoding_of(head, is_whole=not more)
    if encoding == "wav":
        yield from _parsed(WavParser(), head, read, warn)
    elif encoding == "unknown" and raw_rate and not _is_random(head):
        yield from _parsed(WavParser(WavLayout(raw_rate)), head, read, warn)
    elif not head:
        raise ValueError("is empty")
    else:
        stream: Any = source
        if callable(source) or not source.seekable():
            stream = io.BufferedReader(_Pipe(head, read))
        else:
            source.seek(0)
        yield from read_compressed(stream, head, warn)


def _parsed(
    parser: WavParser, head: bytes, read: Callable[[], bytes], warn: Callable[[str], None]
) -> Iterator[Block]:
    yield from parser(head)
    for data in iter(read, b""):
        yield from parser(data)
    yield from parser(b"", is_last=True)
    if parser.missing_bytes > 0:
        warn(f"may be cut short: it lacks {parser.missing_bytes} bytes of the samples that its header states")


def file_blocks(path: Path, warn: Callable[[str], None] | None = None) -> Iterator[Block]:
    """As ``read_blocks``. By default a part that is lost is named in the log."""
    try:
        with open(path, "rb") as stream:
            yield from read_blocks(stream, warn or partial(log.warning, "%s %s", path))
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror or error}") from None


def mono_waves(blocks: Iterable[Block], first_channel: bool = False) -> Iterator[Wave]:
    """The blocks as one channel at one rate."""
    mono = Mono(first_channel)
    for block in blocks:
        samples = mono(block)
        yield Wave(samples, mono.rate)
    if len(rest := mono.finish()):
        yield Wave(rest, mono.rate)


def joined_blocks(blocks: Iterable[Block]) -> Block:
    """A whole recording. Parts that differ in rate or channels are mixed down. It may have no samples."""
    parts = list(blocks) or [Block(np.zeros((0, 1), np.float32), 16000)]
    if len({(each.rate, each.samples.shape[1]) for each in parts}) > 1:
        parts = [Block(each.samples[:, None], each.rate) for each in mono_waves(parts)]
    return Block(np.concatenate([each.samples for each in parts]), parts[0].rate)


def read_sound(path: Path) -> Wave:
    """A whole recording, mixed down to one channel."""
    waves = mono_waves(file_blocks(path))
    samples, rate = joined_blocks(Block(each.samples[:, None], each.rate) for each in waves)
    return Wave(samples[:, 0], rate)


def write_sound(path: Path, wave: Wave) -> None:
    """Writes a WAV file of floating-point samples."""
    import soundfile

    content = io.BytesIO()  # libsndfile would not say why a write to disk failed
    soundfile.write(content, wave.samples / FULL_SCALE, wave.rate, "FLOAT", format="WAV")
    path.write_bytes(content.getvalue())
