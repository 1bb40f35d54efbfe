"""Audio from a pipe: raw 16-bit samples, or WAV, as arecord and sox write them."""

from collections.abc import Callable, Iterator

import numpy as np

from kaldi_ec.formats.audio import FULL_SCALE, WavLayout, parse_wav_header
from kaldi_ec.formats.fst import CutShortError

_MOST_HEADER = 1 << 20
_OTHERS = (b"fLaC", b"OggS", b"ID3\3", b"ID3\4", b"FORM", b".snd")


def read_pipe(read: Callable[[], bytes], rate: int) -> tuple[int, Iterator[np.ndarray]]:
    """The rate, which for raw audio is ``rate``, and chunks with full scale at 1. Raises ValueError.

    ``read`` gives whatever has arrived, and nothing at the end.
    """
    data, layout = b"", WavLayout(rate)
    while len(data) < 12 and (more := read()):
        data += more
    if data.startswith(_OTHERS):
        raise ValueError("is neither raw nor WAV audio")
    while data[8:12] == b"WAVE":
        try:
            layout, begin, _ = parse_wav_header(data)
        except CutShortError:
            if len(data) > _MOST_HEADER or not (more := read()):
                raise
            data += more
        else:
            data = data[begin:]
            break

    def chunks(data: bytes) -> Iterator[np.ndarray]:
        while True:
            yield layout.samples(data).mean(axis=1) / FULL_SCALE
            if not (more := read()):
                return
            data = data[len(data) - len(data) % layout.block :] + more

    return layout.rate, chunks(data)
