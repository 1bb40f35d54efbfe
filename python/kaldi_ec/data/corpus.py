"""Transcribed speech as people have it: a Kaldi data dir, or a folder of recordings with transcripts."""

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
_MOST_NAMED = 20


@dataclass
class Corpus:
    """``data`` holds the usable utterances, and ``left_out`` says of each other one what it "is"."""

    source: Path
    data: DataDir
    names: dict[str, str] = field(default_factory=dict)  # how the user knows an utterance, if not by its id
    left_out: dict[str, str] = field(default_factory=dict)

    def leave_out(self, faults: Mapping[str, str]) -> None:
        for utt, fault in faults.items():
            if len(self.left_out) < _MOST_NAMED:
                log.warning("%s is %s, and is left out", self.names.get(utt, utt), fault)
            elif len(self.left_out) == _MOST_NAMED:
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
        """For a pool, in which those who lean on it would otherwise hear their own held-out speech."""
        if not (others := self.data.spk2utt.keys() - target.data.spk2utt.keys()):
            fix = "Give other speakers, or leave --pool out"
            raise bad_file(self.source, "has no speaker but the one to adapt to", fix)
        self.data = self.data.of_speakers(others)


def as_id(name: str) -> str:
    return re.sub(r"\s", "_", nfc(name).encode("utf-8", "replace").decode())


class SoundFile(NamedTuple):
    path: Path
    speaker: str


def is_data_dir(folder: Path) -> bool:
    return (folder / "utt2spk").exists() or (folder / "wav.scp").exists()


def find_recordings(folder: Path) -> dict[str, SoundFile]:
    """By id: a file's name without its ending; or, if two are alike, each file's path in the folder.

    The speaker is the subfolder, or the folder itself. Hidden files are passed over.
    """
    found = []
    for home, folders, files in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith(".")]
        for path in (Path(home, name) for name in files if not name.startswith(".")):
            if path.suffix.lower() in SOUND_SUFFIXES:
                *parents, _ = path.relative_to(folder).parts
                found.append(SoundFile(path, as_id(parents[0] if parents else folder.resolve().name)))
    if not found:
        fix = "Give a data dir with utt2spk, or a folder of recordings"
        raise bad_file(folder, f"has no utt2spk and no recordings ({' '.join(SOUND_SUFFIXES)})", fix)
    paths = [each.path.relative_to(folder) for each in sorted(found)]
    for names in (
        [path.stem for path in paths],
        ["-".join(path.with_suffix("").parts) for path in paths],
        [f"{'-'.join(path.parts)}-{number}" for number, path in enumerate(paths)],
    ):
        if len(named := dict(zip(map(as_id, names), sorted(found)))) == len(found):
            break
    return dict(sorted(named.items()))


def _transcript(recording: Path) -> list[str]:
    """Raises ValueError with what the recording is."""
    suffixes = [spelled for suffix in _TRANSCRIPT_SUFFIXES for spelled in (suffix, suffix.upper())]
    if (path := next(filter(Path.is_file, map(recording.with_suffix, suffixes)), None)) is None:
        raise ValueError("without a .txt or .lab beside it")
    try:
        return read_text(path).split()
    except KaldiEcError as error:
        raise ValueError(f"without a readable transcript ({str(error).rstrip('.')})") from None


def folder_transcripts(folder: Path) -> tuple[dict[str, list[str]], dict[str, str]]:
    """Of a folder of recordings: the words of those that have a transcript, and the speakers."""
    recordings, text = find_recordings(folder), {}
    for utt, each in recordings.items():
        with contextlib.suppress(ValueError):
            text[utt] = _transcript(each.path)
    warn_count(log, recordings.keys() - text.keys(), "recordings have no readable transcript beside them")
    return text, {utt: each.speaker for utt, each in recordings.items()}


def _from_folder(folder: Path, speaker: str | None, rate: int, scratch: Path) -> Corpus:
    recordings = find_recordings(folder)
    if speaker is not None and as_id(speaker) not in (
        known := {each.speaker for each in recordings.values()}
    ):
        raise bad_file(
            folder, f"has no subfolder of recordings named {speaker}", f"Give one of {examples(known)}"
        )
    wanted = {
        utt: each for utt, each in recordings.items() if speaker is None or each.speaker == as_id(speaker)
    }
    utt2spk, names, text, faults, copies = {}, {}, {}, {}, dict[str, Path]()
    for utt, (path, name) in progress(wanted.items(), "reading recordings"):
        utt2spk[utt], names[utt] = name, str(path)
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
            write_sound(copies.setdefault(utt, scratch / f"{len(copies)}.wav"), wave, rate)
    write_rows(scratch / "wav.scp", copies.items())
    write_rows(scratch / "text", ([utt, *words] for utt, words in text.items()))
    speech = Corpus(folder, DataDir(scratch, utt2spk), names)
    speech.leave_out(faults)
    return speech


def _from_data_dir(path: Path, speaker: str | None) -> Corpus:
    speech = Corpus(path, read_data_dir(path).of_speaker(speaker))
    text = speech.data.transcripts()
    faults = {utt: "without a transcript" for utt in speech.data.utt2spk if utt not in text}
    if not (path / "feats.scp").exists():
        audio = Audio(path)
        for utt in progress(text, "reading recordings"):
            try:
                fault = audio_fault(audio[utt].samples)
            except KaldiEcError as error:
                fault = f"not readable ({str(error).rstrip('.')})"
            faults |= {utt: fault} if fault else {}
    speech.leave_out(faults)
    return speech


@contextlib.contextmanager
def open_corpus(path: PathLike, am: ModelDir, speaker: str | None = None) -> Iterator[Corpus]:
    """A folder is converted, at the model's sample rate, into a data dir that lasts as long as the block."""
    folder = require_dir(path, "a Kaldi data dir, or a folder of recordings with transcripts")
    if is_data_dir(folder):
        yield _from_data_dir(folder, speaker)
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield _from_folder(folder, speaker, am.mfcc(folder).rate, Path(scratch))
