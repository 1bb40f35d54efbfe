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
def _opened(
    profile: PathLike, speaker: str | None, phrases: PathLike | None, unsupervised: bool | None, **given: Any
) -> Iterator[tuple[ProfileSource, Session]]:
    with one_blas_thread, quietly("kaldi_ec.graph"), tempfile.TemporaryDirectory() as scratch:
        listed = read_phrases(phrases)
        source = ProfileSource(profile, scratch=scratch, for_phrases=bool(listed), **given)
        loaded = source.read()
        pipeline = SpeakerPipeline(loaded.base, loaded.params(source.chosen(speaker)), listed)
        yield source, Session(source, pipeline, unsupervised)


def print_files(files: Sequence[PathLike], form: str, **given: Any) -> Iterator[str]:
    """The pieces of the output for one speaker's recordings. The options are those of ``transcribe``."""
    if files[1:] and form in ("srt", "vtt"):
        raise KaldiEcError("Subtitles are for one recording. Give one file, or a folder and an OUT dir.")
    with _opened(**given) as (source, session):
        names = [as_id(Path(path).stem) for path in files]
        recordings = [file_recording(Path(path), session.mfcc, name) for path, name in zip(files, names)]
        short = session.offline()(
            Utterance(str(at), raw=each) for at, each in enumerate(recordings) if isinstance(each, np.ndarray)
        )
        for name, each in zip(names, recordings):
            if isinstance(each, LongRecording):
                yield from printed(session.utterances(each), name, form)
            else:
                yield from printed([timed_result(next(short), source.dirs.frame_seconds)], name, form)


def print_pipe(read: Callable[[], bytes], rate: int | None, form: str, **given: Any) -> Iterator[str]:
    """``read`` gives the audio that has arrived. ``rate`` is that of raw samples; by default the model's."""
    with _opened(**given) as (_, session):
        try:
            rate, chunks = read_pipe(read, rate or session.mfcc.rate)
            yield from printed(
                session.utterances(LongRecording(chunks, checked_rate(rate))), "stdin", form, True
            )
        except ValueError as error:
            fix = "Pipe in WAV or 16-bit samples, as 'sox FILE -t wav -' and 'arecord -f S16_LE' do"
            raise KaldiEcError(f"The standard input {error}. {fix}.") from None
