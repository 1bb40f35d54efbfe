"""The ``vosk`` package's API, with all of a profile behind it.

A Vosk program changes one line::

    import kaldi_ec.vosk as vosk

    recogniser = vosk.KaldiRecognizer(vosk.Model("profile"), 16000)

Methods and JSON are Vosk's. What kaldi-ec lacks raises ``KaldiEcError``.
"""

import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, NoReturn

from kaldi_ec import KaldiEcError, Recognizer, Result, Word
from kaldi_ec.errors import PathLike
from kaldi_ec.live.results import joined_results
from kaldi_ec.server.listener import Listener
from kaldi_ec.server.vosk_grammar import Grammar, Grammars
from kaldi_ec.server.vosk_json import partial_json, result_json, result_nlsml

__all__ = ["GpuInit", "GpuThreadInit", "KaldiRecognizer", "Model", "SetLogLevel"]

_PARTIAL_LAG = 0.3  # seconds from a word's end until it is among the partial words
_SRT_CHUNK_BYTES = 4000


def SetLogLevel(level: int) -> None:
    """Below 0 only errors are logged, at 0 warnings too, and above 0 everything."""
    chosen = logging.ERROR if level < 0 else logging.WARNING if level == 0 else logging.INFO
    logging.getLogger("kaldi_ec").setLevel(chosen)


def GpuInit() -> None:
    """Does nothing, as in a Vosk that was built without CUDA."""


def GpuThreadInit() -> None:
    """Does nothing, as in a Vosk that was built without CUDA."""


def _lacking(what: str, fix: str) -> Callable[..., NoReturn]:
    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise KaldiEcError(f"kaldi_ec.vosk has no {what}. {fix}.")

    return refuse


_USE_EXPORT = "Use the vosk package, with a model from kaldi-ec export"
SpkModel = _lacking("speaker vectors", _USE_EXPORT)
BatchModel = BatchRecognizer = _lacking("batches on a GPU", "Give each thread a KaldiRecognizer")
list_models = list_languages = _lacking("list of models", "See https://alphacephei.com/vosk/models")


class Model:
    """A loaded model. Any number of recognisers and threads may share it.

    Args:
        model_path: A profile, or a Vosk model folder.
        model_name: Refused, since nothing is downloaded.
        lang: Refused likewise.
        speaker: One of the profile's. By default its only one.
    """

    def __init__(
        self,
        model_path: PathLike | None = None,
        model_name: str | None = None,
        lang: str | None = None,
        *,
        speaker: str | None = None,
    ) -> None:
        if model_path is None:
            raise KaldiEcError(
                "kaldi_ec.vosk downloads no model. Give the path of a profile or a Vosk model."
            )
        self._recognizer = Recognizer(model_path, speaker=speaker)
        self._grammars = Grammars(Path(model_path).resolve(), self._recognizer, speaker=speaker)

    def vosk_model_find_word(self, word: str) -> int:
        """The word's id, or -1 if the model lacks it."""
        return self._grammars.word_id(word)


class KaldiRecognizer:
    """Recognises 16-bit mono PCM as it comes. Each is for one thread at a time.

    Args:
        model: A ``Model``.
        sample_rate: That of the audio, in Hz.
        grammar: As for ``SetGrammar``.
    """

    def __init__(self, model: Model, sample_rate: float, grammar: str | None = None) -> None:
        if not isinstance(model, Model):
            raise KaldiEcError("That is no kaldi_ec.vosk.Model. Make one from the model's path.")
        self._model = model
        # The listener must not refer back to this object, or only the cycle collector would free them.
        self._current = current = [model._recognizer]
        self._listener = Listener(lambda: current[0], sample_rate)
        self._ended: list[Result] = []
        self._partial_words: list[Word] = []
        self._with_words = False
        self._with_partial_words = False
        self._is_nlsml = False
        self._max_alternatives = 0
        if grammar is not None:
            self.SetGrammar(grammar)

    def SetGrammar(self, grammar: str) -> None:
        """Listen for the words of some phrases, given as a JSON list. ``"[]"`` goes back to the model's own.

        With ``"[unk]"`` in the list, other speech is returned as that. The utterance under way is dropped.
        """
        parsed = Grammar.of(grammar)
        self._current[0] = self._model._grammars.recognizer(parsed) if parsed else self._model._recognizer
        self._listener.unknown_word = parsed.unknown_word if parsed else None
        self.Reset()

    def SetWords(self, enable_words: bool) -> None:
        """Give each word's times and confidence in results."""
        self._with_words = bool(enable_words)

    def SetPartialWords(self, enable_partial_words: bool) -> None:
        """Give ``partial_result``. Its times are estimated from when words appear, and ``conf`` is 1."""
        self._with_partial_words = bool(enable_partial_words)

    def SetMaxAlternatives(self, max_alternatives: int) -> None:
        """Give up to so many sentences, and at most ten. Their ``confidence`` is a posterior."""
        self._max_alternatives = int(max_alternatives)

    def SetNLSML(self, enable_nlsml: bool) -> None:
        """Give alternatives as NLSML."""
        self._is_nlsml = bool(enable_nlsml)

    def SetEndpointerDelays(self, t_start_max: float, t_end: float, t_max: float) -> None:
        """``t_end`` is the seconds of silence that end an utterance. The other two are not used."""
        self._listener.pause = t_end
        self.Reset()

    SetSpkModel = SpkModel

    def AcceptWaveform(self, data: Any) -> int:
        """Take bytes of audio. Returns 1 if an utterance has ended, and ``Result`` has it, and else 0."""
        try:
            view = memoryview(data)
        except TypeError:
            view = None
        if view is None or view.format not in ("B", "b", "c", "h", "<h"):
            raise KaldiEcError("That is not audio. Give bytes of 16-bit mono PCM.")
        ended = self._listener.accept(view.tobytes())
        self._ended += ended
        if ended:
            self._partial_words = []
        if self._with_partial_words:
            self._time_partial_words()
        return int(bool(self._ended))

    def PartialResult(self) -> str:
        """The words so far, which may still change."""
        ended = joined_results(self._ended)
        text = f"{ended.text} {self._listener.partial}".strip()
        return partial_json(text, ended.words + self._partial_words if self._with_partial_words else ())

    def Result(self) -> str:
        """The utterance that has ended. If none has, this ends the one under way."""
        if not self._ended:
            return self.FinalResult()
        result = joined_results(self._ended)
        self._ended = []
        if self._is_nlsml and self._max_alternatives > 0:
            return result_nlsml(result, self._max_alternatives)
        return result_json(result, self._with_words, self._max_alternatives)

    def FinalResult(self) -> str:
        """End the audio, and give all the words that are left. More audio may follow."""
        self._ended.append(self._listener.finish())
        self._partial_words = []
        return self.Result()

    def Reset(self) -> None:
        """Forget the utterance under way. Word times go on counting."""
        self._listener.reset()
        self._ended = []
        self._partial_words = []

    def SrtResult(self, stream: BinaryIO, words_per_line: int = 7) -> str:
        """Subtitles for all the audio in ``stream``. As in Vosk, it needs ``SetWords(True)``."""
        results = []
        while data := stream.read(_SRT_CHUNK_BYTES):
            if self.AcceptWaveform(data):
                results.append(self.Result())
        results.append(self.FinalResult())
        utterances = [json.loads(each).get("result", []) for each in results]
        lines = [
            words[first : first + words_per_line]
            for words in utterances
            for first in range(0, len(words), words_per_line)
        ]
        return "".join(
            f"{number}\n{_srt_time(line[0]['start'])} --> {_srt_time(line[-1]['end'])}\n"
            f"{' '.join(each['word'] for each in line)}\n\n"
            for number, line in enumerate(lines, 1)
        )

    def _time_partial_words(self) -> None:
        """A word keeps the times of the one that it replaces. New ones share the time since the last."""
        words = self._listener.partial.split()
        timed = [Word(word, old.start, old.end, 1.0) for word, old in zip(words, self._partial_words)]
        new = words[len(timed) :]
        start = (timed[-1].end or 0.0) if timed else self._listener.utterance_start
        step = max(self._listener.seconds - _PARTIAL_LAG - start, 0.0) / max(len(new), 1)
        for index, word in enumerate(new):
            timed.append(
                Word(word, round(start + index * step, 2), round(start + (index + 1) * step, 2), 1.0)
            )
        self._partial_words = timed


def _srt_time(seconds: float) -> str:
    minutes, milliseconds = divmod(round(1000 * seconds), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds // 1000:02},{milliseconds % 1000:03}"
