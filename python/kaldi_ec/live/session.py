"""One speaker's recordings, of any length. Short ones are adapted to together, and long ones are streamed."""

import logging
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.sound_file import GIVE_AUDIO, file_blocks, mono_waves
from kaldi_ec.formats.text import require_file
from kaldi_ec.formats.wav import Wave
from kaldi_ec.frontend.feed import Recording, whole_recording
from kaldi_ec.frontend.mfcc import Mfcc
from kaldi_ec.live.endpoints import read_endpointing
from kaldi_ec.live.gain import suited_gain
from kaldi_ec.live.keeping import Keeper
from kaldi_ec.live.offline import OfflineRecognizer
from kaldi_ec.live.results import Result
from kaldi_ec.live.stream import Stream
from kaldi_ec.live.utterance import OnlineModel
from kaldi_ec.profile.pipeline import SpeakerPipeline
from kaldi_ec.profile.source import ProfileSource

log = logging.getLogger(__name__)

LONG = 60.0  # seconds, without the silence at the two ends


class LongRecording(NamedTuple):
    """One of several utterances, which is streamed."""

    waves: Iterable[Wave]


def file_waves(
    path: Path, warn: Callable[[str], None] = lambda _: None, first_channel: bool = False
) -> Iterator[Wave]:
    try:
        yield from mono_waves(file_blocks(path, warn), first_channel)
    except ValueError as error:
        raise bad_file(path, f"is not readable as audio: it {error}", GIVE_AUDIO) from None


class Session:
    """Recognises one speaker. ``unsupervised`` is on by default with a profile.

    ``pause`` is the user's seconds of silence that end an utterance.
    """

    def __init__(
        self,
        source: ProfileSource,
        pipeline: SpeakerPipeline,
        unsupervised: bool | None = None,
        pause: float | None = None,
    ) -> None:
        self._am = source.am
        self._pipeline = pipeline
        self._unsupervised = source.stored is not None if unsupervised is None else unsupervised
        vosk = source.dirs.vosk
        rules = read_endpointing(vosk.find("conf/model.conf") if vosk else None)
        self._endpointing = rules.for_pauses(pipeline.params.pace.pause).with_pause(pause)

    @cached_property
    def mfcc(self) -> Mfcc:
        return self._am.checked_mfcc()

    @cached_property
    def _online_model(self) -> OnlineModel:
        return OnlineModel(self._pipeline)

    def offline(self) -> OfflineRecognizer:
        return OfflineRecognizer(self._pipeline, self._unsupervised)

    def stream(self, rate: int, pause: float | None = None) -> Stream:
        """After the first one, a session needs no files."""
        return Stream(
            self._online_model, self.mfcc, self.offline(), rate, self._endpointing.with_pause(pause)
        )

    def file_recording(self, path: Path, first_channel: bool = False) -> Recording | LongRecording:
        """A file is read a piece at a time. ``first_channel`` takes that alone, as Kaldi does."""
        warn = partial(log.warning, "%s %s", path)
        if not require_file(path).is_file():  # a named pipe can be read only once
            return LongRecording(file_waves(path, warn, first_channel))
        faults: list[str] = []
        recording = self._one_utterance(file_waves(path, faults.append, first_channel))
        if recording is None:
            return LongRecording(file_waves(path, warn, first_channel))
        for fault in faults:
            warn(fault)
        return recording

    def listed_recording(self, audio: Audio, utt: str) -> Recording | LongRecording:
        """An utterance of a data dir. Only a plain file is read a piece at a time."""
        if path := audio.whole_file(utt):
            return self.file_recording(path, first_channel=True)
        waves = [audio[utt]]
        return self._one_utterance(waves) or LongRecording(waves)

    def _one_utterance(self, waves: Iterable[Wave]) -> Recording | None:
        """None if the recording is too long for that, or has too long a pause.

        A pause is too long if the feed leaves much of it out, or if it is as long as the user has set.
        """
        recording = whole_recording(self.mfcc, waves, LONG)
        if not recording or not recording.sound:
            return recording
        rules = self._endpointing
        start, end, pause, _ = recording.sound
        left_out = np.diff(recording.times).max(initial=0) * self._pipeline.base.frame_seconds
        is_cut = left_out >= rules.complete or (rules.is_chosen and pause >= rules.complete)
        if is_cut or end - start > LONG:
            return None
        gain = suited_gain(self._pipeline, self.mfcc, recording.raw, recording.sound)
        return recording._replace(raw=self.mfcc.amplified(recording.raw, gain))

    def utterances(
        self, recording: LongRecording, keeper: Keeper | None = None, name: str | None = None
    ) -> Iterator[Result]:
        """The result of each utterance, as soon as it has ended. A ``keeper`` saves them."""
        kept = keeper.stream(name) if keeper else None
        for result in self._streamed(kept.passing(recording.waves) if kept else recording.waves):
            if kept:
                kept.save(result)
            yield result

    def _streamed(self, waves: Iterable[Wave]) -> Iterator[Result]:
        stream = None
        for wave in waves:
            stream = stream or self.stream(wave.rate)
            stream.accept(wave)
            yield from stream.ended()
        if stream and ((last := stream.finish()).words or last.rejected):
            yield last
