"""A folder of recordings: their ids, their speakers, and their transcripts wherever those are kept."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from kaldi_ec.data.listing import list_folder, scripts_with_commands
from kaldi_ec.data.tables import Tables
from kaldi_ec.data.unconfirmed import NOT_CHECKED, SUFFIX, is_unchecked
from kaldi_ec.errors import KaldiEcError, bad_file, examples
from kaldi_ec.formats.sound_file import GIVE_AUDIO
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.formats.text import read_text
from kaldi_ec.formats.textgrid import Segment, read_textgrid
from kaldi_ec.jobs.manifest import MANIFEST

log = logging.getLogger(__name__)

_TRANSCRIPT_SUFFIXES = (".txt", ".lab", ".textgrid")
_EUPHONIA_PHRASE = "phrase.txt"
# Folders in which published corpora keep their audio, and which are nobody's name.
_FOLDER_NAMES = "audio audios clips data dev files recordings test train valid validation wav wavs"
_AUDIO_FOLDERS = frozenset(_FOLDER_NAMES.split())


def as_id(name: str) -> str:
    """A file or folder name as a Kaldi id: valid UTF-8, NFC-normalised and without whitespace."""
    return re.sub(r"\s", "_", nfc(name).encode("utf-8", "replace").decode())


class SoundFile(NamedTuple):
    path: Path
    speaker: str
    is_named: bool  # whether a subfolder or a table names the speaker, who is else named after the folder


def _ids(paths: Sequence[Path]) -> list[str]:
    """Each file's name without its suffix or, if any two of those clash, its path."""
    for names in ([path.stem for path in paths], ["-".join(path.with_suffix("").parts) for path in paths]):
        if len(set(ids := list(map(as_id, names)))) == len(paths):
            return ids
    return [as_id(f"{'-'.join(path.parts)}-{number}") for number, path in enumerate(paths)]


def _key(path: Path) -> tuple[Path, str]:
    """The same for names that differ only in case or in Unicode form."""
    return path.parent, nfc(path.name).casefold()


class RecordingFolder:
    """``recordings`` has the audio files under ``path`` by utterance id. Their audio is not read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        listing = list_folder(path)
        self.passed_over = {str(each): reason for each, reason in listing.passed_over.items()}
        if not listing.recordings:
            self.warn_of_passed_over()
            fix = f"{GIVE_AUDIO} files, or a data dir with utt2spk"
            raise bad_file(path, "has no utt2spk and no recordings", fix)
        self._others = {_key(each): each for each in listing.others}
        self._num_beside = Counter(each.parent for each in listing.recordings)
        own_files = {each for recording in listing.recordings for each in self._files_beside(recording)}
        # The text in one of our own outputs is a recogniser's guess.
        outputs = {each for each in {file.parent for file in listing.others} if (each / MANIFEST).exists()}
        others = [
            each
            for each in listing.others
            if each not in own_files and each.suffix != SUFFIX and outputs.isdisjoint(each.parents)
        ]
        self.tables = Tables(others, listing.recordings)
        ids = _ids([each.relative_to(path) for each in listing.recordings])
        self.recordings = dict(sorted(zip(ids, map(self._with_speaker, listing.recordings))))

    def warn_of_commands(self) -> None:
        for script in scripts_with_commands(self.path):
            log.warning(
                "%s has commands, which are not run in a folder of recordings. The recordings are read "
                "instead. To use it as a data dir, move the tables to a folder with no audio",
                script,
            )

    def warn_of_passed_over(self) -> None:
        """Names every file, in one line for each reason."""
        for reason in dict.fromkeys(self.passed_over.values()):
            names = [name for name, own in self.passed_over.items() if own == reason]
            log.warning("Left out as %s: %s", reason, examples(names, len(names)))

    def _files_beside(self, recording: Path) -> list[Path]:
        """The recording's own transcript files, the preferred one first."""
        stems = (recording.stem, recording.name)
        wanted = [recording.with_name(stem + suffix) for suffix in _TRANSCRIPT_SUFFIXES for stem in stems]
        if self._num_beside[recording.parent] == 1:
            wanted.append(recording.with_name(_EUPHONIA_PHRASE))
        return [
            each if each.is_file() else self._others[_key(each)]
            for each in wanted
            if _key(each) in self._others
        ]

    def _with_speaker(self, recording: Path) -> SoundFile:
        folders = list(recording.relative_to(self.path).parent.parts)
        is_euphonia = _key(recording.with_name(_EUPHONIA_PHRASE)) in self._others or (
            recording.stem == "recording" and recording.parent.name.isdecimal()
        )
        if is_euphonia and self._num_beside[recording.parent] == 1:
            folders = folders[:-1]  # that one is the phrase's
        row = self.tables.rows.get(recording)
        if row and row.speaker:
            return SoundFile(recording, as_id(row.speaker), True)
        if is_euphonia or self.tables.rows:
            folders = [name for name in folders if name.lower() not in _AUDIO_FOLDERS]
        return SoundFile(recording, as_id(folders[0] if folders else self.path.resolve().name), bool(folders))

    def transcript(self, utt: str) -> list[Segment]:
        """A file beside the recording comes before a table. Raises ValueError with why there is none."""
        recording = self.recordings[utt].path
        try:
            for path in self._files_beside(recording):
                if is_unchecked(path):
                    raise ValueError(NOT_CHECKED)
                is_textgrid = path.suffix.lower() == ".textgrid"
                return read_textgrid(path) if is_textgrid else [Segment(read_text(path).split())]
        except KaldiEcError as error:
            raise ValueError(f"without a readable transcript ({str(error).rstrip('.')})") from None
        if row := self.tables.rows.get(recording):
            return [Segment(row.text.split())]
        raise ValueError("without a .txt, .lab or .TextGrid beside it, or a row in a table")

    def transcripts(self, utts: Sequence[str]) -> tuple[dict[str, list[Segment]], dict[str, str]]:
        """Those that there are, and why the other recordings have none. A faulty table is named."""
        found = {}
        faults = {}
        for utt in utts:
            try:
                found[utt] = self.transcript(utt)
            except ValueError as error:
                faults[utt] = str(error)
        if self.tables.errors and not found:
            raise self.tables.errors[0]
        for message in [*self.tables.absent, *(self.tables.errors if faults else ())]:
            log.warning("%s", message)
        return found, faults
