"""The ``transcribe`` stage: a profile, or a plain model, applied to new speech."""

import logging
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kaldi_ec.confusion.settings import check_choice, check_range
from kaldi_ec.data.features import Features
from kaldi_ec.data.listing import is_data_dir
from kaldi_ec.data.recordings import RecordingFolder, as_id
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, warn_count
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.data_dir import DataDir, read_data_dir
from kaldi_ec.formats.lattice import linear_lattice
from kaldi_ec.formats.lattice_archive import DECODE_FILES, LatticeWriter
from kaldi_ec.formats.phrase_list import read_phrases
from kaldi_ec.formats.text import require_dir, write_rows
from kaldi_ec.formats.wav import Wave
from kaldi_ec.frontend.feed import Recording
from kaldi_ec.jobs.launcher import path_options, run_jobs, split_speakers
from kaldi_ec.jobs.output import output_dir
from kaldi_ec.live.keeping import Keeper, checked_keep_dir
from kaldi_ec.live.printing import FORMATS, printed
from kaldi_ec.live.results import Alternative, Result, Word, joined_results, timed_result
from kaldi_ec.live.session import LongRecording, Session, file_waves
from kaldi_ec.profile.pipeline import SpeakerPipeline
from kaldi_ec.profile.source import ProfileSource
from kaldi_ec.progress import progress, quietly

log = logging.getLogger(__name__)


def _speakers(folder: Path, source: ProfileSource, speaker: str | None) -> DataDir:
    """The utterances in ``folder``, each under the speaker whose adaptation it is decoded with."""
    if is_data_dir(folder):
        utt2spk = read_data_dir(folder).utt2spk
    else:
        found = RecordingFolder(folder)
        found.warn_of_commands()
        found.warn_of_passed_over()
        utt2spk = {
            utt: each.speaker if each.is_named else (source.or_only(each.speaker) or each.speaker)
            for utt, each in found.recordings.items()
        }
    return DataDir(folder, utt2spk if speaker is None else dict.fromkeys(utt2spk, as_id(speaker)))


def transcribe(
    profile: PathLike,
    data: PathLike,
    out: PathLike,
    *,
    speaker: str | None = None,
    lang: PathLike | None = None,
    lm_weight: float | None = None,
    unsupervised: bool | None = None,
    phrases: PathLike | None = None,
    dictate: bool = False,
    strictness: float = 1.0,
    pause: float | None = None,
    format: str = "text",
    keep: PathLike | None = None,
    mfcc_config: PathLike | None = None,
    nj: int = 1,
    cmd: str | None = None,
) -> None:
    """Recognise new speech into ``text``, a ``ctm`` with confidences, and lattices. No transcript is used.

    Args:
        profile: From ``personalize``; a Vosk model folder; or a Kaldi model dir, with ``lang``.
        data: A data dir, or a folder of recordings with a subfolder for each speaker.
        out: The decode dir to write.
        speaker: Take all of ``data`` to be this speaker's.
        lang: For a plain model: a lang dir with the ``G.fst`` of use.
        lm_weight: For a plain model: the one that you score it at. By default 12, or 10 for a network.
        unsupervised: Go on adapting a Gaussian model to each speaker's new speech. By default, in a profile.
        phrases: A file of sentences or templates, in place of the grammar. Anything else gets no words.
        dictate: Use the grammar, and not the profile's phrases. With ``phrases``, use it for other speech.
        strictness: With phrases: above 1 more is rejected, below 1 less, and at 0 nothing.
        pause: The seconds of silence that end an utterance within a recording. By default a recording of up
            to a minute is one utterance, unless it has a pause of about 3 s, or digital silence.
        format: With ``json``, ``srt`` or ``vtt``, a subfolder of that name gets a file for each recording.
        keep: A folder in which to save each utterance, with its words in a ``.txt`` for someone to correct.
        mfcc_config: MFCC options. By default the model's ``mfcc.conf``.
        nj: The number of parallel jobs.
        cmd: A Kaldi launcher for the jobs, such as ``queue.pl --mem 2G``. By default they run here.
    """
    folder = require_dir(data, "a data dir, or a folder of recordings")
    check_choice("format", format, FORMATS)
    check_range("strictness", strictness, 0, 100)
    if pause is not None:
        check_range("pause", pause, 0.05, 1000)
    paths = {"profile": profile, "data": data, "lang": lang, "mfcc_config": mfcc_config, "phrases": phrases}
    shared = path_options(paths)
    with (
        output_dir(out, "transcribe", paths.values(), [*DECODE_FILES, "ctm", "words.txt", format]) as staging,
        tempfile.TemporaryDirectory(dir=staging) as scratch,
    ):
        phrase_list = None if phrases is None else read_phrases(phrases)
        source = ProfileSource(profile, lang, mfcc_config, lm_weight, scratch, bool(phrase_list))
        speech = _speakers(folder, source, speaker)
        parts = [{utt: speech.utt2spk[utt] for utt in part} for part in split_speakers(speech, nj)]
        source.warn_of_new_speakers(set(speech.spk2utt))
        shared |= {"unsupervised": unsupervised, "lm_weight": lm_weight, "scratch": scratch}
        shared |= {"strictness": float(strictness), "pause": pause and float(pause), "dictate": dictate}
        if keep is not None:
            if is_data_dir(folder) and not (folder / "wav.scp").exists():
                raise bad_file(folder, "has no wav.scp, so there is no audio to keep", "Leave out --keep")
            keep = str(checked_keep_dir(keep, [profile, data, out]).absolute())
        shared |= {"keep": keep}
        jobs = [shared | {"utt2spk": part} for part in parts]
        outputs = run_jobs(_transcribe, jobs, staging, cmd)
        results = dict(sorted((utt, _result(**each)) for own, _ in outputs for utt, each in own.items()))
        faults = {utt: message for _, own in outputs for utt, message in own.items()}
        if len(faults) == len(results):
            raise KaldiEcError(next(iter(faults.values())))
        for message in list(faults.values())[:5]:
            log.warning("%s", message)
        warn_count(log, faults, "utterances could not be read, and have no words")
        empty = {utt for utt, result in results.items() if not result.words}
        warn_count(log, empty - faults.keys(), "utterances have no words")
        _write(staging, results, format)
        write_rows(staging / "num_jobs", [[len(parts)]])
        source.dirs.lang.write_words(staging / "words.txt")
        log.info("Transcribed %d utterances into %s", len(results), Path(out, "text"))


def _result(words: list[Any], alternatives: list[Any], rejected: bool) -> Result:
    """Rebuild a result from the plain data that a job returns."""
    return Result([Word(**each) for each in words], [Alternative(**each) for each in alternatives], rejected)


def _write(out: Path, results: dict[str, Result], form: str) -> None:
    """Write ``text`` and ``ctm``, and for any other format a subfolder with a file for each utterance."""
    write_rows(out / "text", ([utt, *(each.word for each in own.words)] for utt, own in results.items()))
    with open(out / "ctm", "w", encoding="utf-8") as stream:
        stream.writelines(line for utt, own in results.items() for line in printed([own], utt, "ctm"))
    if form in ("text", "ctm"):
        return
    for utt, own in results.items():
        (out / form).mkdir(exist_ok=True)
        path = out / form / f"{utt.replace('%', '%25').replace('/', '%2F')}.{form}"
        path.write_text("".join(printed([own], utt, form)), encoding="utf-8")


class _Readers(NamedTuple):
    """Functions of an utterance's id."""

    recording: Callable[[Session, str], Recording | LongRecording]  # raw features, or audio to be streamed
    waves: Callable[[str], Iterable[Wave]]


def _readers(speech: DataDir, source: ProfileSource) -> _Readers:
    if not is_data_dir(speech.path):
        source.am.checked_mfcc(speech.path)
        files = RecordingFolder(speech.path).recordings
        return _Readers(
            lambda session, utt: session.file_recording(files[utt].path),
            lambda utt: file_waves(files[utt].path),
        )
    features = Features(speech, source.am, any_rate=True)
    audio = cache(partial(Audio, speech.path))

    def read(session: Session, utt: str) -> Recording | LongRecording:
        if features.audio and utt in features.audio:
            return session.listed_recording(features.audio, utt)
        raw = features.raw(utt)
        return Recording(raw, np.arange(len(raw)), None)

    return _Readers(read, lambda utt: [audio()[utt]] if utt in audio() else [])


@quietly("kaldi_ec.graph")
def _transcribe(
    job: int,
    out: Path,
    utt2spk: dict[str, str],
    data: str,
    unsupervised: bool | None,
    phrases: str | None,
    dictate: bool,
    keep: str | None,
    strictness: float,
    pause: float | None,
    **source_options: Any,
) -> tuple[dict[str, Any], dict[str, str]]:
    """One job. Writes its lattices, and returns each utterance's result and the errors of unreadable ones."""
    phrase_list = None if phrases is None else read_phrases(phrases)
    source = ProfileSource(**source_options, for_phrases=bool(phrase_list))
    speech = DataDir(Path(data), utt2spk)
    read, waves = _readers(speech, source)
    profile = source.read()
    results: dict[str, Result] = {}
    times: dict[str, np.ndarray] = {}  # of the frames of each recording that awaits its result
    faults = {}

    def features(utts: Sequence[str], session: Session, keeper: Keeper | None) -> Iterator[Utterance]:
        """A long recording is transcribed here as a stream. Like an unreadable one, it is yielded empty."""
        for utt in utts:
            raw = np.zeros((0, 0))
            try:
                recording = read(session, utt)
                if isinstance(recording, LongRecording):
                    results[utt] = joined_results(list(session.utterances(recording, keeper, utt)))
                else:
                    raw = recording.raw
                    times[utt] = recording.times
            except KaldiEcError as error:
                faults[utt] = str(error)
            yield Utterance(utt, raw=raw)

    with LatticeWriter(out / f"lat.{job}.gz") as writer:
        for name, utts in progress(speech.spk2utt.items(), f"transcribing speakers, job {job}"):
            pipeline = SpeakerPipeline(profile.base, profile.params(name), phrase_list, strictness, dictate)
            session = Session(source, pipeline, unsupervised, pause)
            keeper = Keeper(Path(keep), None if name == source.or_only(None) else name) if keep else None
            for found in session.offline()(features(utts, session, keeper)):
                if found.utt not in results:  # else it was streamed
                    own_times = times.pop(found.utt, np.zeros(0, int)).tolist()
                    results[found.utt] = timed_result(found, profile.base.frame_seconds, own_times)
                    if keeper and own_times:
                        keeper.save(found.utt, waves(found.utt), results[found.utt])
                words = results[found.utt].words
                if len(found.lattice) or words:
                    lattice = found.lattice or linear_lattice(
                        profile.base.lang.ids(each.word for each in words)
                    )
                    writer.write(found.utt, lattice)
    return {utt: asdict(each) for utt, each in results.items()}, faults
