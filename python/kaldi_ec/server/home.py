"""The folder of ``--home``: recordings, lists of words, the profile in use and the one before it."""

import fcntl
import os
import secrets
import tempfile
from pathlib import Path

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.text import read_text
from kaldi_ec.jobs.output import remove

LISTS = ("words", "phrases", "text")  # each is the file NAME.txt, and an option of ``personalize``


class Home:
    """Only one server may have it open. Whatever is written appears whole, or not at all."""

    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_dir():
            raise bad_file(path, "is a file", "Give --home a folder, which may be new")
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.path = path.resolve()
        self.recordings = self.path / "recordings"
        self.profile = self.path / "profile"
        self.previous = self.path / "profile.previous"
        self._work = self.path / ".serve"
        self.next = self._work / "profile"
        self.exports = self._work / "export"
        self._outgoing = self._work / "outgoing"
        self._unfinished = self._work / "unfinished"
        self._only_commands = self._work / "only_commands"
        self._work.mkdir(mode=0o700, exist_ok=True)
        self._lock = os.open(self._work / "lock", os.O_CREAT | os.O_RDWR, 0o600)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            fix = "Use that one's page, or stop it, or give another --home"
            raise bad_file(path, "is in use by another kaldi-ec serve", fix) from None
        self.recordings.mkdir(exist_ok=True)
        remove(self._unfinished)
        self._unfinished.mkdir()
        remove(self.exports)
        self._finish_swap()

    def write(self, path: Path, content: bytes) -> None:
        """Write a file that is on the disk when this returns, and that only its owner can read."""
        handle, name = tempfile.mkstemp(dir=self._unfinished if self._is_same_disk(path) else path.parent)
        try:
            with open(handle, "wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(handle)
            os.replace(name, path)
        finally:
            Path(name).unlink(missing_ok=True)

    def _is_same_disk(self, path: Path) -> bool:
        return path.parent.stat().st_dev == self._unfinished.stat().st_dev

    def list_file(self, name: str) -> Path | None:
        """One of ``LISTS``, unless it is missing or blank."""
        return self.path / f"{name}.txt" if self.read_list(name).strip() else None

    def read_list(self, name: str) -> str:
        path = self.path / f"{name}.txt"
        return read_text(path) if path.exists() else ""

    def write_list(self, name: str, text: str) -> None:
        self.write(self.path / f"{name}.txt", text.encode("utf-8", "replace"))

    @property
    def only_commands(self) -> bool:
        """Whether speech that is none of the commands is rejected. If not, it is taken as dictation."""
        return self._only_commands.exists()

    @only_commands.setter
    def only_commands(self, is_set: bool) -> None:
        if is_set:
            self._only_commands.touch()
        else:
            self._only_commands.unlink(missing_ok=True)

    def token(self) -> str:
        """The same at every start, so that a bookmark keeps working."""
        path = self._work / "token"
        if not path.exists() or not read_text(path).strip():
            self.write(path, secrets.token_urlsafe(24).encode())
        return read_text(path).strip()

    def put_in_use(self, profile: Path) -> None:
        """Make ``next`` or ``previous`` the profile, and the one that was in use the previous one.

        If ``profile`` does not exist, none is in use afterwards.
        """
        if self.profile.exists():
            self.profile.rename(self._outgoing)
        if profile.exists():
            profile.rename(self.profile)
        if self._outgoing.exists():
            remove(self.previous)
            self._outgoing.rename(self.previous)

    def _finish_swap(self) -> None:
        """After a server that died in ``put_in_use``."""
        if not self._outgoing.exists():
            return
        if self.profile.exists():
            remove(self.previous)
            self._outgoing.rename(self.previous)
        else:
            self._outgoing.rename(self.profile)
