"""Audio from a pipe: raw 16-bit samples, or WAV, as arecord and sox write them."""

from collections.abc import Callable, Iterator

import numpy as np

from kaldi_ec.formats.audio import FULL_SCALE, WavLayout, parse_wav_header
from kaldi_ec.formats.fst import CutShortError

_MAX_HEADER_BYTES = 1 << 20
_OTHER_FORMATS = (b"fLaC", b"OggS", b"ID3\3", b"ID3\4", b"FORM", b".snd")


def read_pipe(read: Callable[[], bytes], rate: int) -> tuple[int, Iterator[np.ndarray]]:
    """The sample rate, and an iterator over chunks of mono samples within ±1. Raises ValueError.

    Args:
        read: Returns the bytes that have arrived, and no bytes at the end of the stream.
        rate: The rate of raw audio. A WAV header overrides it.
    """
    data = b""
    layout = WavLayout(rate)
    while len(data) < 12 and (more := read()):
        data += more
    if data.startswith(_OTHER_FORMATS):
        raise ValueError("is neither raw nor WAV audio")
    while data[8:12] == b"WAVE":
        try:
            layout, begin, _ = parse_wav_header(data)
        except CutShortError:
            more = read() if len(data) <= _MAX_HEADER_BYTES else b""
            if not more:
                raise
            data += more
        else:
            data = data[begin:]
            break

    def chunks(data: bytes) -> Iterator[np.ndarray]:
        while True:
            yield layout.samples(data).mean(axis=1) / FULL_SCALE
            more = read()
            if not more:
                return
            data = data[len(data) - len(data) % layout.block :] + more

    return layout.rate, chunks(data)
