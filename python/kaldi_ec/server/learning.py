"""Learning and exporting in a process of their own, and the change of profile that follows."""

import asyncio
import contextlib
import hashlib
import json
import logging
import os
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from kaldi_ec import KaldiEcError
from kaldi_ec.formats.phrase_list import read_phrases
from kaldi_ec.jobs.output import remove
from kaldi_ec.server import profiles
from kaldi_ec.server.engine import Engine
from kaldi_ec.server.home import LISTS, Home
from kaldi_ec.server.recordings import Recording, Recordings
from kaldi_ec.server.settings import Settings

log = logging.getLogger(__name__)

EXPORT_NAME = "my-model.zip"
_GRACE_SECONDS = 3.0  # for a cancelled worker to tidy up


async def _run_worker(
    task: str, options: dict[str, Any], on_progress: Callable[[dict[str, Any]], None]
) -> None:
    """Raises ``KaldiEcError`` if the worker fails or crashes. Cancelling this stops the worker."""
    pipe = asyncio.subprocess.PIPE
    command = (sys.executable, "-m", "kaldi_ec.server.worker")
    process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, start_new_session=True)
    assert process.stdin is not None and process.stdout is not None
    error = None
    try:
        process.stdin.write(json.dumps({"task": task, "options": options}, default=str).encode() + b"\n")
        async for line in process.stdout:
            event = json.loads(line) if line.startswith(b"{") else {}
            error = event.get("error", error)
            if "step" in event:
                on_progress(event)
        await process.wait()
    finally:
        process.stdin.close()
        with contextlib.suppress(asyncio.TimeoutError):
            await asyncio.wait_for(process.wait(), _GRACE_SECONDS)
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)  # also the jobs that it started
        await process.wait()
    if process.returncode:
        crash = f"It stopped unexpectedly, with status {process.returncode}. Try again."
        raise KaldiEcError(error or crash)


class Learning:
    """``status`` has a ``state``: idle, running, done, cancelled or failed."""

    def __init__(self, settings: Settings, home: Home, recordings: Recordings, engine: Engine) -> None:
        self._settings = settings
        self._home = home
        self._recordings = recordings
        self._engine = engine
        self._task: asyncio.Task[None] | None = None
        self._exporting = asyncio.Lock()
        self._exported: tuple[str | None, bool] | None = None  # the profile's identity, and ``dictate``
        self.status: dict[str, Any] = {"state": "idle"}

    def list_files(self) -> dict[str, Path]:
        """The lists that have something in them, by the name of their option."""
        files = {name: self._home.list_file(name) for name in LISTS}
        files["phrases"] = self._settings.phrases or files["phrases"]
        return {name: path for name, path in files.items() if path}

    def inputs_digest(self, recordings: Sequence[Recording]) -> str:
        """Changes when there is something new to learn."""
        transcripts = sorted((each.path.name, each.text) for each in recordings if each.text)
        lists = {name: path.read_bytes() for name, path in self.list_files().items()}
        return hashlib.sha256(repr((transcripts, lists)).encode()).hexdigest()

    def can_learn(self, recordings: Sequence[Recording]) -> bool:
        return any(each.text for each in recordings) or bool(self.list_files())

    async def start(self) -> None:
        """Does nothing if learning is under way, so that a double press is harmless."""
        recordings = await asyncio.to_thread(self._recordings.all)
        if self.status["state"] == "running":
            return
        if not self.can_learn(recordings):
            raise KaldiEcError("There is nothing to learn from yet. Record some prompts first.")
        files = self.list_files()
        commands = [each.text for each in read_phrases(files["phrases"])] if "phrases" in files else []
        note = profiles.Note(commands, self.inputs_digest(recordings))
        self.status = {"state": "running", "step": "starting", "done": 0.0, "seconds_left": None}
        self._task = asyncio.create_task(self._learn(files, note))

    async def cancel(self) -> None:
        """Returns when the worker has ended. A profile that is already being put in use stays."""
        if (task := self._task) is None:
            return
        self._task = None
        task.cancel()
        await asyncio.wait([task])
        self.status = {"state": "cancelled"}

    async def _learn(self, files: dict[str, Path], note: profiles.Note) -> None:
        home = self._home
        settings = self._settings
        options = {"am": settings.am, "data": home.recordings, "profile": home.next}
        try:
            remove(home.next)
            await _run_worker(
                "learn", {**options, **files, "lang": settings.lang, "nj": settings.nj}, self.status.update
            )
            self._task = None
            profiles.write_note(home.next, note)
            await self._put_in_use(home.next)
        except (KaldiEcError, OSError) as error:
            log.error("Learning failed: %s", error)
            self._task = None
            self.status = {"state": "failed", "error": str(error)}
        else:
            self.status = {"state": "done"}

    async def _put_in_use(self, profile: Path) -> None:
        """Nothing is moved unless it can be loaded."""
        async with self._exporting, self._engine.changing:
            if profile.exists():
                await self._engine.check(profile)
            self._home.put_in_use(profile)
            await self._engine.refresh()

    async def go_back(self) -> None:
        """Swap the profile with the one before it. Before the first one there was the plain model."""
        if self.status["state"] == "running":
            raise KaldiEcError("Learning is under way. Wait for it, or cancel it.")
        await self._put_in_use(self._home.previous)
        self.status = {"state": "idle"}

    async def exported(self) -> Path:
        """The zip of the profile in use. It is made on first use."""
        home = self._home
        archive = home.exports / EXPORT_NAME
        async with self._exporting:
            if not self._engine.is_personal:
                raise KaldiEcError("There is no profile to export yet. Learn first.")
            only_commands = not self._settings.dictate if self._settings.phrases else home.only_commands
            wanted = (profiles.identity(home.profile), not only_commands)
            if wanted != self._exported or not archive.exists():
                self._exported = None
                remove(home.exports)
                options = {"profile": home.profile, "speaker": self._engine.loaded.speaker}
                await _run_worker(
                    "export", {**options, "archive": archive, "dictate": not only_commands}, lambda _: None
                )
                self._exported = wanted
        return archive
