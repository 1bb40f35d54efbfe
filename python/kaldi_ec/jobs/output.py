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
from kaldi_ec.jobs.manifest import MANIFEST, check_same_command, user_files, write_manifest, written_entries

log = logging.getLogger(__name__)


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
            remove(entry)
    return out.parent / f"{prefix}{os.getpid()}"


def _is_other_run(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return pid != os.getpid()


def remove(path: Path) -> None:
    """Delete a file, a link or a whole directory, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _check_no_clash(path: PathLike, out: Path, patterns: Iterable[str]) -> None:
    theirs = user_files(out) if out.exists() else set()
    if clash := {name for pattern in patterns for name in fnmatch.filter(theirs, pattern)}:
        problem = f"already holds files that kaldi-ec did not write ({examples(clash)})"
        raise bad_file(path, problem, "Remove them or give another output directory")


def _failure_dir(out: Path) -> Path:
    return out.with_name(f"{out.name}.failed")


def _is_failure_dir(path: Path) -> bool:
    return written_entries(path) == {"error"}


def _remove_failure_dir(out: Path) -> None:
    if _is_failure_dir(_failure_dir(out)) and not user_files(_failure_dir(out)):
        remove(_failure_dir(out))


def keep_logs(logs: Path, out: Path, error: BaseException) -> None:
    """Move a failed run's logs to ``<out>.failed``, unless they are empty or the user made that dir."""
    kept = _failure_dir(out)
    with contextlib.suppress(OSError):  # the failure may be a full disk, and is the one to report
        nonempty = [path for path in logs.iterdir() if path.stat().st_size]
        if nonempty and (not kept.exists() or _is_failure_dir(kept)):
            (kept / "log").mkdir(parents=True, exist_ok=True)
            (kept / MANIFEST).write_text("error\n", encoding="utf-8")
            for path in nonempty:
                path.replace(kept / "log" / path.name)
            (kept / "error").write_text(
                f"{type(error).__name__}: {error}\n", encoding="utf-8", errors="replace"
            )
            log.warning("The logs of this run are kept in %s", kept / "log")


def _nested_outputs(out: Path) -> list[str]:
    """The output dirs within those that ``out`` has as its own, outermost first."""
    own = [entry for entry in out.iterdir() if entry.name in written_entries(out) and not entry.is_symlink()]
    manifests = (path for entry in own for path in entry.glob(f"*/**/{MANIFEST}"))
    return sorted(str(path.parent.relative_to(out)) for path in manifests)


def _finish_replacing(old: Path, out: Path) -> None:
    """Move what is not being replaced from the old directory into the new one, and delete the old.

    That is the user's files, the logs, and outputs that were later written inside, such as ``am/graph``.
    """
    if not out.exists():  # a run died between its two renames
        old.rename(out)
        return
    logs = [f"log/{entry.name}" for entry in old.glob("log/*")]
    for name in [*user_files(old), *logs, *_nested_outputs(old)]:
        if not os.path.lexists(out / name):
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            (old / name).rename(out / name)
    shutil.rmtree(old)


@contextlib.contextmanager
def output_dir(
    path: PathLike, stage: str, inputs: Iterable[PathLike | None] = (), writes: Iterable[str] = ()
) -> Iterator[Path]:
    """Yield a directory to fill; it becomes ``path`` when the block ends without an error.

    An earlier output of the same ``stage`` is replaced, and other files beside it are kept. ``writes`` has
    shell patterns of the names to come, so that a clash with those files is found before the work. What
    the package logs meanwhile is saved as ``log/<stage>.log``, and after a failure in ``<path>.failed``.
    """
    out = Path(path).resolve()
    given = [each for each in inputs if each is not None]
    _check_spares_inputs(out, given)
    if out.exists() and not out.is_dir():
        raise bad_file(path, "is a file, and the output is a directory", "Remove it or give another path")
    if Path.cwd().is_relative_to(out):
        raise bad_file(path, "the output would replace the working directory", "Give a directory of its own")
    old = out.parent / f".{out.name}.replaced"
    if old.is_symlink():
        old.unlink()
    if old.exists():
        _finish_replacing(old, out)
    check_same_command(path, out, stage)
    _check_no_clash(path, out, writes)
    staging = _staging(out)
    try:
        (staging / "log").mkdir(parents=True)
        with _log_to(staging / "log" / f"{stage}.log"):
            yield staging
        names = {entry.name for entry in staging.iterdir()}
        check_same_command(path, out, stage)  # another may have run meanwhile
        _check_no_clash(path, out, map(glob.escape, names))
        write_manifest(staging, stage, names, given)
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
        remove(staging)


@contextlib.contextmanager
def output_file(path: PathLike, inputs: Iterable[PathLike | None] = ()) -> Iterator[Path]:
    """Yield a path to write; it becomes ``path`` when the block ends without an error."""
    out = Path(path).resolve()
    _check_spares_inputs(out, inputs)
    if out.is_dir():
        raise bad_file(path, "is a directory, and the output is a file", "Give a file name")
    for folder in out.parents if out.exists() else ():
        if out.relative_to(folder).parts[0] in written_entries(folder):
            problem = f"is part of {folder}, which another command wrote"
            raise bad_file(path, problem, "Give another file name")
    staging = _staging(out)
    try:
        yield staging
        staging.replace(out)
    finally:
        remove(staging)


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
