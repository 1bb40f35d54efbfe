"""Outputs that appear whole or not at all, and never replace what someone else wrote."""

import contextlib
import fnmatch
import glob
import logging
import os
import shutil
import socket
from collections.abc import Iterable, Iterator
from pathlib import Path

from kaldi_ec.errors import PathLike, bad_file, examples

log = logging.getLogger(__name__)


MANIFEST = ".kaldi-ec"
# What Kaldi's scripts derive from an output: wrong once that output is replaced.
_DERIVED = ("wer_*", "cer_*", "scoring", "scoring_*", "score_[0-9]*", "tmp")


def _check_apart(out: Path, inputs: Iterable[PathLike | None]) -> None:
    for given in inputs:
        if given is not None and Path(given).resolve().is_relative_to(out):
            raise bad_file(out, f"the output would replace the input {given}", "Give another output path")


def _staging(out: Path) -> Path:
    """A hidden sibling of ``out``. Those left by dead runs on this host are removed."""
    out.parent.mkdir(parents=True, exist_ok=True)
    prefix = f".{out.name}.partial.{socket.gethostname()}."
    for entry in out.parent.iterdir():
        owner = entry.name.removeprefix(prefix)
        if entry.name.startswith(prefix) and owner.isdecimal() and not _is_other_run(int(owner)):
            _remove(entry)
    return out.parent / f"{prefix}{os.getpid()}"


def _is_other_run(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return pid != os.getpid()


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _foreign(directory: Path) -> set[str]:
    """Entries of an earlier output that we did not write and that outlive it."""
    names = {entry.name for entry in directory.iterdir()} - {"log"}
    if MANIFEST not in names:
        return names
    ours = {MANIFEST, *(directory / MANIFEST).read_text("utf-8", "replace").splitlines()}
    return {name for name in names - ours if not any(fnmatch.fnmatch(name, p) for p in _DERIVED)}


def _check_free(path: PathLike, out: Path, patterns: Iterable[str]) -> None:
    foreign = _foreign(out) if out.exists() else set()
    if clash := {name for pattern in patterns for name in fnmatch.filter(foreign, pattern)}:
        problem = f"already holds files that kaldi-ec did not write ({examples(clash)})"
        raise bad_file(path, problem, "Remove them or give another output directory")


def _failed(out: Path) -> Path:
    return out.with_name(f"{out.name}.failed")


def _forget_failure(out: Path) -> None:
    if (_failed(out) / MANIFEST).exists() and not _foreign(_failed(out)):
        _remove(_failed(out))


def keep_logs(logs: Path, out: Path, error: BaseException) -> None:
    """Move a failed run's logs beside its output, unless they say nothing or that place is the user's."""
    kept = _failed(out)
    with contextlib.suppress(OSError):  # the failure may be a full disk, and is the one to report
        said = [path for path in logs.iterdir() if path.stat().st_size]
        if said and (not kept.exists() or (kept / MANIFEST).exists()):
            (kept / "log").mkdir(parents=True, exist_ok=True)
            (kept / MANIFEST).write_text("error\n", encoding="utf-8")
            for path in said:
                path.replace(kept / "log" / path.name)
            (kept / "error").write_text(
                f"{type(error).__name__}: {error}\n", encoding="utf-8", errors="replace"
            )
            log.warning("The logs of this run are kept in %s", kept / "log")


def _retire(old: Path, out: Path) -> None:
    """Move what is not ours, and logs, from the replaced directory into the new one."""
    if not out.exists():  # a run died between its two renames
        old.rename(out)
        return
    logs = [f"log/{entry.name}" for entry in old.glob("log/*")]
    for name in [*_foreign(old), *logs]:
        if not os.path.lexists(out / name):
            (out / name).parent.mkdir(exist_ok=True)
            (old / name).rename(out / name)
    shutil.rmtree(old)


@contextlib.contextmanager
def output_dir(
    path: PathLike, stage: str, inputs: Iterable[PathLike | None] = (), writes: Iterable[str] = ()
) -> Iterator[Path]:
    """Yield a directory to fill; it becomes ``path`` when the block ends without an error.

    An earlier output of ours is replaced, and other files beside it are kept. ``writes`` has shell
    patterns of the names to come, so that a clash with those files is found before the work. What the
    package logs meanwhile is saved as ``log/<stage>.log``, and after a failure in ``<path>.failed``.
    """
    out = Path(path).resolve()
    _check_apart(out, inputs)
    if out.exists() and not out.is_dir():
        raise bad_file(path, "is a file, and the output is a directory", "Remove it or give another path")
    if Path.cwd().is_relative_to(out):
        raise bad_file(path, "the output would replace the working directory", "Give a directory of its own")
    old = out.parent / f".{out.name}.replaced"
    if old.exists():
        _retire(old, out)
    _check_free(path, out, writes)
    staging = _staging(out)
    try:
        (staging / "log").mkdir(parents=True)
        with _log_to(staging / "log" / f"{stage}.log"):
            yield staging
        names = {entry.name for entry in staging.iterdir()}
        _check_free(path, out, map(glob.escape, names))
        (staging / MANIFEST).write_text("".join(f"{name}\n" for name in sorted(names)), encoding="utf-8")
        if out.exists():
            out.rename(old)
        staging.rename(out)
        if old.exists():
            _retire(old, out)
        _forget_failure(out)
    except BaseException as error:
        keep_logs(staging / "log", out, error)
        raise
    finally:
        _remove(staging)


@contextlib.contextmanager
def output_file(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> Iterator[Path]:
    """Yield a path to write; it becomes ``path`` when the block ends without an error."""
    out = Path(path).resolve()
    _check_apart(out, inputs)
    if out.is_dir():
        raise bad_file(path, "is a directory, and the output is a file", "Give a file name")
    staging = _staging(out)
    try:
        yield staging
        staging.replace(out)
    finally:
        _remove(staging)


@contextlib.contextmanager
def _log_to(path: Path) -> Iterator[None]:
    logger = logging.getLogger("kaldi_ec")
    handler = logging.FileHandler(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s: %(message)s"))
    # With no handler at all, logging prints warnings itself; adding ours must not silence them.
    fallback = [logging.lastResort] if logging.lastResort and not logger.hasHandlers() else []
    for each in (handler, *fallback):
        logger.addHandler(each)
    try:
        yield
    finally:
        for each in (handler, *fallback):
            logger.removeHandler(each)
        handler.close()
