"""Runs a recipe's work as jobs, and keeps each result on disk so that a killed run goes on where it was."""

import ctypes
import hashlib
import hmac
import logging
import os
import pickle
import secrets
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import kaldi_ec
from kaldi_ec.errors import bad_file
from kaldi_ec.jobs.executor import Base, Done, Executor, Item, Shared
from kaldi_ec.jobs.launcher import run_jobs
from kaldi_ec.jobs.output import remove
from kaldi_ec.progress import begin_step, progress
from kaldi_ec.threads import with_cores

log = logging.getLogger(__name__)

_TASKS: dict[str, Any] = {}  # by folder: forked jobs inherit them, and others read them from it
_SEED = "seed"
_CLAIMS = "claims"
_SIGNATURE_SIZE = 32


def resume_dir(out: Path) -> Path:
    """Where a run keeps its results, hidden beside the output. It holds pickles, so it is private."""
    path = out.with_name(f".{out.name}.resume")
    if os.path.lexists(path) and (
        path.is_symlink() or not path.is_dir() or path.stat().st_uid != os.getuid()
    ):
        raise bad_file(path, "is not your own directory", "Remove it, or give another output path")
    path.mkdir(0o700, exist_ok=True)
    return path


def fingerprint(files: Iterable[Path], contents: Iterable[bytes]) -> str:
    """A hash of all that a run's results depend on: some files, other contents, and this package's code."""
    digest = hashlib.sha256()
    for path in (*files, *sorted(Path(kaldi_ec.__file__).parent.rglob("*.py"))):
        digest.update(path.read_bytes())
    for content in contents:
        digest.update(content)
    return digest.hexdigest()[:32]


def _secret(home: Path) -> str | None:
    """A secret that no copy of ``home`` shares, whoever made or unpacked it. None if it has no seed.

    It depends on the seed file's inode and change time, which the kernel sets and no archive can.
    """
    seed = home / _SEED
    if home.is_symlink() or seed.is_symlink() or not seed.is_file():
        return None
    status = seed.stat()
    return hashlib.sha256(f"{status.st_ino} {status.st_ctime_ns} ".encode() + seed.read_bytes()).hexdigest()


def _signature(secret: str, name: str, content: bytes = b"") -> bytes:
    signature = hmac.new(secret.encode(), f"{name}\n".encode(), hashlib.sha256)
    signature.update(content)
    return signature.digest()


def _folder(home: Path, key: str, secret: str) -> Path:
    return home / _signature(secret, key).hex()[:32]


def _save(path: Path, value: object, secret: str) -> None:
    content = pickle.dumps(value)
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    with open(partial, "wb") as stream:
        stream.writelines([_signature(secret, path.name, content), content])
    partial.replace(path)


def _signed_content(path: Path, secret: str) -> bytes | None:
    """What ``_save`` pickled. None if the file is missing, is cut short, or was written by anything else."""
    if not path.is_file():
        return None
    with open(path, "rb") as stream:
        signature = stream.read(_SIGNATURE_SIZE)
        content = stream.read()
    return content if hmac.compare_digest(signature, _signature(secret, path.name, content)) else None


def _load(path: Path, secret: str) -> Any:
    if (content := _signed_content(path, secret)) is None:
        raise bad_file(path, "is missing, or was changed during the run", "Run the command again")
    return pickle.loads(content)


def _return_free_memory() -> None:
    """glibc keeps what arrays have freed, and Python's own objects cannot use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _claim(claims: Path, index: int) -> bool:
    """Whether this job is the first to ask for an item. Items differ in size, so jobs take them in turn."""
    try:
        (claims / str(index)).mkdir()
    except FileExistsError:
        return False
    return True


def _personalize(
    job: int, out: Path, folder: str, title: str, indexes: list[int], secret: str, cores: int
) -> None:
    work, base, shared, items = _TASKS.get(folder) or _load(Path(folder, "task"), secret)
    with with_cores(cores):
        for index in progress(indexes, f"{title}, job {job}"):
            if _claim(Path(folder, _CLAIMS), index):
                _save(Path(folder, str(index)), work(base, shared, items[index]), secret)
                _return_free_memory()


class CachingExecutor(Executor[Base]):
    """Results are kept under ``home``, which is emptied unless they were made there, with the same ``key``.

    Unpickling runs code, so each result is signed, and none is loaded that came from elsewhere.
    """

    def __init__(self, base: Base, home: Path, key: str, out: Path, nj: int, cmd: str | None) -> None:
        super().__init__(base)
        self._out = out
        self._nj = nj
        self._cmd = cmd
        secret = _secret(home)
        if secret is None or not _folder(home, key, secret).is_dir():
            remove(home)
            home.mkdir(parents=True, exist_ok=True)
            (home / _SEED).write_bytes(secrets.token_bytes())
            secret = _secret(home)
        assert secret is not None
        self._secret = secret
        self.folder = _folder(home, key, secret)
        self.folder.mkdir(exist_ok=True)

    def run(
        self, title: str, work: Callable[[Base, Shared, Item], Done], shared: Shared, items: Sequence[Item]
    ) -> list[Done]:
        folder = self.folder / "".join(char if char.isalnum() else "_" for char in title)
        folder.mkdir(exist_ok=True)
        paths = [folder / str(index) for index in range(len(items))]
        left = [index for index, path in enumerate(paths) if _signed_content(path, self._secret) is None]
        done = len(items) - len(left)
        begin_step(title)
        if done:
            log.info("%s: %d of %d kept from an earlier run", title.capitalize(), done, len(items))
        if left:
            _TASKS[str(folder)] = task = (work, self.base, shared, items)
            try:
                if self._cmd or sys.platform != "linux":
                    _save(folder / "task", task, self._secret)
                nj = min(self._nj, len(left))
                cores = 1 if self._cmd else max(min(self._nj, os.cpu_count() or 1) // nj, 1)
                remove(folder / _CLAIMS)
                (folder / _CLAIMS).mkdir()
                job: dict[str, Any] = {"folder": str(folder), "title": title, "indexes": left}
                job |= {"secret": self._secret, "cores": cores}
                run_jobs(_personalize, [job] * nj, self._out, self._cmd)
            finally:
                del _TASKS[str(folder)]
        return [_load(path, self._secret) for path in paths]
