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


MANIFEST = ".kaldi-ec"  # in each output dir, the list of the entries that kaldi-ec wrote
# What Kaldi's scripts derive from an output: wrong once that output is replaced.
_DERIVED = ("wer_*", "cer_*", "scoring", "scoring_*", "score_[0-9]*", "tmp")


def _check_spares_inputs(out: Path, inputs: Iterable[PathLike | None]) -> None:
    for given in inputs:
        if given is not None and Path(given).resolve().is_relative_to(out):
            raise bad_file(out, f"the output would replace the input {given}", "Give another output path")


def _staging(out: Path) -> Path:
    """A hidden path beside ``out`` to build it in. Removes those left by dead runs on this host."""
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


def _user_files(directory: Path) -> set[str]:
    """The entries of an output dir that kaldi-ec did not write, and must keep when it replaces the dir."""
    names = {entry.name for entry in directory.iterdir()} - {"log"}
    if MANIFEST not in names:
        return names
    ours = {MANIFEST, *(directory / MANIFEST).read_text("utf-8", "replace").splitlines()}
    return {name for name in names - ours if not any(fnmatch.fnmatch(name, p) for p in _DERIVED)}


def _check_no_clash(path: PathLike, out: Path, patterns: Iterable[str]) -> None:
    user_files = _user_files(out) if out.exists() else set()
    if clash := {name for pattern in patterns for name in fnmatch.filter(user_files, pattern)}:
        problem = f"already holds files that kaldi-ec did not write ({examples(clash)})"
        raise bad_file(path, problem, "Remove them or give another output directory")


def _failure_dir(out: Path) -> Path:
    return out.with_name(f"{out.name}.failed")


def _remove_failure_dir(out: Path) -> None:
    if (_failure_dir(out) / MANIFEST).exists() and not _user_files(_failure_dir(out)):
        _remove(_failure_dir(out))


def keep_logs(logs: Path, out: Path, error: BaseException) -> None:
    """Move a failed run's logs to ``<out>.failed``, unless they are empty or the user made that dir."""
    kept = _failure_dir(out)
    with contextlib.suppress(OSError):  # the failure may be a full disk, and is the one to report
        nonempty = [path for path in logs.iterdir() if path.stat().st_size]
        if nonempty and (not kept.exists() or (kept / MANIFEST).exists()):
            (kept / "log").mkdir(parents=True, exist_ok=True)
            (kept / MANIFEST).write_text("error\n", encoding="utf-8")
            for path in nonempty:
                path.replace(kept / "log" / path.name)
            (kept / "error").write_text(
                f"{type(error).__name__}: {error}\n", encoding="utf-8", errors="replace"
            )
            log.warning("The logs of this run are kept in %s", kept / "log")


def _finish_replacing(old: Path, out: Path) -> None:
    """Move the user's files and the logs from the replaced directory into the new one, and delete it."""
    if not out.exists():  # a run died between its two renames
        old.rename(out)
        return
    logs = [f"log/{entry.name}" for entry in old.glob("log/*")]
    for name in [*_user_files(old), *logs]:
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
    _check_spares_inputs(out, inputs)
    if out.exists() and not out.is_dir():
        raise bad_file(path, "is a file, and the output is a directory", "Remove it or give another path")
    if Path.cwd().is_relative_to(out):
        raise bad_file(path, "the output would replace the working directory", "Give a directory of its own")
    old = out.parent / f".{out.name}.replaced"
    if old.exists():
        _finish_replacing(old, out)
    _check_no_clash(path, out, writes)
    staging = _staging(out)
    try:
        (staging / "log").mkdir(parents=True)
        with _log_to(staging / "log" / f"{stage}.log"):
            yield staging
        names = {entry.name for entry in staging.iterdir()}
        _check_no_clash(path, out, map(glob.escape, names))
        (staging / MANIFEST).write_text("".join(f"{name}\n" for name in sorted(names)), encoding="utf-8")
        if out.exists():
            out.rename(old)
        staging.rename(out)
        if old.exists():
            _finish_replacing(old, out)
        _remove_failure_dir(out)
    except BaseException as error:
        keep_logs(staging / "log", out, error)
        raise
    finally:
        _remove(staging)


@contextlib.contextmanager
def output_file(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> Iterator[Path]:
    """Yield a path to write; it becomes ``path`` when the block ends without an error."""
    out = Path(path).resolve()
    _check_spares_inputs(out, inputs)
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
