"""Recognition of an endless run of PCM bytes, by a recogniser that may be replaced between utterances."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kaldi_ec import KaldiEcError, Recognizer, Result, Stream, Word
from kaldi_ec.formats.wav import WavLayout, is_wav, parse_wav_header
from kaldi_ec.live.chunks import checked_rate

_REPLAY_SECONDS = 20  # the most audio that a new recogniser hears again
_SEND_PCM = "Send 16-bit mono PCM, raw or after a WAV header"


class Listener:
    """Wraps one ``Stream`` after another. Word times count from the first sample of all.

    A stream is replaced when ``recognizer`` gives another one and no words are under way. The new stream
    first hears the audio since the last word again, so speech that had just begun is not lost.

    Args:
        recognizer: Returns the recogniser to use now.
        rate: The sample rate, unless the audio begins with a WAV header.
    """

    def __init__(self, recognizer: Callable[[], Recognizer], rate: float) -> None:
        self.rate = checked_rate(rate)
        self.pause: float | None = None  # for streams begun from now on
        self.unknown_word: str | None = None  # the word that a rejected utterance gets
        self._wanted = recognizer
        self._recognizer: Recognizer | None = None
        self._stream: Stream | None = None
        self._odd_byte = b""
        self._recent: deque[np.ndarray] = deque()
        # These are positions in all of the audio, in samples.
        self._end = 0
        self._recent_start = 0
        self._stream_start = 0
        self._words_end = 0

    @property
    def seconds(self) -> float:
        """How much audio has been accepted."""
        return self._end / self.rate

    @property
    def utterance_start(self) -> float:
        """The earliest time at which the utterance under way can have begun."""
        return min(max(self._stream_start, self._words_end), self._end) / self.rate

    @property
    def partial(self) -> str:
        """The words so far of the utterance under way."""
        return self._stream.partial if self._stream else ""

    def accept(self, data: bytes) -> list[Result]:
        """Take more audio, and return the utterances that have ended."""
        samples = self._samples(data)
        wanted = self._wanted()
        if self._stream is None or (wanted is not self._recognizer and not self._stream.partial):
            self._stream = self._new_stream(wanted)
        self._stream.accept(samples)
        self._remember(samples)
        return [self._in_whole_time(each) for each in self._stream.ended()]

    def finish(self) -> Result:
        """End the utterance under way, and return it. More audio may follow."""
        result = self._in_whole_time(self._stream.finish()) if self._stream else Result()
        self.reset()
        return result

    def reset(self) -> None:
        """Forget the utterance under way."""
        self._stream = None
        self._recognizer = None
        self._odd_byte = b""
        self._recent.clear()
        self._recent_start = self._end

    def _samples(self, data: bytes) -> np.ndarray:
        if self._stream is None and is_wav(data):
            data = self._without_header(data)
        data = self._odd_byte + data
        count = len(data) // 2
        self._odd_byte = data[2 * count :]
        return np.frombuffer(data, "<i2", count)

    def _without_header(self, data: bytes) -> bytes:
        try:
            layout, offset, _ = parse_wav_header(data)
        except ValueError as error:
            raise KaldiEcError(f"The WAV file {error}. {_SEND_PCM}.") from None
        if layout != WavLayout(layout.rate):
            found = f"{layout.channels} channels of {layout.bits} bits"
            raise KaldiEcError(f"The WAV file has {found}. {_SEND_PCM}.")
        self._end = round(self.seconds * layout.rate)
        self.rate = layout.rate
        self._words_end = self._end
        self._recent_start = self._end
        return data[offset:]

    def _new_stream(self, recognizer: Recognizer) -> Stream:
        options = {} if self.pause is None else {"pause": self.pause}
        stream = recognizer.stream(self.rate, **options)
        self._recognizer = recognizer
        self._stream_start = min(max(self._recent_start, self._words_end), self._end)
        if self._recent:
            stream.accept(np.concatenate(self._recent)[self._stream_start - self._recent_start :])
        return stream

    def _remember(self, samples: np.ndarray) -> None:
        if len(samples):
            self._recent.append(samples)
        self._end += len(samples)
        oldest = max(self._words_end, self._end - _REPLAY_SECONDS * self.rate)
        while self._recent and self._recent_start + len(self._recent[0]) <= oldest:
            self._recent_start += len(self._recent.popleft())

    def _in_whole_time(self, result: Result) -> Result:
        offset = self._stream_start / self.rate
        words = [
            replace(each, start=round((each.start or 0) + offset, 4), end=round((each.end or 0) + offset, 4))
            for each in result.words
        ]
        if result.rejected and self.unknown_word:
            words = [Word(self.unknown_word, round(self.utterance_start, 4), round(self.seconds, 4), 1.0)]
        self._words_end = round((words[-1].end or 0) * self.rate) if words else self._end
        return replace(result, words=words)
