"""Reads transcribed speech from a Kaldi data dir, or from a folder of recordings with transcripts."""

import contextlib
import logging
import tempfile
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_ec.data.audio_checks import audio_fault
from kaldi_ec.data.listing import is_data_dir, list_folder
from kaldi_ec.data.recordings import RecordingFolder, as_id
from kaldi_ec.errors import KaldiEcError, PathLike, bad_file, examples, warn_count
from kaldi_ec.formats.audio import MAX_OVERSHOOT, Audio
from kaldi_ec.formats.data_dir import DataDir, read_data_dir
from kaldi_ec.formats.sound_file import read_sound, write_sound
from kaldi_ec.formats.text import read_text, require_dir, write_rows
from kaldi_ec.formats.textgrid import Segment
from kaldi_ec.formats.wav import Wave
from kaldi_ec.frontend.resample import Resampler
from kaldi_ec.models.model_dir import ModelDir
from kaldi_ec.progress import progress

log = logging.getLogger(__name__)

_MAX_WARNINGS = 20


@dataclass
class Corpus:
    """A data dir of the usable utterances found at ``source``, and the reasons why others were left out."""

    source: Path
    data: DataDir
    names: dict[str, str] = field(default_factory=dict)  # utterance id -> file name, for messages
    left_out: dict[str, str] = field(default_factory=dict)  # file name or utterance id -> reason
    unnamed: str | None = None  # the speaker of recordings that name none, who is called after their folder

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

    def cut(self, utt: str, transcripts: Sequence[Sequence[str]]) -> list[str]:
        """Put pieces with these transcripts in the place of an utterance, and return their ids."""
        utt2spk = dict(self.data.utt2spk)
        speaker = utt2spk.pop(utt)
        ids = [_part_id(utt, number, utt2spk) for number in range(1, len(transcripts) + 1)]
        for number, (piece, words) in enumerate(zip(ids, transcripts), 1):
            self.names[piece] = f"part {number} of {self.names.get(utt, utt)} ('{' '.join(words[:4])} ...')"
        self.data = DataDir(self.data.path, dict(sorted((utt2spk | dict.fromkeys(ids, speaker)).items())))
        return ids

    def leave_out_speakers_of(self, target: "Corpus") -> None:
        """Drop the target speakers from a pool, which would otherwise leak their held-out speech."""
        if not (others := self.data.spk2utt.keys() - target.data.spk2utt.keys()):
            fix = "Give other speakers, or leave --pool out"
            raise bad_file(self.source, "has no speaker but the one to adapt to", fix)
        self.data = self.data.of_speakers(others)


def folder_transcripts(folder: Path) -> tuple[dict[str, list[str]], dict[str, str]]:
    """The ``text`` and ``utt2spk`` tables of a folder of recordings. The audio is not read."""
    found = RecordingFolder(folder)
    found.warn_of_passed_over()
    transcripts, faults = found.transcripts(list(found.recordings))
    warn_count(log, faults, "recordings have no readable transcript")
    text = {utt: [word for each in own for word in each.words] for utt, own in transcripts.items()}
    return text, {utt: each.speaker for utt, each in found.recordings.items()}


class _Part(NamedTuple):
    """An utterance of a recording: all of it, or an interval of its TextGrid."""

    utt: str
    name: str  # for messages
    speaker: str
    segment: Segment


def _parts(found: RecordingFolder, utt: str, segments: list[Segment]) -> Iterator[_Part]:
    path, speaker, _ = found.recordings[utt]
    for number, segment in enumerate(segments, 1):
        own = utt if len(segments) == 1 else _part_id(utt, number, found.recordings)
        name = str(path) if segment.end is None else f"{path} at {segment.start:.2f} s"
        yield _Part(own, name, as_id(segment.speaker) or speaker, segment)


def _part_id(utt: str, number: int, taken: Container[str]) -> str:
    own = f"{utt}-{number:04}"
    while own in taken:
        own += "_"
    return own


def _segment_samples(wave: Wave, segment: Segment) -> np.ndarray:
    """Raises ValueError with the reason if they cannot be learned from."""
    samples = wave.samples
    if segment.end is not None:
        if segment.end > len(samples) / wave.rate + MAX_OVERSHOOT:
            raise ValueError("after the end of the recording")
        samples = samples[max(round(segment.start * wave.rate), 0) : round(segment.end * wave.rate)]
    if fault := audio_fault(samples):
        raise ValueError(fault)
    return samples


def _from_folder(folder: Path, speaker: str | None, rate: int, scratch: Path) -> Corpus:
    """Write a folder's usable recordings, resampled to ``rate``, as a data dir in ``scratch``."""
    found = RecordingFolder(folder)
    found.warn_of_commands()
    found.warn_of_passed_over()
    transcripts, faults = found.transcripts(list(found.recordings))
    parts = {utt: list(_parts(found, utt, transcripts.get(utt, [Segment([])]))) for utt in found.recordings}
    if speaker is not None:
        known = {each.speaker for own in parts.values() for each in own}
        if as_id(speaker) not in known:
            fix = f"Give one of {examples(known)}"
            raise bad_file(folder, f"has no subfolder of recordings named {speaker}", fix)
        parts = {utt: [each for each in own if each.speaker == as_id(speaker)] for utt, own in parts.items()}
    wav_scp: dict[str, Path] = {}
    for utt in progress([utt for utt in transcripts if parts[utt]], "reading recordings"):
        try:
            wave = read_sound(found.recordings[utt].path)
        except ValueError as error:
            faults |= {each.utt: f"not readable as audio (it {error})" for each in parts[utt]}
            continue
        for each in parts[utt]:
            try:
                samples = _segment_samples(wave, each.segment)
            except ValueError as error:
                faults[each.utt] = str(error)
                continue
            wav_scp[each.utt] = scratch / f"{len(wav_scp)}.wav"
            write_sound(wav_scp[each.utt], Wave(Resampler(wave.rate, rate)(samples, is_last=True), rate))
    wanted = {each.utt: each for own in parts.values() for each in own}
    write_rows(scratch / "wav.scp", wav_scp.items())
    write_rows(scratch / "text", ([utt, *wanted[utt].segment.words] for utt in wav_scp))
    data = DataDir(scratch, {utt: wanted[utt].speaker for utt in sorted(wanted)})
    corpus = Corpus(folder, data, {utt: each.name for utt, each in wanted.items()})
    corpus.unnamed = next((each.speaker for each in found.recordings.values() if not each.is_named), None)
    corpus.leave_out({utt: fault for utt, fault in faults.items() if utt in wanted})
    corpus.left_out |= found.passed_over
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


def is_empty(path: PathLike) -> bool:
    """Whether it is a folder with no recordings, or a data dir with no utterances."""
    folder = require_dir(path, "a Kaldi data dir, or a folder of recordings with transcripts")
    if is_data_dir(folder):
        return (folder / "utt2spk").is_file() and not read_text(folder / "utt2spk").strip()
    listing = list_folder(folder)
    return not (listing.recordings or listing.passed_over)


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
