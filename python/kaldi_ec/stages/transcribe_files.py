"""``transcribe`` of files or of a pipe, printing as it goes."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.data.corpus import as_id
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.errors import KaldiEcError, PathLike
from kaldi_ec.formats.pipe import read_pipe
from kaldi_ec.frontend.feed import checked_rate
from kaldi_ec.live.printing import printed
from kaldi_ec.live.results import timed_result
from kaldi_ec.live.session import LongRecording, Session, file_recording, read_phrases
from kaldi_ec.profile.pipeline import SpeakerPipeline
from kaldi_ec.profile.source import ProfileSource
from kaldi_ec.progress import quietly
from kaldi_ec.threads import one_blas_thread


@contextmanager
def _open_session(
    profile: PathLike,
    speaker: str | None,
    phrases: PathLike | None,
    unsupervised: bool | None,
    **options: Any,
) -> Iterator[tuple[ProfileSource, Session]]:
    """Load a profile or a plain model for one speaker. ``options`` go to ``ProfileSource``."""
    with one_blas_thread, quietly("kaldi_ec.graph"), tempfile.TemporaryDirectory() as scratch:
        phrase_list = read_phrases(phrases)
        source = ProfileSource(profile, scratch=scratch, for_phrases=bool(phrase_list), **options)
        loaded = source.read()
        pipeline = SpeakerPipeline(loaded.base, loaded.params(source.chosen(speaker)), phrase_list)
        yield source, Session(source, pipeline, unsupervised)


def print_files(files: Sequence[PathLike], form: str, **options: Any) -> Iterator[str]:
    """Transcribe one speaker's recordings, yielding text to print. The options are ``transcribe``'s."""
    if len(files) > 1 and form in ("srt", "vtt"):
        raise KaldiEcError("Subtitles are for one recording. Give one file, or a folder and an OUT dir.")
    with _open_session(**options) as (source, session):
        names = [as_id(Path(path).stem) for path in files]
        recordings = [file_recording(Path(path), session.mfcc, name) for path, name in zip(files, names)]
        short_results = session.offline()(
            Utterance(str(at), raw=each) for at, each in enumerate(recordings) if isinstance(each, np.ndarray)
        )
        for name, each in zip(names, recordings):
            if isinstance(each, LongRecording):
                yield from printed(session.utterances(each), name, form)
            else:
                yield from printed([timed_result(next(short_results), source.dirs.frame_seconds)], name, form)


def print_pipe(read: Callable[[], bytes], rate: int | None, form: str, **options: Any) -> Iterator[str]:
    """Transcribe piped audio, yielding text to print as each utterance ends.

    ``read`` returns the bytes that have arrived. ``rate`` is that of raw samples; by default the model's.
    """
    with _open_session(**options) as (_, session):
        try:
            rate, chunks = read_pipe(read, rate or session.mfcc.rate)
            results = session.utterances(LongRecording(chunks, checked_rate(rate)))
            yield from printed(results, "stdin", form, is_live=True)
        except ValueError as error:
            fix = "Pipe in WAV or 16-bit samples, as 'sox FILE -t wav -' and 'arecord -f S16_LE' do"
            raise KaldiEcError(f"The standard input {error}. {fix}.") from None
