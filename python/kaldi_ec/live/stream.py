"""A stream of audio: utterance after utterance, in memory that does not grow."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kaldi_ec.data.utterance import Utterance
from kaldi_ec.errors import KaldiEcError
from kaldi_ec.frontend.feature_pipeline import History
from kaldi_ec.frontend.feed import Feed, TimedFrames, checked_rate
from kaldi_ec.frontend.mfcc import Mfcc
from kaldi_ec.live.offline import OfflineRecognizer
from kaldi_ec.live.results import Result, joined_results, timed_result
from kaldi_ec.live.utterance import OnlineModel, OnlineUtterance
from kaldi_ec.search.viterbi import TooLongError
from kaldi_ec.threads import one_blas_thread


class Stream:
    """Takes audio as it comes, and finds where its utterances end. ``Recognizer.stream`` makes one.

    The results do not depend on how the audio is cut into chunks. Each stream is for one thread at a
    time, and any number may run side by side.
    """

    def __init__(
        self, model: OnlineModel, mfcc: Mfcc, offline: OfflineRecognizer, rate: int, pause: float
    ) -> None:
        self._model = model
        self._offline = offline
        self._rate = rate
        self._pause = pause
        self._shift = model.pipeline.base.frame_seconds
        self._feed: Feed | None = Feed(mfcc, rate, pause)
        self._current: OnlineUtterance | None = None
        self._history = History(model.pipeline.params.cmvn)
        self._moments = model.pipeline.references.moments.copy()
        self._results: list[Result] = []
        self._is_first = True

    @property
    def partial(self) -> str:
        """The words so far that ``ended`` has not handed out. The last utterance's may still change."""
        current = self._current.partial if self._current else ""
        return " ".join(filter(None, [*(each.text for each in self._results), current]))

    def accept(self, chunk: Any, rate: int | None = None) -> bool:
        """Take more audio, and say whether an utterance has ended that ``ended`` has not handed out.

        Args:
            chunk: Any number of samples: 16-bit integers, floats within ±1, or bytes of 16-bit PCM. Channels
                are averaged. A bad chunk raises ``KaldiEcError``, and the stream goes on without it.
            rate: The chunk's sample rate, if it is to be checked against the stream's.
        """
        feed = self._open()
        if rate is not None and checked_rate(rate) != self._rate:
            raise KaldiEcError(
                f"The stream is at {self._rate} Hz, and this is at {rate}. Begin another stream."
            )
        self._hear(feed.frames(feed.samples(chunk)))
        return bool(self._results)

    def ended(self) -> list[Result]:
        """Hand out the utterances that have ended since the last call."""
        results = self._results
        self._results = []
        return results

    def finish(self) -> Result:
        """End the audio, and give all the words that ``ended`` has not handed out."""
        feed = self._open()
        self._feed = None
        self._hear(feed.frames(np.zeros(0, np.float32), is_last=True))
        return joined_results(self.ended())

    def _open(self) -> Feed:
        if self._feed is None:
            raise KaldiEcError("This stream is finished. Begin another with Recognizer.stream.")
        return self._feed

    def _hear(self, pieces: Iterator[TimedFrames]) -> None:
        for raw, times, is_last in pieces:
            if self._current:
                self._current.add(raw, times)
            else:
                self._current = OnlineUtterance(self._model, self._history, raw, times)
            if is_last or self._current.scores.has_block(self._current.raw):
                try:
                    with one_blas_thread:
                        self._decode(self._current, is_last)
                except TooLongError:
                    self._feed = None
                    raise KaldiEcError(
                        "The search ran out of room. Check the graph for cycles of epsilons."
                    ) from None

    def _decode(self, utterance: OnlineUtterance, is_last: bool) -> None:
        while utterance.advance(is_last):
            done = utterance.scores.done
            if not is_last and utterance.progress.has_ended(self._pause):
                self._end(utterance, not utterance.progress.is_silent)
                rest = done - round(utterance.progress.overlap / self._shift)
                self._current = utterance = OnlineUtterance(
                    self._model, self._history, utterance.raw[rest:], utterance.times[rest:]
                )
        if is_last:
            is_all = self._is_first and self._feed is None  # a short recording has a word, however faint
            self._end(utterance, bool(utterance.scores.done) and (is_all or not utterance.progress.is_silent))
            self._current = None

    def _end(self, utterance: OnlineUtterance, has_speech: bool) -> None:
        raw = utterance.raw[: utterance.scores.done]
        self._is_first = False
        if has_speech and self._model.is_final:
            found = utterance.transcription(self._moments)
        else:
            utterance.drop()
            if not has_speech:
                return
            (found,) = self._offline([Utterance("", raw=raw)])
        if found.words or found.is_rejected:
            self._history = utterance.scores.history(raw)
            self._results.append(timed_result(found, self._shift, utterance.times[: len(raw)].tolist()))
