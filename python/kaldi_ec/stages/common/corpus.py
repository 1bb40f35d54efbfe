"""Transcribed speech as people have it: a Kaldi data dir, or a folder of recordings with transcripts."""

import contextlib
import logging
import os
import re
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from kaldi_ec.adapt.speaker.screening import audio_fault
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples, warn_count
from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.data_dir import DataDir, read_data_dir
from kaldi_ec.formats.sound_file import SOUND_SUFFIXES, read_sound, write_sound
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.formats.text import read_text, require_dir, write_rows
from kaldi_ec.progress import progress
from kaldi_ec.stages.common.model_dir import ModelDir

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


def _as_id(name: str) -> str:
    return re.sub(r"\s", "_", nfc(name).encode("utf-8", "replace").decode())


def _recordings(folder: Path) -> dict[Path, str]:
    """Each with its speaker: its subfolder, or the folder itself. Hidden files are passed over."""
    found = {}
    for home, folders, files in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith(".")]
        for path in (Path(home, name) for name in files if not name.startswith(".")):
            if path.suffix.lower() in SOUND_SUFFIXES:
                *parents, _ = path.relative_to(folder).parts
                found[path] = _as_id(parents[0] if parents else folder.resolve().name)
    if not found:
        fix = "Give a data dir with utt2spk, or a folder of recordings with a .txt or .lab beside each"
        raise bad_file(folder, f"has no utt2spk and no recordings ({' '.join(SOUND_SUFFIXES)})", fix)
    return dict(sorted(found.items()))


def _transcript(recording: Path) -> list[str]:
    """Raises ValueError with what the recording is."""
    suffixes = [spelled for suffix in _TRANSCRIPT_SUFFIXES for spelled in (suffix, suffix.upper())]
    if (path := next(filter(Path.is_file, map(recording.with_suffix, suffixes)), None)) is None:
        raise ValueError("without a .txt or .lab beside it")
    try:
        return read_text(path).split()
    except KaldiEcError as error:
        raise ValueError(f"without a readable transcript ({str(error).rstrip('.')})") from None


def _from_folder(folder: Path, speaker: str | None, rate: int, scratch: Path) -> Corpus:
    recordings = _recordings(folder)
    if speaker is not None and _as_id(speaker) not in recordings.values():
        raise bad_file(
            folder,
            f"has no subfolder of recordings named {speaker}",
            f"Give one of {examples({*recordings.values()})}",
        )
    wanted = {path: name for path, name in recordings.items() if speaker is None or name == _as_id(speaker)}
    utt2spk, names, text, faults = {}, {}, {}, {}
    for number, (path, name) in enumerate(progress(wanted.items(), "reading recordings")):
        utt = f"{name}-{number:06}"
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
            write_sound(scratch / f"{utt[-6:]}.wav", wave, rate)
    write_rows(
        scratch / "wav.scp", ((utt, scratch / f"{utt[-6:]}.wav") for utt in utt2spk if utt not in faults)
    )
    write_rows(scratch / "text", ([utt, *words] for utt, words in text.items()))
    speech = Corpus(folder, DataDir(scratch, dict(sorted(utt2spk.items()))), names)
    speech.leave_out(faults)
    return speech


def _from_data_dir(path: Path, speaker: str | None) -> Corpus:
    speech = Corpus(path, read_data_dir(path).of_speaker(speaker))
    text = speech.data.transcripts()
    faults = {utt: "without a transcript" for utt in speech.data.utt2spk if utt not in text}
    if not (path / "feats.scp").exists():
        audio = Audio(path)
        faults |= {utt: fault for utt in text if utt in audio and (fault := audio_fault(audio[utt].samples))}
    speech.leave_out(faults)
    return speech


@contextlib.contextmanager
def open_corpus(path: PathLike, am: ModelDir, speaker: str | None = None) -> Iterator[Corpus]:
    """A folder is converted, at the model's sample rate, into a data dir that lasts as long as the block."""
    folder = require_dir(path, "a Kaldi data dir, or a folder of recordings with transcripts")
    if (folder / "utt2spk").exists() or (folder / "wav.scp").exists():
        yield _from_data_dir(folder, speaker)
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield _from_folder(folder, speaker, am.mfcc(folder).rate, Path(scratch))
