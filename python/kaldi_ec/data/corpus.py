"""Reads transcribed speech from a Kaldi data dir, or from a folder of recordings with transcripts."""

import contextlib
import logging
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from kaldi_ec.data.audio_checks import audio_fault
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples, warn_count
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.data_dir import DataDir, read_data_dir
from kaldi_ec.formats.sound_file import SOUND_SUFFIXES, read_sound, write_sound
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.formats.text import read_text, require_dir, write_rows
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.progress import progress

log = logging.getLogger(__name__)


_TRANSCRIPT_SUFFIXES = (".txt", ".lab")
_MAX_WARNINGS = 20


@dataclass
class Corpus:
    """A data dir of the usable utterances found at ``source``, and the reasons why others were left out."""

    source: Path
    data: DataDir
    names: dict[str, str] = field(default_factory=dict)  # utterance id -> file name, for messages
    left_out: dict[str, str] = field(default_factory=dict)  # file name or utterance id -> reason

    def leave_out(self, faults: Mapping[str, str]) -> None:
        """Drop utterances, with a warning. ``faults`` maps each id to a reason that follows "FILE is"."""
        for utt, fault in faults.items():
            if len(self.left_out) < _MAX_WARNINGS:
                log.warning("%s is %s, and is left out", self.names.get(utt, utt), fault)
            elif len(self.left_out) == _MAX_WARNINGS:
                log.warning("More recordings are left out; the output's record names them all")
            self.left_out[self.names.get(utt, utt)] = fault
        before = self.data.spk2utt.keys()
        self.data = DataDir(
            self.data.path, {utt: name for utt, name in self.data.utt2spk.items() if utt not in faults}
        )
        if not self.data.utt2spk:
            raise bad_file(self.source, "has no usable recording", "Mend those that the warnings name")
        warn_count(log, before - self.data.spk2utt.keys(), "speakers have no usable recording")

    def leave_out_speakers_of(self, target: "Corpus") -> None:
        """Drop the target speakers from a pool, which would otherwise leak their held-out speech."""
        if not (others := self.data.spk2utt.keys() - target.data.spk2utt.keys()):
            fix = "Give other speakers, or leave --pool out"
            raise bad_file(self.source, "has no speaker but the one to adapt to", fix)
        self.data = self.data.of_speakers(others)


def as_id(name: str) -> str:
    """A file or folder name as a Kaldi id: valid UTF-8, NFC-normalised and without whitespace."""
    return re.sub(r"\s", "_", nfc(name).encode("utf-8", "replace").decode())


class SoundFile(NamedTuple):
    path: Path
    speaker: str


def is_data_dir(folder: Path) -> bool:
    return (folder / "utt2spk").exists() or (folder / "wav.scp").exists()


def find_recordings(folder: Path) -> dict[str, SoundFile]:
    """The audio files under a folder, by utterance id. Hidden files are skipped.

    The id is the file's name without its suffix or, if any two of those clash, its path in the folder. The
    speaker is the name of the top-level subfolder, or of the folder itself.
    """
    found = []
    for directory, folders, files in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith(".")]
        for path in (Path(directory, name) for name in files if not name.startswith(".")):
            if path.suffix.lower() in SOUND_SUFFIXES:
                *parents, _ = path.relative_to(folder).parts
                found.append(SoundFile(path, as_id(parents[0] if parents else folder.resolve().name)))
    if not found:
        fix = "Give a data dir with utt2spk, or a folder of recordings"
        raise bad_file(folder, f"has no utt2spk and no recordings ({' '.join(SOUND_SUFFIXES)})", fix)
    found.sort()
    paths = [each.path.relative_to(folder) for each in found]
    for names in (
        [path.stem for path in paths],
        ["-".join(path.with_suffix("").parts) for path in paths],
        [f"{'-'.join(path.parts)}-{number}" for number, path in enumerate(paths)],
    ):
        by_id = dict(zip(map(as_id, names), found))
        if len(by_id) == len(found):
            break
    return dict(sorted(by_id.items()))


def _transcript(recording: Path) -> list[str]:
    """The words in the text file beside a recording. Raises ValueError with the reason if there is none."""
    suffixes = [cased for suffix in _TRANSCRIPT_SUFFIXES for cased in (suffix, suffix.upper())]
    if (path := next(filter(Path.is_file, map(recording.with_suffix, suffixes)), None)) is None:
        raise ValueError("without a .txt or .lab beside it")
    try:
        return read_text(path).split()
    except KaldiEcError as error:
        raise ValueError(f"without a readable transcript ({str(error).rstrip('.')})") from None


def folder_transcripts(folder: Path) -> tuple[dict[str, list[str]], dict[str, str]]:
    """The ``text`` and ``utt2spk`` tables of a folder of recordings. The audio is not read."""
    recordings = find_recordings(folder)
    text = {}
    for utt, each in recordings.items():
        with contextlib.suppress(ValueError):
            text[utt] = _transcript(each.path)
    warn_count(log, recordings.keys() - text.keys(), "recordings have no readable transcript beside them")
    return text, {utt: each.speaker for utt, each in recordings.items()}


def _from_folder(folder: Path, speaker: str | None, rate: int, scratch: Path) -> Corpus:
    """Write a folder's usable recordings, resampled to ``rate``, as a data dir in ``scratch``."""
    recordings = find_recordings(folder)
    known = {each.speaker for each in recordings.values()}
    if speaker is not None and as_id(speaker) not in known:
        raise bad_file(
            folder, f"has no subfolder of recordings named {speaker}", f"Give one of {examples(known)}"
        )
    wanted = {
        utt: each for utt, each in recordings.items() if speaker is None or each.speaker == as_id(speaker)
    }
    utt2spk = {}
    names = {}
    text = {}
    faults = {}
    wav_scp: dict[str, Path] = {}
    for utt, (path, name) in progress(wanted.items(), "reading recordings"):
        utt2spk[utt] = name
        names[utt] = str(path)
        try:
            text[utt] = _transcript(path)
        except ValueError as error:
            faults[utt] = str(error)
            continue
        try:
            wave = read_sound(path)
        except ValueError as error:
            faults[utt] = f"not readable as audio ({error})"
            continue
        if fault := audio_fault(wave.samples):
            faults[utt] = fault
        else:
            wav_scp[utt] = scratch / f"{len(wav_scp)}.wav"
            write_sound(wav_scp[utt], wave, rate)
    write_rows(scratch / "wav.scp", wav_scp.items())
    write_rows(scratch / "text", ([utt, *words] for utt, words in text.items()))
    corpus = Corpus(folder, DataDir(scratch, utt2spk), names)
    corpus.leave_out(faults)
    return corpus


def _from_data_dir(path: Path, speaker: str | None) -> Corpus:
    corpus = Corpus(path, read_data_dir(path).of_speaker(speaker))
    text = corpus.data.transcripts()
    faults = {utt: "without a transcript" for utt in corpus.data.utt2spk if utt not in text}
    if not (path / "feats.scp").exists():
        audio = Audio(path)
        for utt in progress(text, "reading recordings"):
            try:
                fault = audio_fault(audio[utt].samples)
            except KaldiEcError as error:
                fault = f"not readable ({str(error).rstrip('.')})"
            if fault:
                faults[utt] = fault
    corpus.leave_out(faults)
    return corpus


@contextlib.contextmanager
def open_corpus(path: PathLike, am: ModelDir, speaker: str | None = None) -> Iterator[Corpus]:
    """Open a data dir or a folder of recordings; with ``speaker``, only that speaker's part.

    A folder is converted to a temporary data dir at the model's sample rate, which is removed on exit.
    """
    folder = require_dir(path, "a Kaldi data dir, or a folder of recordings with transcripts")
    if is_data_dir(folder):
        yield _from_data_dir(folder, speaker)
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield _from_folder(folder, speaker, am.mfcc(folder).rate, Path(scratch))
