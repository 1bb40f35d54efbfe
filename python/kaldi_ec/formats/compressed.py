"""Audio that needs a codec or is in a container other than WAV, decoded by FFmpeg's libraries."""

import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from kaldi_ec.formats.wav import FULL_SCALE, MAX_RATE, MIN_RATE, Block, scaled_floats

# Playlists are left out, since they would open other files and addresses.
_DEMUXERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dss,eac3,flac,flv,ircam,matroska,mov,mp3,mpeg,mpegts,nistsphere,ogg,"
    "rm,sox,tta,voc,w64,wav,wv"
)
_MP4 = re.compile(rb"....ftyp", re.DOTALL)
# How a file begins. Raw samples could begin with any four bytes, so more are taken where they are fixed.
_SIGNATURE = re.compile(
    rb"fLaC[\0\x80]|OggS\0|ID3[\2\3\4]\0|FORM....AIF|\.snd\0|caff\0|\x1aE\xdf\xa3|#!AMR|NIST_1A|wvpk|"
    rb"MAC |TTA1|(RF64|BW64)....WAVE|RIFF....AVI |riff\x2e\x91|\x30\x26\xb2\x75\x8e\x66|FLV\1|\.RMF|"
    rb"\.SoX|Creative Voi|[\2\3]dss|\0\0\1\xba[\x21\x44]|G@\x11\x10|G@\0\x10",
    re.DOTALL,
)
# MP3, AAC and AC-3 need no container. Their frames begin with two bytes that a raw sample may have too.
_FRAME_SYNCS = {
    "mp3": re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb][\x10-\xef]"),
    "mp2": re.compile(rb"\xff[\xf4\xf5\xfc\xfd][\x10-\xef]"),
    "aac": re.compile(rb"\xff[\xf0\xf1\xf8\xf9]"),
    "ac3": re.compile(rb"\x0b\x77"),
}
_PROBED_FRAMES = 3
PROBE_BYTES = 6000  # hold that many frames at any usual bit rate
_OGG_PAGE_HEAD = 27
_BLOCK_SECONDS = 0.2
_MAX_SHORTFALL = 0.5  # seconds by which a file may hold less than it states


def has_signature(head: bytes) -> bool:
    return bool(_SIGNATURE.match(head) or _MP4.match(head))


def frame_codec(head: bytes) -> str | None:
    """The codec whose frames begin as ``head`` does. Only ``has_frames`` can tell them from raw samples."""
    return next((codec for codec, sync in _FRAME_SYNCS.items() if sync.match(head)), None)


def has_frames(head: bytes) -> bool:
    """Whether the first ``PROBE_BYTES`` of some audio are a row of compressed frames."""
    if (codec := frame_codec(head)) is None:
        return False
    import av

    decoder: Any = av.CodecContext.create(codec, "r")
    try:
        packets = decoder.parse(head)[:_PROBED_FRAMES]
        for packet in packets:
            decoder.decode(packet)
    except av.FFmpegError:
        return False
    return len(packets) == _PROBED_FRAMES and all(bytes(each)[:2] == head[:2] for each in packets)


class _OggLink:
    """One link of a chained Ogg file, as a file. Its codec and rate may differ from the last link's."""

    def __init__(self, stream: IO[bytes], head: bytes) -> None:
        self._stream = stream
        self._page = b""
        self._has_data = False
        self._is_over = False
        self._page_numbers: dict[bytes, int] = {}  # the latest of each stream
        self.has_lost_pages = False
        self.next_head = head  # of the page that is read next

    def read(self, size: int) -> bytes:
        if not self._page and not self._is_over:
            self._page = self._next_page()
        data = self._page[:size]
        self._page = self._page[size:]
        return data

    def _next_page(self) -> bytes:
        head = self.next_head or self._stream.read(_OGG_PAGE_HEAD)
        self.next_head = b""
        is_after_damage = not head.startswith(b"OggS")
        while len(head) == _OGG_PAGE_HEAD and not head.startswith(b"OggS"):
            head = head[1:] + self._stream.read(1)
        if len(head) < _OGG_PAGE_HEAD:
            return b""
        self.has_lost_pages |= is_after_damage
        begins_stream = bool(head[5] & 2)
        if begins_stream and self._has_data:
            self.next_head = head
            self._is_over = True
            return b""
        self._has_data = not begins_stream
        sizes = self._stream.read(head[-1])
        body = self._stream.read(sum(sizes))
        serial = head[14:18]
        number = int.from_bytes(head[18:22], "little")
        is_next = number == self._page_numbers.get(serial, number - 1) + 1
        self._page_numbers[serial] = number
        self.has_lost_pages |= not is_next or len(body) < sum(sizes)
        return head + sizes + body


class _Arriving:
    """A pipe as a file that gives what has arrived, and does not wait for more."""

    def __init__(self, stream: Any) -> None:
        self.read = stream.read1


def read_compressed(stream: IO[bytes], head: bytes, warn: Callable[[str], None]) -> Iterator[Block]:
    """Decodes a buffered ``stream``, which begins with ``head``. Raises ValueError."""
    if head.startswith(b"OggS"):
        page_head = stream.read(_OGG_PAGE_HEAD)
        while page_head:
            link = _OggLink(stream, page_head)
            yield from _decoded(link, warn)
            if link.has_lost_pages:
                warn("is damaged or cut short, and some of it is lost")
            page_head = link.next_head
    elif stream.seekable():
        yield from _decoded(stream, warn)
    elif _MP4.match(head) or head.startswith((b"caff", b"FORM", b"MAC ")):  # the index may come last
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(stream, copy)
            copy.seek(0)
            yield from _decoded(copy, warn)
    else:
        yield from _decoded(_Arriving(stream), warn)


def _samples(frame: Any) -> np.ndarray:
    """A decoded frame with a column for each channel, on the 16-bit scale."""
    kind = np.dtype(
        {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}[
            frame.format.name.removesuffix("p")
        ]
    )
    count = frame.samples * (1 if frame.format.is_planar else len(frame.layout.channels))
    values = np.stack([np.frombuffer(plane, kind, count) for plane in frame.planes], axis=1)
    values = values.reshape(frame.samples, -1)
    if kind.kind == "f":
        return scaled_floats(values)
    if kind.kind == "u":
        return (values.astype(np.float32) - 128) * 256
    return values.astype(np.float32) * (FULL_SCALE / 2 ** (8 * kind.itemsize - 1))


def _stated_seconds(container: Any) -> float:
    """The length of the first audio track; 0 if the format can only guess it."""
    track = container.streams.audio[0]
    if container.format.name.startswith(("flac", "mov", "aiff")) and track.duration:
        return float(track.duration * track.time_base)
    if container.format.name.startswith("matroska") and len(container.streams) == 1:
        return (container.duration or 0) / 1e6
    return 0.0


def _frames(container: Any, warn: Callable[[str], None]) -> Iterator[Block]:
    """Those of the first audio track. Damaged packets are passed over with a warning."""
    import av

    track = container.streams.audio[0]
    is_ogg = container.format.name == "ogg"
    start = float((track.start_time or 0) * track.time_base)
    seconds = 0.0
    last = None
    damaged_at = None
    has_gap = False
    try:
        for packet in container.demux(track):
            try:
                frames = packet.decode()
            except av.FFmpegError:
                if track.codec_context.name.startswith("amr") and last:  # FFmpeg lacks its comfort noise
                    yield Block(np.zeros_like(last.samples), last.rate)
                elif not bytes(packet).startswith((b"ID3", b"TAG", b"APETAGEX")):
                    damaged_at = seconds if damaged_at is None else damaged_at
                continue
            for frame in frames:
                if frame.samples and MIN_RATE <= frame.sample_rate <= MAX_RATE:
                    if (
                        is_ogg
                        and damaged_at is None
                        and (frame.time or 0.0) - start > seconds + _MAX_SHORTFALL
                    ):
                        damaged_at = seconds  # a page with a wrong checksum is dropped without an error
                    has_gap = damaged_at is not None
                    seconds += frame.samples / frame.sample_rate
                    last = Block(_samples(frame), frame.sample_rate)
                    yield last
    except av.FFmpegError:
        damaged_at = seconds if damaged_at is None else damaged_at
        has_gap = True
    if not seconds and damaged_at is not None:
        raise ValueError("is damaged, and none of it can be decoded")
    if has_gap:
        warn(f"is damaged at {damaged_at:.1f} s, and some of it is lost")
    elif (stated := _stated_seconds(container)) > seconds + _MAX_SHORTFALL:
        warn(f"may be cut short: it holds {seconds:.1f} of {stated:.1f} s")


def _decoded(source: Any, warn: Callable[[str], None]) -> Iterator[Block]:
    import av

    options = {"format_whitelist": _DEMUXERS, "protocol_whitelist": "none", "analyzeduration": "500000"}
    try:
        container = av.open(source, "r", container_options=options, metadata_errors="ignore")
    except (av.FFmpegError, OSError):
        raise ValueError("is damaged, or in no known format") from None
    with container:
        if not container.streams.audio or container.streams.audio[0].codec_context is None:
            raise ValueError("has no sound track that can be decoded")
        # Frames are too short to be worth handling one by one.
        held: list[np.ndarray] = []
        rate = 0
        for samples, frame_rate in _frames(container, warn):
            is_full = sum(map(len, held)) >= _BLOCK_SECONDS * rate
            if held and (is_full or frame_rate != rate or samples.shape[1] != held[0].shape[1]):
                yield Block(np.concatenate(held), rate)
                held = []
            held.append(samples)
            rate = frame_rate
        if held:
            yield Block(np.concatenate(held), rate)
