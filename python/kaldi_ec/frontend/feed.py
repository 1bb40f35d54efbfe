"""From samples to frames of features with their times. Files, pipes and streams all come this way.

The audio is cut anew into blocks of one size, so nothing depends on the sizes of the chunks.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from kaldi_ec.formats.wav import Wave
from kaldi_ec.frontend.gate import NO_SAMPLES, NoiseGate, SilenceRemover, Stretch
from kaldi_ec.frontend.levels import BLOCK_SECONDS, Level, Sound, block_level, find_sound
from kaldi_ec.frontend.mfcc import Mfcc, MfccStream
from kaldi_ec.frontend.resample import Resampler


class TimedFrames(NamedTuple):
    raw: np.ndarray  # MFCCs or filter banks, a row for each frame
    times: np.ndarray  # of each row, in frames from the beginning of the audio
    is_last: bool  # whether the utterance ends with them


class _Framer:
    """Resamples the stretches of one utterance, and computes their features."""

    def __init__(self, mfcc: Mfcc, rate: int) -> None:
        self._resampler = Resampler(rate, mfcc.rate)
        self._features = MfccStream(mfcc)
        self._hop = mfcc.hop * rate / mfcc.rate  # in the audio's own samples
        self._num_samples = 0
        self._num_hops = 0
        self._times = np.zeros(0, np.int64)  # of the hops that begin no frame yet

    def __call__(self, stretch: Stretch, is_last: bool) -> TimedFrames:
        end = self._num_samples + len(stretch.samples)
        starts = (np.arange(self._num_hops, end / self._hop + 1) * self._hop).astype(np.int64)
        places = stretch.places[starts[starts < end] - self._num_samples]
        self._num_samples = end
        self._num_hops += len(places)
        times = np.append(self._times, np.floor(places / self._hop + 0.5).astype(np.int64))
        raw = self._features(self._resampler(stretch.samples, is_last), is_last)
        self._times = times[len(raw) :]
        return TimedFrames(raw, times[: len(raw)], is_last)


class Feed:
    """Computes the features of audio at ``rate``, without its digital silence and its long steady pauses.

    It ends an utterance only at the end of the audio, or if there has been nothing but steady noise.
    """

    def __init__(self, mfcc: Mfcc, rate: int) -> None:
        self.rate = rate
        self._mfcc = mfcc
        self._block = round(rate * BLOCK_SECONDS)
        self._remover = SilenceRemover(rate)
        self._gate = NoiseGate(rate)
        self._pending = np.zeros(0, np.float32)  # less than a block of the audio
        self._kept = NO_SAMPLES  # less than a block of what is not digital silence
        self._framer: _Framer | None = None
        self._levels: list[Level] = []  # of the utterance's blocks
        self._has_sound = False  # whether they had one when the gate shut

    @property
    def digital_silence(self) -> float:
        """The seconds of it that the audio so far ends with."""
        return self._remover.trailing / self.rate

    @property
    def quiet(self) -> float:
        """The seconds since anything rose above the noise floor, or else since the utterance began."""
        start = self._levels[0].seconds if self._levels else 0.0
        return self._remover.num_samples / self.rate - max(self._gate.sound_end / self.rate, start)

    def sound(self, until: float = np.inf) -> Sound | None:
        """That of the utterance, up to so many seconds from the beginning of the audio."""
        return find_sound([each for each in self._levels if each.seconds < until])

    def begin_utterance(self, seconds: float) -> None:
        """Makes ``sound`` forget what came before that time."""
        self._levels = [each for each in self._levels if each.seconds >= seconds]
        self._has_sound = False

    def frames(self, samples: np.ndarray) -> Iterator[TimedFrames | None]:
        """The frames that more mono samples complete. None follows each block, to say that time passed."""
        pending = np.concatenate([self._pending, samples])
        whole = len(pending) - len(pending) % self._block
        self._pending = pending[whole:].copy()
        for begin in range(0, whole, self._block):
            yield from self._gated(self._remover(pending[begin : begin + self._block]))
            yield None

    def finish(self) -> Iterator[TimedFrames]:
        """Ends the audio."""
        yield from self._gated(self._remover(self._pending).followed_by(self._remover.finish()))
        yield from self.end_utterance()

    def end_utterance(self) -> Iterator[TimedFrames]:
        """The utterance's last frames, if it has any. ``sound`` is still its own while they are handled."""
        rest = NO_SAMPLES
        if not self._gate.is_shut:
            rest = self._kept
            self._kept = NO_SAMPLES
        framer = self._framer
        if len(rest.samples) and not framer:  # the whole utterance is less than a block
            framer = _Framer(self._mfcc, self.rate)
            filled = np.resize(rest.samples, self._block)
            self._levels.append(block_level(filled, self.rate, rest.places[0] / self.rate))
        if framer:
            self._framer = None
            yield framer(rest, True)
        self.begin_utterance(np.inf)

    def _gated(self, more: Stretch) -> Iterator[TimedFrames]:
        self._kept = self._kept.followed_by(more)
        while len(self._kept.samples) >= self._block:
            block = self._kept.part(slice(self._block))
            self._kept = self._kept.part(slice(self._block, None))
            was_shut = self._gate.is_shut
            for stretch, level in self._gate(block):
                self._levels.append(level)
                self._framer = self._framer or _Framer(self._mfcc, self.rate)
                yield self._framer(stretch, False)
            if self._gate.is_shut and not was_shut and self.sound():
                self._has_sound = True
            if self._gate.is_shut and not self._has_sound:
                yield from self.end_utterance()


class Recording(NamedTuple):
    """A whole recording as one utterance."""

    raw: np.ndarray  # with no rows if there is no sound
    times: np.ndarray  # of each row, in frames from the beginning of the audio
    sound: Sound | None


def whole_recording(mfcc: Mfcc, waves: Iterable[Wave], most_seconds: float = np.inf) -> Recording | None:
    """A recording's features. None if over ``most_seconds`` are to be decoded."""
    recording = Recording(np.zeros((0, mfcc.dim), np.float32), np.zeros(0, np.int64), None)
    waves = iter(waves)
    if (first := next(waves, None)) is None:
        return recording
    feed = Feed(mfcc, first.rate)
    frames = (piece for wave in chain([first], waves) for piece in feed.frames(wave.samples))
    pieces: list[TimedFrames] = []
    for piece in filter(None, chain(frames, feed.finish())):
        pieces.append(piece)
        if len(pieces) * BLOCK_SECONDS > most_seconds + BLOCK_SECONDS:
            return None
        if piece.is_last:
            if sound := feed.sound():
                raw = np.concatenate([each.raw for each in pieces])
                recording = Recording(raw, np.concatenate([each.times for each in pieces]), sound)
            pieces = []
    return recording
