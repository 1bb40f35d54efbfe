"""A stream of audio: utterance after utterance, in memory that does not grow."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from kaldi_ec.data.utterance import Utterance
from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.wav import Wave
from kaldi_ec.frontend.feature_pipeline import History
from kaldi_ec.frontend.feed import Feed, TimedFrames
from kaldi_ec.frontend.gate import GATE_SECONDS
from kaldi_ec.frontend.levels import Sound
from kaldi_ec.frontend.mfcc import Mfcc
from kaldi_ec.live.chunks import ChunkReader, checked_rate
from kaldi_ec.live.endpoints import Endpointing, Progress
from kaldi_ec.live.gain import suited_gain
from kaldi_ec.live.offline import OfflineRecognizer
from kaldi_ec.live.results import Result, joined_results, timed_result
from kaldi_ec.live.utterance import OnlineModel, OnlineUtterance
from kaldi_ec.search.viterbi import TooLongError
from kaldi_ec.threads import one_blas_thread

# Rejected utterances are tried again with the next, as the parts of one phrase.
_MAX_PARTS = 6
_MAX_PART_GAP = 10.0  # seconds


class _Part(NamedTuple):
    raw: np.ndarray
    times: np.ndarray


class Stream:
    """Takes audio as it comes, and finds where its utterances end. ``Recognizer.stream`` makes one.

    The results do not depend on how the audio is cut into chunks. Each stream is for one thread at a
    time, and any number may run side by side.
    """

    def __init__(
        self, model: OnlineModel, mfcc: Mfcc, offline: OfflineRecognizer, rate: int, endpointing: Endpointing
    ) -> None:
        self._model = model
        self._mfcc = mfcc
        self._offline = offline
        self._rate = rate
        self._endpointing = endpointing
        self._shift = model.pipeline.base.frame_seconds
        self._reader = ChunkReader(rate)
        self._feed = Feed(mfcc, rate)
        self._current: OnlineUtterance | None = None
        self._history = History(model.pipeline.params.cmvn)
        self._moments = model.pipeline.references.moments.copy()
        self._results: list[Result] = []
        self._rejected: list[_Part] = []
        self._sound: Sound | None = None  # of the current utterance, as far as it has been decoded
        self._is_first = True
        self._is_finished = False

    @property
    def partial(self) -> str:
        """The words so far that ``ended`` has not handed out. The last utterance's may still change."""
        current = self._current.partial if self._current and self._sound else ""
        return " ".join(filter(None, [*(each.text for each in self._results), current]))

    def accept(self, chunk: Any, rate: int | None = None) -> bool:
        """Take more audio, and say whether an utterance has ended that ``ended`` has not handed out.

        Args:
            chunk: Any number of samples: 16-bit integers, floats within ±1, or bytes of 16-bit PCM. Channels
                are averaged. Bytes that begin as an audio file does are read as that file. A bad chunk raises
                ``KaldiEcError``, and the stream goes on without it.
            rate: The chunk's sample rate, if it is to be checked against the stream's.
        """
        self._check_open()
        if rate is not None and checked_rate(rate) != self._rate:
            raise KaldiEcError(
                f"The stream is at {self._rate} Hz, and this is at {rate}. Begin another stream."
            )
        self._hear_waves(self._reader(chunk))
        return bool(self._results)

    def ended(self) -> list[Result]:
        """Hand out the utterances that have ended since the last call."""
        results = self._results
        self._results = []
        return results

    def finish(self) -> Result:
        """End the audio, and give all the words that ``ended`` has not handed out."""
        self._check_open()
        self._hear_waves(self._reader.finish())
        self._is_finished = True
        self._hear(self._feed.finish())
        return joined_results(self.ended())

    def _check_open(self) -> None:
        if self._is_finished:
            raise KaldiEcError("This stream is finished. Begin another with Recognizer.stream.")

    def _hear_waves(self, waves: Iterable[Wave]) -> None:
        for samples, rate in waves:
            if rate != self._feed.rate:  # the audio begins with a header, which knows better
                self._feed = Feed(self._mfcc, rate)
            self._hear(self._feed.frames(samples))

    def _hear(self, pieces: Iterable[TimedFrames | None]) -> None:
        for piece in pieces:
            if piece is None:
                if self._current and self._has_fallen_silent(self._current):
                    self._hear(self._feed.end_utterance())
                continue
            if self._current:
                self._current.add(piece.raw, piece.times)
            else:
                self._current = OnlineUtterance(self._model, self._history, piece.raw, piece.times)
            if piece.is_last or self._current.scores.has_block(self._current.raw):
                try:
                    with one_blas_thread:
                        self._decode(self._current, piece.is_last)
                except TooLongError:
                    self._is_finished = True
                    raise KaldiEcError(
                        "The search ran out of room. Check the graph for cycles of epsilons."
                    ) from None

    def _rules(self, utterance: OnlineUtterance) -> Endpointing:
        """Those that suit the utterance's tempo. With phrases, the grammar says when one is whole."""
        num_words = len(utterance.partial.split())
        if not self._sound or not num_words or self._model.pipeline.phrases:
            return self._endpointing
        return self._endpointing.for_speech((self._sound.end - self._sound.start) / num_words)

    def _has_fallen_silent(self, utterance: OnlineUtterance) -> bool:
        """Whether the utterance ends in a pause that the decoder is not given."""
        rules = self._rules(utterance)
        if self._feed.digital_silence >= rules.complete:
            return True
        return self._feed.quiet > GATE_SECONDS and self._feed.quiet >= rules.needed(utterance.progress)

    def _decoded_until(self, utterance: OnlineUtterance) -> float:
        return float(utterance.times[utterance.scores.done - 1] + 1) * self._shift

    def _with_gain(self, utterance: OnlineUtterance, sound: Sound | None) -> Sound | None:
        if sound is None:
            return None
        raw = utterance.raw[: utterance.scores.done]
        return sound._replace(gain=suited_gain(self._model.pipeline, self._mfcc, raw, sound))

    def _progress(self, utterance: OnlineUtterance) -> Progress:
        """The decoder may take quiet speech for silence, so there the level counts too."""
        progress = utterance.progress
        if not self._sound or self._sound.gain == 1:
            return progress
        since_sound = max(self._decoded_until(utterance) - self._sound.end, 0.0)
        return progress._replace(silence=min(progress.silence, since_sound))

    def _decode(self, utterance: OnlineUtterance, is_last: bool) -> None:
        while utterance.advance(is_last):
            self._sound = self._with_gain(utterance, self._feed.sound(self._decoded_until(utterance)))
            progress = self._progress(utterance)
            if not is_last and self._rules(utterance).has_ended(progress):
                rest = utterance.scores.done - round(progress.overlap / self._shift)
                self._feed.begin_utterance(self._decoded_until(utterance) - progress.overlap)
                self._end(utterance)
                self._current = utterance = OnlineUtterance(
                    self._model, self._history, utterance.raw[rest:], utterance.times[rest:]
                )
        if is_last:
            self._sound = self._with_gain(utterance, self._feed.sound()) if utterance.scores.done else None
            self._end(utterance)
            self._current = None

    def _end(self, utterance: OnlineUtterance) -> None:
        sound = self._sound
        self._sound = None
        is_all = self._is_first and self._is_finished  # a short recording has a word, however faint
        self._is_first = self._is_first and not sound
        # Online CMVN that knows nothing of the speaker hears less well than it does in a file.
        is_unprimed = self._model.scorer.front_end.is_online and self._history.cmvn is None
        may_be_missed = sound and (sound.gain > 1 or is_unprimed or is_all)
        if not sound or (utterance.progress.is_silent and not may_be_missed):
            utterance.drop()
            return
        done = utterance.scores.done
        part = _Part(self._mfcc.amplified(utterance.raw[:done], sound.gain), utterance.times[:done])
        if self._model.is_final and sound.gain == 1 and not is_unprimed:
            result = timed_result(utterance.transcription(self._moments), self._shift, part.times.tolist())
            if not result.words and self._offline.fallback:
                result = self._decoded_again([part], self._offline.fallback)
        else:
            utterance.drop()
            result = self._decoded_again([part])
        if result.words or result.rejected:
            if sound.gain == 1:
                self._history = utterance.scores.history(part.raw)
            self._results.append(self._with_rejected(result, part))

    def _decoded_again(self, parts: list[_Part], offline: OfflineRecognizer | None = None) -> Result:
        """As a file is decoded."""
        utterance = Utterance("", raw=np.concatenate([each.raw for each in parts]))
        (found,) = (offline or self._offline)([utterance])
        return timed_result(found, self._shift, np.concatenate([each.times for each in parts]).tolist())

    def _with_rejected(self, result: Result, part: _Part) -> Result:
        """In place of a rejection, the phrase that this utterance completes, if pauses had cut one up."""
        earlier = self._rejected
        self._rejected = []
        if not result.rejected:
            return result
        if earlier and (part.times[0] - earlier[-1].times[-1]) * self._shift > _MAX_PART_GAP:
            earlier = []
        parts = [*earlier, part][-_MAX_PARTS:]
        for first in range(len(parts) - 1):
            if (whole := self._decoded_again(parts[first:])).words:
                return whole
        self._rejected = parts
        return result
