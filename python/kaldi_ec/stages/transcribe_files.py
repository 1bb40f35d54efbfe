"""``transcribe`` of files or of a pipe, printing as it goes."""

import logging
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from kaldi_ec.data.corpus import as_id
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.errors import KaldiEcError, PathLike
from kaldi_ec.formats.phrase_list import read_phrases
from kaldi_ec.formats.sound_file import GIVE_AUDIO, mono_waves, read_blocks
from kaldi_ec.frontend.feed import Recording
from kaldi_ec.live.chunks import checked_rate
from kaldi_ec.live.keeping import Keeper, checked_keep_dir
from kaldi_ec.live.printing import printed
from kaldi_ec.live.results import timed_result
from kaldi_ec.live.session import LongRecording, Session, file_waves
from kaldi_ec.profile.pipeline import SpeakerPipeline
from kaldi_ec.profile.source import ProfileSource
from kaldi_ec.progress import quietly
from kaldi_ec.threads import one_blas_thread

log = logging.getLogger(__name__)


@contextmanager
def _open_session(
    profile: PathLike,
    speaker: str | None,
    phrases: PathLike | None,
    unsupervised: bool | None,
    pause: float | None = None,
    strictness: float = 1.0,
    dictate: bool = False,
    keep: PathLike | None = None,
    **options: Any,
) -> Iterator[tuple[ProfileSource, Session, Keeper | None]]:
    """Load a profile or a plain model for one speaker. ``options`` go to ``ProfileSource``."""
    with one_blas_thread, quietly("kaldi_ec.graph"), tempfile.TemporaryDirectory() as scratch:
        phrase_list = None if phrases is None else read_phrases(phrases)
        source = ProfileSource(profile, scratch=scratch, for_phrases=bool(phrase_list), **options)
        loaded = source.read()
        name = source.chosen(speaker)
        pipeline = SpeakerPipeline(loaded.base, loaded.params(name), phrase_list, strictness, dictate)
        keeper = None
        if keep is not None:
            keeper = Keeper(checked_keep_dir(keep, [profile]), None if name == source.or_only(None) else name)
        yield source, Session(source, pipeline, unsupervised, pause), keeper


def print_files(files: Sequence[PathLike], form: str, **options: Any) -> Iterator[str]:
    """Transcribe one speaker's recordings, yielding text to print. The options are ``transcribe``'s."""
    if len(files) > 1 and form in ("srt", "vtt"):
        raise KaldiEcError("Subtitles are for one recording. Give one file, or a folder and an OUT dir.")
    with _open_session(**options) as (source, session, keeper):
        names = [as_id(Path(path).stem) for path in files]
        recordings = [session.file_recording(Path(path)) for path in files]
        short_results = session.offline()(
            Utterance(str(at), raw=each.raw)
            for at, each in enumerate(recordings)
            if isinstance(each, Recording)
        )
        for name, path, each in zip(names, files, recordings):
            if isinstance(each, LongRecording):
                yield from printed(session.utterances(each, keeper, name), name, form)
            else:
                result = timed_result(next(short_results), source.dirs.frame_seconds, each.times.tolist())
                if keeper:
                    keeper.save(name, file_waves(Path(path)), result)
                yield from printed([result], name, form)


def print_pipe(read: Callable[[], bytes], rate: int | None, form: str, **options: Any) -> Iterator[str]:
    """Transcribe piped audio, yielding text to print as each utterance ends.

    ``read`` returns the bytes that have arrived. ``rate`` is that of raw samples; by default the model's.
    """
    with _open_session(**options) as (_, session, keeper):
        warn = partial(log.warning, "The standard input %s")
        blocks = read_blocks(read, warn, checked_rate(rate or session.mfcc.rate))
        try:
            results = session.utterances(LongRecording(mono_waves(blocks)), keeper)
            yield from printed(results, "stdin", form, is_live=True)
        except ValueError as error:
            fix = f"{GIVE_AUDIO}, or raw 16-bit samples as 'arecord -f S16_LE -t raw' writes them"
            raise KaldiEcError(f"The standard input {error}. {fix}.") from None
