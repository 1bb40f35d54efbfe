"""``Recognizer``: a profile or a model, loaded once, for audio in memory."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from kaldi_ec.confusion.settings import check_range
from kaldi_ec.data.corpus import as_id
from kaldi_ec.errors import PathLike, bad_file, examples
from kaldi_ec.formats.phrase_list import given_phrases
from kaldi_ec.live.chunks import checked_rate
from kaldi_ec.live.endpoints import PAUSE
from kaldi_ec.live.loading import loaded
from kaldi_ec.live.results import Result
from kaldi_ec.live.session import Session
from kaldi_ec.live.stream import Stream
from kaldi_ec.profile.pipeline import SpeakerPipeline
from kaldi_ec.progress import quietly
from kaldi_ec.threads import one_blas_thread


class Recognizer:
    """Recognises one speaker, with word times, confidences and alternatives. Threads may share it.

    Recognizers of one profile or Vosk folder share its model, so another speaker or list is quick to load.

    Args:
        profile: From ``personalize``; a Vosk model folder; or a Kaldi model dir, with ``lang``.
        speaker: One of the profile's. By default its only one, or else someone whom it never met.
        lang: For a Kaldi model dir: a lang dir with the ``G.fst`` of use.
        phrases: Sentences or templates to recognise in place of the grammar, as a list, as Vosk's JSON or
            in the file at a ``Path``. Anything else is rejected.
        dictate: Use the grammar, and not the profile's phrases. With ``phrases``, use it for other speech.
        strictness: With phrases: above 1 more is rejected, below 1 less, and at 0 nothing.
        lm_weight: For a plain model: the one that you score it at. By default 12, or 10 for a network.
        mfcc_config: MFCC options. By default the model's ``mfcc.conf``.
    """

    def __init__(
        self,
        profile: PathLike,
        *,
        speaker: str | None = None,
        lang: PathLike | None = None,
        phrases: Iterable[str] | PathLike | None = None,
        dictate: bool = False,
        strictness: float = 1.0,
        lm_weight: float | None = None,
        mfcc_config: PathLike | None = None,
    ) -> None:
        check_range("strictness", strictness, 0, 100)
        listed = None if phrases is None else given_phrases(phrases)
        with quietly("kaldi_ec.graph"), one_blas_thread:
            self._loaded = loaded(profile, lang, mfcc_config, lm_weight, phrases is not None)
            source = self._loaded.source
            if speaker is not None and as_id(str(speaker)) not in source.speakers:
                known = (
                    f"Name one of {examples(source.speakers)}, or none" if source.speakers else "Name none"
                )
                raise bad_file(profile, f"has no speaker {speaker}", known)
            name = source.chosen(None if speaker is None else str(speaker))
            base = self._loaded.profile.base
            self._session = Session(
                source, SpeakerPipeline(base, self._loaded.params(name), listed, strictness, dictate)
            )
            # A second of any sound loads what the first words would wait for.
            self._session.stream(16000).accept(np.arange(16000) % 64)

    def stream(self, rate: int, *, pause: float = PAUSE) -> Stream:
        """Begin to listen.

        Args:
            rate: The samples a second of the audio to come. It need not be the model's.
            pause: The seconds of silence that end an utterance; more if it sounds unfinished. If it is not
                given, a Vosk model's ``model.conf`` may set it, and otherwise a slow speaker gets longer.
        """
        return self._session.stream(checked_rate(rate), pause)

    def transcribe(self, samples: Any, rate: int, *, pause: float = PAUSE) -> Result:
        """The words of a recording of any length, as a stream would give them.

        Args:
            samples: 16-bit integers, floats within ±1, or bytes of 16-bit PCM. Channels are averaged.
                Or the bytes of a whole audio file, whose own rate then counts.
            rate: Its samples a second.
            pause: As for ``stream``.
        """
        stream = self.stream(rate, pause=pause)
        stream.accept(samples)
        return stream.finish()
