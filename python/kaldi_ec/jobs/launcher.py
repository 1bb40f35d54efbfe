"""Runs a stage as numbered jobs: in local processes, or through run.pl, queue.pl or slurm.pl.

A job is a module-level function ``work(job, out, **options)``. Jobs count from 1, options and
results are JSON values, and files go into ``out``.
"""

import contextlib
import importlib
import json
import logging
import math
import multiprocessing
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from kaldi_ec.errors import KaldiEcError, PathLike
from kaldi_ec.formats.data_dir import DataDir
from kaldi_ec.jobs.output import keep_logs

T = TypeVar("T")


def split(items: Sequence[T], nj: int) -> list[list[T]]:
    """At most ``nj`` contiguous, non-empty parts of nearly equal size."""
    if nj < 1:
        raise KaldiEcError(f"--nj is {nj}. Give at least 1.")
    nj = min(nj, len(items))
    return [list(items[len(items) * j // nj : len(items) * (j + 1) // nj]) for j in range(nj)]


def split_speakers(data: DataDir, nj: int) -> list[list[str]]:
    """The utterances of each job, divided as utils/split_data.sh does.

    Kaldi's scripts look for a speaker's alignments and transform in the archive of that job alone.
    """
    groups = list(data.spk2utt.values())
    nj = len(split(groups, nj))
    offsets = np.cumsum([0, *map(len, groups)]).tolist()
    # Start with equal numbers of speakers, then move each cut while that evens out the utterances.
    cuts = [math.ceil(job * len(groups) / nj) for job in range(nj + 1)]

    def imbalance(cut: int, shift: int) -> int:
        return abs(offsets[cuts[cut - 1]] + offsets[cuts[cut + 1]] - 2 * offsets[cuts[cut] + shift])

    moved = True
    while moved:
        moved = False
        for job in range(nj):
            for cut, shift in ((job + 1, -1), (job, 1)):
                if 0 < cut < nj and imbalance(cut, shift) < imbalance(cut, 0):
                    cuts[cut] += shift
                    moved = True
    return [sorted(utt for group in groups[cuts[j] : cuts[j + 1]] for utt in group) for j in range(nj)]


def path_options(paths: Mapping[str, PathLike | None]) -> dict[str, Any]:
    """Paths as strings, since a job's options must be JSON values."""
    return {name: None if path is None else os.fspath(path) for name, path in paths.items()}


def run_jobs(
    work: Callable[..., Any], options: Sequence[dict[str, Any]], out: Path, cmd: str | None = None
) -> list[Any]:
    """Run one job for each entry of ``options`` and return their results in order."""
    if cmd:
        return _submit(work, options, out, cmd)
    if len(options) == 1:
        return [_run(work, 1, out, options[0])]
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    workers = min(len(options), multiprocessing.cpu_count())
    with ProcessPoolExecutor(workers, mp_context=context) as pool:
        futures = [pool.submit(_run, work, job, out, each) for job, each in enumerate(options, 1)]
        try:
            return [future.result() for future in futures]
        except BrokenProcessPool:
            raise KaldiEcError("A job was killed, most likely for want of memory. Lower --nj.") from None
        finally:
            pool.shutdown(cancel_futures=True)


def submit_stage(name: str, arguments: dict[str, Any], out: str, cmd: str) -> None:
    """Run a function of the public API as one job of a launcher, and repeat what it logged."""
    parent = Path(out).absolute().parent
    parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".job.", dir=parent) as spool:
        try:
            _submit(_stage, [{"name": name, "arguments": arguments}], Path(spool), cmd)
        except BaseException as error:
            keep_logs(Path(spool, "log"), Path(out).resolve(), error)
            raise
        for line in Path(spool, "log", "stage.1.log").read_text("utf-8", "replace").splitlines():
            level, _, message = line.partition(": ")
            if level in ("INFO", "WARNING"):
                logging.getLogger("kaldi_ec").log(getattr(logging, level), "%s", message)


def _stage(job: int, out: Path, name: str, arguments: dict[str, Any]) -> None:
    """The job that ``submit_stage`` submits. Its name is also the name of the log file."""
    getattr(importlib.import_module("kaldi_ec"), name)(**arguments)


def _run(work: Callable[..., Any], job: int, out: Path, options: dict[str, Any]) -> Any:
    with threadpool_limits(1):
        return work(job, out, **options)


@contextlib.contextmanager
def _shell_safe_path(folder: Path) -> Iterator[str]:
    """A path to ``folder`` that needs no shell quoting and has no "JOB" in it: if need be, a symlink."""
    for path in (str(folder), os.path.relpath(folder)):
        if re.fullmatch(r"[\w./+,@=:%-]+", path) and "JOB" not in path:
            yield path
            return
    with tempfile.TemporaryDirectory(
        prefix=".kaldi-ec.", dir="." if os.access(".", os.W_OK) else None
    ) as link_dir:
        Path(link_dir, "out").symlink_to(folder.absolute())
        yield os.path.relpath(Path(link_dir, "out"))


def _submit(work: Callable[..., Any], options: Sequence[dict[str, Any]], out: Path, cmd: str) -> list[Any]:
    """Run the jobs through a Kaldi launcher. Options and results pass through files in ``out/jobs``."""
    launcher = shlex.split(cmd)
    program = shutil.which(launcher[0]) or shutil.which(f"utils/{launcher[0]}")
    if program is None:
        raise KaldiEcError(f"--cmd: cannot find {launcher[0]}. Source path.sh, or leave --cmd out.")
    # Kaldi's launchers paste their arguments into a shell command and rewrite every JOB in them.
    # So the command is a script in the job directory, and the launcher sees nothing of the data.
    spool = out / "jobs"
    spool.mkdir()
    for job, each in enumerate(options, 1):
        task = {"module": work.__module__, "function": work.__name__, "options": each}
        (spool / f"{job}.json").write_text(json.dumps(task), encoding="utf-8")
    script = spool / "run.sh"
    command = shlex.join([sys.executable, "-m", "kaldi_ec.jobs.launcher", str(out)])
    script.write_text(f'exec {command} "$1"\n', encoding="utf-8")
    logs = out / "log"
    log_name = f"{work.__name__.strip('_')}.JOB.log"
    with _shell_safe_path(out) as safe_out:
        arguments = [f"{safe_out}/log/{log_name}", "bash", f"{safe_out}/jobs/run.sh", "JOB"]
        status = subprocess.run(
            [program, *launcher[1:], f"JOB=1:{len(options)}", *arguments], check=False
        ).returncode
    results = []
    for job in range(1, len(options) + 1):
        result_file = spool / f"{job}.result"
        if not result_file.exists():
            log = logs / log_name.replace("JOB", str(job))
            tail = log.read_text("utf-8", "replace")[-2000:] if log.exists() else "(it wrote no log)"
            raise KaldiEcError(f"{launcher[0]} ended with status {status} and job {job} failed:\n{tail}")
        result = json.loads(result_file.read_text(encoding="utf-8"))
        if "error" in result:
            raise KaldiEcError(result["error"])
        results.append(result["value"])
    shutil.rmtree(spool)
    return results


def _run_submitted_job(out: Path, job: int) -> int:
    """The entry point of a job that ``_submit`` launched. Returns its exit status."""
    logging.basicConfig(level=logging.INFO, format="%(levelname)s: %(message)s")
    task = json.loads((out / "jobs" / f"{job}.json").read_text(encoding="utf-8"))
    work = getattr(importlib.import_module(task["module"]), task["function"])
    try:
        result = {"value": _run(work, job, out, task["options"])}
    except (KaldiEcError, OSError) as error:
        logging.error("%s", error)
        result = {"error": str(error)}
    (out / "jobs" / f"{job}.result").write_text(json.dumps(result), encoding="utf-8")
    return int("error" in result)


if __name__ == "__main__":
    sys.exit(_run_submitted_job(Path(sys.argv[1]), int(sys.argv[2])))
