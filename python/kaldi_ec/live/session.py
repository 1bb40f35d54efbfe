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
    """The raw features of a short recording, or the pieces of a long one. ``seed`` is for the dither."""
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
    """A data dir's utterance in pieces, if it is long. Only a plain file is read a piece at a time."""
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
        self, source: ProfileSource, pipeline: SpeakerPipeline, unsupervised: bool | None = None
    ) -> None:
        self._am = source.am
        self._pipeline = pipeline
        self._unsupervised = source.stored is not None if unsupervised is None else unsupervised

    @cached_property
    def mfcc(self) -> Mfcc:
        return self._am.checked_mfcc()

    @cached_property
    def _online_model(self) -> OnlineModel:
        return OnlineModel(self._pipeline)

    def offline(self) -> OfflineRecognizer:
        return OfflineRecognizer(self._pipeline, self._unsupervised)

    def stream(self, rate: int, pause: float = PAUSE) -> Stream:
        """After the first one, a session needs no files."""
        return Stream(self._online_model, self.mfcc, self.offline(), rate, pause)

    def utterances(self, recording: LongRecording) -> Iterator[Result]:
        """The results of a recording's utterances, each as soon as it has ended."""
        stream = self.stream(recording.rate)
        for chunk in recording.chunks:
            stream.accept(chunk)
            yield from stream.ended()
        if (last := stream.finish()).words or last.rejected:
            yield last
