"""Runs a recipe's work as jobs, and keeps each result on disk so that a killed run goes on where it was."""

import hashlib
import logging
import os
import pickle
import shutil
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import kaldi_ec
from kaldi_ec.errors import bad_file
from kaldi_ec.jobs.executor import Base, Done, Executor, Item, Shared
from kaldi_ec.jobs.launcher import run_jobs
from kaldi_ec.progress import progress

log = logging.getLogger(__name__)

_TASKS: dict[str, Any] = {}  # by folder: forked jobs inherit them, and others read them from it


def resume_dir(out: Path) -> Path:
    """Where a run keeps its results, hidden beside the output. It holds pickles, so it is private."""
    path = out.with_name(f".{out.name}.resume")
    path.mkdir(0o700, exist_ok=True)
    if path.is_symlink() or path.stat().st_uid != os.getuid():
        raise bad_file(path, "is not your own directory", "Remove it, or give another output path")
    return path


def fingerprint(files: Iterable[Path], contents: Iterable[bytes]) -> str:
    """A hash of all that a run's results depend on: some files, other contents, and this package's code."""
    digest = hashlib.sha256()
    for path in (*files, *sorted(Path(kaldi_ec.__file__).parent.rglob("*.py"))):
        digest.update(path.read_bytes())
    for content in contents:
        digest.update(content)
    return digest.hexdigest()[:32]


def _save(path: Path, value: object) -> None:
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    partial.write_bytes(pickle.dumps(value))
    partial.replace(path)


def _personalize(job: int, out: Path, folder: str, title: str, indexes: list[int]) -> None:
    work, base, shared, items = _TASKS.get(folder) or pickle.loads(Path(folder, "task").read_bytes())
    for index in progress(indexes, f"{title}, job {job}"):
        _save(Path(folder, str(index)), work(base, shared, items[index]))


class CachingExecutor(Executor[Base]):
    """Results are kept under ``home``, which is emptied unless they were made with the same ``key``."""

    def __init__(self, base: Base, home: Path, key: str, out: Path, nj: int, cmd: str | None) -> None:
        super().__init__(base)
        self.folder = home / key
        self._out = out
        self._nj = nj
        self._cmd = cmd
        if not self.folder.exists():
            shutil.rmtree(home, ignore_errors=True)
            self.folder.mkdir(parents=True)

    def run(
        self, title: str, work: Callable[[Base, Shared, Item], Done], shared: Shared, items: Sequence[Item]
    ) -> list[Done]:
        folder = self.folder / "".join(char if char.isalnum() else "_" for char in title)
        folder.mkdir(exist_ok=True)
        paths = [folder / str(index) for index in range(len(items))]
        left = [index for index, path in enumerate(paths) if not path.exists() or not path.stat().st_size]
        done = len(items) - len(left)
        kept = f": {done} of {len(items)} kept from an earlier run" if done else ""
        log.info("%s%s", title.capitalize(), kept)
        if left:
            _TASKS[str(folder)] = task = (work, self.base, shared, items)
            try:
                if self._cmd or sys.platform != "linux":
                    _save(folder / "task", task)
                nj = min(self._nj, len(left))
                jobs = [
                    {"folder": str(folder), "title": title, "indexes": left[job::nj]} for job in range(nj)
                ]
                run_jobs(_personalize, jobs, self._out, self._cmd)
            finally:
                del _TASKS[str(folder)]
        try:
            return [pickle.loads(path.read_bytes()) for path in paths]
        except (pickle.UnpicklingError, EOFError):
            raise bad_file(folder, "holds a result that is cut short", "Remove it and run again") from None
