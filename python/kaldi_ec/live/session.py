"""One speaker's recordings, of any length. Short ones are adapted to together, and long ones are streamed."""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kaldi_ec.data.audio_checks import is_silent
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats.audio import FULL_SCALE, Audio
from kaldi_ec.formats.sound_file import read_sound, read_sound_blocks, resampled, sound_length
from kaldi_ec.formats.text import read_rows, require_file
from kaldi_ec.frontend.mfcc import Mfcc
from kaldi_ec.live.endpoints import PAUSE
from kaldi_ec.live.offline import OfflineRecognizer
from kaldi_ec.live.results import Result
from kaldi_ec.live.stream import Stream
from kaldi_ec.live.utterance import OnlineModel
from kaldi_ec.profile.pipeline import SpeakerPipeline
from kaldi_ec.profile.source import ProfileSource

LONG = 60.0  # seconds


class LongRecording(NamedTuple):
    chunks: Iterable[Any]
    rate: int


def read_phrases(path: PathLike | None) -> list[str] | None:
    if path is None:
        return None
    if not (found := [" ".join(words) for _, words in read_rows(require_file(path))]):
        raise bad_file(path, "has no phrases", "Give one on each line")
    return found


def _unreadable(path: Path, error: ValueError) -> KaldiEcError:
    return bad_file(path, f"is not readable as audio ({error})", "Give WAV, FLAC, MP3 or Ogg")


def _blocks(path: Path, first_channel: bool) -> Iterator[np.ndarray]:
    try:
        yield from read_sound_blocks(path, first_channel)
    except ValueError as error:
        raise _unreadable(path, error) from None


def file_recording(path: Path, mfcc: Mfcc, seed: str) -> np.ndarray | LongRecording:
    """The features of a short one."""
    try:
        seconds, rate = sound_length(require_file(path))
        if seconds > LONG:
            return LongRecording(_blocks(path, False), rate)
        wave = read_sound(path)
    except ValueError as error:
        raise _unreadable(path, error) from None
    samples = wave.samples[:0] if is_silent(wave.samples) else resampled(wave, mfcc.rate)
    return mfcc(samples, mfcc.rate, zlib.crc32(seed.encode()))


def long_utterance(audio: Audio, utt: str) -> LongRecording | None:
    """Of a data dir. Only a plain file is read a piece at a time."""
    if path := audio.whole_file(utt):
        with suppress(ValueError):
            seconds, rate = sound_length(path)
            return LongRecording(_blocks(path, True), rate) if seconds > LONG else None
    if utt not in audio or len((wave := audio[utt]).samples) <= LONG * wave.rate:
        return None
    pieces = np.array_split(wave.samples, len(wave.samples) // wave.rate)
    return LongRecording((piece / FULL_SCALE for piece in pieces), wave.rate)


class Session:
    """Recognises one speaker. ``unsupervised`` is on by default with a profile."""

    def __init__(
        self, source: ProfileSource, tailoring: SpeakerPipeline, unsupervised: bool | None = None
    ) -> None:
        self._dirs, self._tailoring = source.dirs, tailoring
        self._unsupervised = source.stored is not None if unsupervised is None else unsupervised

    @cached_property
    def live(self) -> tuple[OnlineModel, Mfcc]:
        """It needs no files after this."""
        return OnlineModel(self._tailoring, self._dirs.frame_seconds), self._dirs.am.fitting_mfcc()

    def scribe(self) -> OfflineRecognizer:
        return OfflineRecognizer(self._tailoring, self._unsupervised)

    def stream(self, rate: int, pause: float = PAUSE) -> Stream:
        return Stream(*self.live, self.scribe(), rate, pause)

    def utterances(self, recording: LongRecording) -> Iterator[Result]:
        """Each as soon as it has ended."""
        stream = self.stream(recording.rate)
        for chunk in recording.chunks:
            stream.accept(chunk)
            yield from stream.ended()
        if (last := stream.finish()).words or last.rejected:
            yield last
