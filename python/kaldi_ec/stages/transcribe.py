"""The ``transcribe`` stage: a profile, or a plain model, applied to new speech."""

import logging
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from kaldi_ec.adapt.speaker.screening import is_silent
from kaldi_ec.confusion.settings import check_range
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples, warn_count
from kaldi_ec.formats.data_dir import DataDir, read_data_dir
from kaldi_ec.formats.lattice_archive import DECODE_FILES, LatticeWriter
from kaldi_ec.formats.sound_file import read_sound, resampled
from kaldi_ec.formats.text import require_dir, require_file, write_rows
from kaldi_ec.frontend.mfcc import Mfcc
from kaldi_ec.personal.profile import Profile
from kaldi_ec.personal.recipe import plain_profile
from kaldi_ec.personal.scribe import Raw, Scribe
from kaldi_ec.progress import progress, quietly
from kaldi_ec.stages.common.base_files import BaseDirs
from kaldi_ec.stages.common.corpus import as_id, find_recordings, is_data_dir
from kaldi_ec.stages.common.features import Features
from kaldi_ec.stages.common.jobs import run_jobs, split_speakers
from kaldi_ec.stages.common.output import output_dir
from kaldi_ec.stages.common.profile_dir import ProfileDir, is_profile
from kaldi_ec.stages.common.vosk_dir import is_vosk
from kaldi_ec.verify.calibration import DECIMALS

log = logging.getLogger(__name__)


class _Source:
    """PROFILE as given: a profile, a model dir with its lang dir, or a Vosk folder."""

    def __init__(
        self,
        profile: PathLike,
        lang: PathLike | None,
        mfcc_config: PathLike | None,
        lm_weight: float | None,
        scratch: PathLike,
    ) -> None:
        check_range("--lm-weight", 1 if lm_weight is None else lm_weight, 1, 1000)
        path = require_dir(
            profile, "a profile from kaldi-ec personalize, a Vosk model, or a model dir with --lang"
        )
        is_plain = ((path / "final.mdl").exists() or is_vosk(path)) and not is_profile(path)
        self.stored, self._lm_weight = None if is_plain else ProfileDir(path, mfcc_config), lm_weight
        if self.stored and (lang is not None or lm_weight is not None):
            raise bad_file(
                profile, "is a profile, which has its own --lang and --lm-weight", "Leave them out"
            )
        self.dirs = (
            self.stored.dirs if self.stored else BaseDirs.given(profile, lang, mfcc_config, Path(scratch))
        )
        self.am, self.speakers = self.dirs.am, self.stored.speakers if self.stored else []

    def read(self) -> Profile:
        return self.stored.read() if self.stored else plain_profile(self.dirs.to_decode(), self._lm_weight)

    def scribe(self, profile: Profile, speaker: str | None, unsupervised: bool | None) -> Scribe:
        return Scribe(profile, speaker, self.stored is not None if unsupervised is None else unsupervised)

    def or_only(self, speaker: str | None) -> str | None:
        """For recordings that do not say whose they are."""
        return self.speakers[0] if len(self.speakers) == 1 else speaker

    def tell_strangers(self, names: set[str]) -> None:
        known = f"speakers are not in the profile, which has {examples(self.speakers)}, and are new to it"
        warn_count(log, names - set(self.speakers) if self.speakers else (), known)


def _file_features(path: Path, mfcc: Mfcc, seed: str) -> np.ndarray:
    try:
        wave = read_sound(require_file(path))
    except ValueError as error:
        raise bad_file(path, f"is not readable as audio ({error})", "Give WAV, FLAC, MP3 or Ogg") from None
    samples = wave.samples[:0] if is_silent(wave.samples) else resampled(wave, mfcc.rate)
    return mfcc(samples, mfcc.rate, zlib.crc32(seed.encode()))


def _speakers(folder: Path, source: _Source, speaker: str | None) -> DataDir:
    """Each utterance with the speaker whose part of the profile it gets."""
    if is_data_dir(folder):
        utt2spk = read_data_dir(folder).utt2spk
    else:
        files = find_recordings(folder).items()
        utt2spk = {
            utt: (source.or_only(name) or name) if path.parent == folder else name
            for utt, (path, name) in files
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
    mfcc_config: PathLike | None = None,
    nj: int = 1,
    cmd: str | None = None,
) -> None:
    """Recognise new speech into ``text``, a ``ctm`` with confidences, and lattices. No transcript is read.

    Args:
        profile: From ``personalize``; a Vosk model folder; or a Kaldi model dir, with ``lang``.
        data: A data dir, or a folder of recordings with a subfolder for each speaker.
        out: The decode dir to write.
        speaker: Take all of ``data`` to be this speaker's.
        lang: For a plain model: a lang dir with the ``G.fst`` of use.
        lm_weight: For a plain model: the one that you score it at. By default 12, or 10 for a network.
        unsupervised: Go on adapting a Gaussian model to each speaker's new speech. By default, in a profile.
        mfcc_config: MFCC options. By default the model's ``mfcc.conf``.
        nj: The number of parallel jobs.
        cmd: A Kaldi launcher for the jobs, such as ``queue.pl --mem 2G``. By default they run here.
    """
    folder = require_dir(data, "a data dir, or a folder of recordings")
    paths = {"profile": profile, "data": data, "lang": lang, "mfcc_config": mfcc_config}
    shared: dict[str, Any] = {name: path and os.fspath(path) for name, path in paths.items()}
    with (
        output_dir(out, "transcribe", paths.values(), [*DECODE_FILES, "ctm", "words.txt"]) as staging,
        tempfile.TemporaryDirectory(dir=staging) as scratch,
    ):
        source = _Source(profile, lang, mfcc_config, lm_weight, scratch)
        speech = _speakers(folder, source, speaker)
        parts = [{utt: speech.utt2spk[utt] for utt in part} for part in split_speakers(speech, nj)]
        source.tell_strangers(set(speech.spk2utt))
        shared |= {"unsupervised": unsupervised, "lm_weight": lm_weight, "scratch": scratch}
        jobs = [shared | {"utt2spk": part} for part in parts]
        results = run_jobs(_transcribe, jobs, staging, cmd)
        words, faults = (
            {utt: each for part in results for utt, each in part[kind].items()} for kind in (0, 1)
        )
        if len(faults) == len(words):
            raise KaldiEcError(next(iter(faults.values())))
        for message in list(faults.values())[:5]:
            log.warning("%s", message)
        warn_count(log, faults, "utterances could not be read, and have no words")
        warn_count(
            log, {utt for utt, own in words.items() if not own} - faults.keys(), "utterances have no words"
        )
        _write(staging, dict(sorted(words.items())), source.dirs.frame_seconds)
        write_rows(staging / "num_jobs", [[len(parts)]])
        shutil.copyfile(source.dirs.lang.file("words.txt"), staging / "words.txt")
        log.info("Transcribed %d utterances into %s", len(words), Path(out, "text"))


def _write(out: Path, words: dict[str, list[list[Any]]], shift: float) -> None:
    write_rows(out / "text", ([utt, *(each[0] for each in own)] for utt, own in words.items()))
    rows = (
        (utt, 1, f"{start * shift:.2f}", f"{(end - start) * shift:.2f}", word, f"{value:.{DECIMALS}f}")
        for utt, own in words.items()
        for word, start, end, value in own
    )
    write_rows(out / "ctm", rows)


@quietly("kaldi_ec.graph")
def _transcribe(
    job: int, out: Path, utt2spk: dict[str, str], data: str, unsupervised: bool | None, **given: Any
) -> tuple[dict[str, Any], dict[str, str]]:
    """Returns each utterance's timed words, and why some could not be read."""
    source, speech, words, faults = _Source(**given), DataDir(Path(data), utt2spk), {}, {}
    if is_data_dir(speech.path):
        read = Features(speech, source.am, any_rate=True).raw
    else:
        files, mfcc = find_recordings(speech.path), source.am.mfcc(speech.path)

        def read(utt: str) -> np.ndarray:
            return _file_features(files[utt].path, mfcc, utt)

    def features(utts: Sequence[str]) -> Iterator[Raw]:
        for utt in utts:
            try:
                yield utt, read(utt)
            except KaldiEcError as error:
                faults[utt] = str(error)
                yield utt, np.zeros((0, 0))

    profile = source.read()
    with LatticeWriter(out / f"lat.{job}.gz") as writer:
        for name, utts in progress(speech.spk2utt.items(), f"transcribing speakers, job {job}"):
            for utt, words[utt], lattice in source.scribe(profile, name, unsupervised)(features(utts)):
                if len(lattice):
                    writer.write(utt, lattice)
    return words, faults


def transcribe_files(
    profile: PathLike,
    files: Sequence[PathLike],
    speaker: str | None = None,
    lang: PathLike | None = None,
    lm_weight: float | None = None,
    unsupervised: bool | None = None,
    mfcc_config: PathLike | None = None,
) -> list[str]:
    """The words of each of one speaker's recordings."""
    with threadpool_limits(1), quietly("kaldi_ec.graph"), tempfile.TemporaryDirectory() as scratch:
        source = _Source(profile, lang, mfcc_config, lm_weight, scratch)
        mfcc = source.am.mfcc(Path(files[0]))
        features = [
            (str(at), _file_features(Path(path), mfcc, as_id(Path(path).stem)))
            for at, path in enumerate(files)
        ]
        if speaker is not None:
            source.tell_strangers({speaker := as_id(speaker)})
        elif (speaker := source.or_only(None)) is None and source.speakers:
            log.warning("Without --speaker (one of %s), this is what suits anyone", examples(source.speakers))
        found = source.scribe(source.read(), speaker, unsupervised)(features)
        return [" ".join(word.word for word in each.words) for each in found]
