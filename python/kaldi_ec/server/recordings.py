"""One speaker's recordings in the home. It is an ordinary folder, which other programs may change too."""

import hashlib
import logging
import os
import threading
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from kaldi_ec.data.listing import list_folder
from kaldi_ec.data.recordings import RecordingFolder, as_id
from kaldi_ec.errors import KaldiEcError, bad_file, examples
from kaldi_ec.server.home import Home
from kaldi_ec.server.limits import MAX_UPLOAD_SECONDS
from kaldi_ec.server.takes import Fault, decoded, fault_of, wav_bytes

log = logging.getLogger(__name__)

_TRANSCRIPT_SUFFIXES = (".txt", ".lab", ".TextGrid")


class NoSuchRecordingError(KaldiEcError):
    pass


class Recording(NamedTuple):
    id: str  # a digest of its path, so that no request names a file
    path: Path
    text: str  # empty if it has no transcript yet
    seconds: float
    fault: Fault | str | None


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@lru_cache(20_000)
def _measured(path: Path, modified: int) -> tuple[float, str | None]:
    """Its seconds and its fault. ``modified`` keeps the cache true."""
    try:
        audio = decoded(path.read_bytes(), 4 * MAX_UPLOAD_SECONDS)
    except KaldiEcError:
        return 0.0, "unreadable"
    return len(audio.samples) / audio.rate, fault_of(audio)


class Recordings:
    """Those of ``speaker``, in a subfolder of that name. By default those of the folder's only speaker."""

    def __init__(self, home: Home, speaker: str | None) -> None:
        self._home = home
        self._lock = threading.RLock()
        folder = self._read_folder()
        files = list(folder.recordings.values()) if folder else []
        names = {each.speaker for each in files}
        unnamed = as_id(home.recordings.resolve().name)
        if speaker is None and len(names) > 1:
            problem = f"has several speakers ({examples(names)})"
            raise bad_file(home.recordings, problem, "Say whose page this is with --speaker")
        self.speaker = as_id(speaker) if speaker else next(iter(names), unnamed)
        if self.speaker.startswith(".") or "/" in self.speaker:
            raise KaldiEcError(f"--speaker {speaker} cannot name a folder. Give it no / and no leading dot.")
        if self.speaker != unnamed and unnamed in names:
            log.warning(
                "Move the recordings in %s to %s/ if they are that speaker's", home.recordings, speaker
            )
        self.is_named = self.speaker != unnamed
        self._folder = home.recordings / self.speaker if self.is_named else home.recordings

    def _read_folder(self) -> RecordingFolder | None:
        path = self._home.recordings
        return RecordingFolder(path) if list_folder(path).recordings else None

    def all(self) -> list[Recording]:
        """The newest first."""
        found = []
        with self._lock:
            if (folder := self._read_folder()) is None:
                return []
            for utt, (path, speaker, _) in folder.recordings.items():
                if speaker != self.speaker:
                    continue
                try:
                    text = " ".join(word for segment in folder.transcript(utt) for word in segment.words)
                except ValueError:
                    text = ""
                modified = path.stat().st_mtime_ns
                recording = Recording(_digest(os.fsencode(path)), path, text, *_measured(path, modified))
                found.append((modified, recording))
        return [recording for _, recording in sorted(found, reverse=True)]

    def get(self, wanted: str) -> Recording:
        for each in self.all():
            if each.id == wanted:
                return each
        raise NoSuchRecordingError("That recording is no longer there. Reload the page.")

    def add(self, content: bytes, text: str) -> Recording | None:
        """Save an audio file as WAV. Returns None, and saves nothing, if it is silent.

        The same audio is never saved twice, so an upload that may have failed can be repeated.
        """
        audio = decoded(content, MAX_UPLOAD_SECONDS)
        if fault_of(audio) == "silent":
            return None
        wav = wav_bytes(audio)
        ending = f"-{_digest(wav)}.wav"
        with self._lock:
            self._folder.mkdir(exist_ok=True)
            new = self._folder / f"{datetime.now():%Y%m%d-%H%M%S}{ending}"
            path = next(self._folder.glob(f"*{ending}"), new)
            if text.strip():
                self._write_text(path, text)
            if not path.exists():
                self._home.write(path, wav)
            return self.get(_digest(os.fsencode(path)))

    def set_text(self, wanted: str, text: str) -> Recording:
        if not text.strip():
            raise KaldiEcError("The words are missing. Type what was said.")
        with self._lock:
            self._write_text(self.get(wanted).path, text)
            return self.get(wanted)

    def _write_text(self, recording: Path, text: str) -> None:
        line = " ".join("".join(each if each.isprintable() else " " for each in text).split())
        self._home.write(recording.with_suffix(".txt"), f"{line}\n".encode())

    def delete(self, wanted: str) -> None:
        with self._lock:
            path = self.get(wanted).path
            path.unlink()
            if not any(each.path.with_suffix("") == path.with_suffix("") for each in self.all()):
                for suffix in _TRANSCRIPT_SUFFIXES:
                    path.with_suffix(suffix).unlink(missing_ok=True)

    def wav(self, wanted: str) -> bytes:
        """The recording in a format that every browser plays."""
        return wav_bytes(decoded(self.get(wanted).path.read_bytes(), 4 * MAX_UPLOAD_SECONDS))
