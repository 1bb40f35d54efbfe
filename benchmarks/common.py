"""What the benchmarks share: working copies of the packs, real Kaldi, and CPU timing."""

import argparse
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]


def parser(description: str | None) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(description=description)
    packs = os.environ.get("KALDI_EC_PACKS", ROOT.parent / "shared" / "packs")
    made.add_argument("--packs", type=Path, default=packs, help="the data packs")
    made.add_argument("--work", type=Path, default=ROOT / "build" / "benchmarks", help="scratch directory")
    return made


def enter_pack(arguments: argparse.Namespace, name: str) -> Path:
    """Make a writable copy of a pack the working directory, since its scp files hold relative paths."""
    arguments.packs, arguments.work = arguments.packs.resolve(), arguments.work.resolve()
    source, copy = arguments.packs / name, arguments.work / name
    if not source.is_dir():
        sys.exit(f"{source}: no such pack. Give the packs' directory with --packs.")
    if not copy.exists():
        shutil.copytree(source, copy, copy_function=shutil.copyfile)
        for folder, _, _ in os.walk(copy):
            os.chmod(folder, 0o755)
    os.chdir(copy)
    return copy


def kaldi(command: str) -> str:
    """Run a shell command in the working directory, set up as a Kaldi recipe is."""
    if "KALDI_ROOT" not in os.environ:
        sys.exit("This benchmark needs Kaldi. Set KALDI_ROOT to a built checkout.")
    root = Path(os.environ["KALDI_ROOT"])
    links = {name: root / "egs/wsj/s5" / name for name in ("steps", "utils")}
    for name, target in (links | {name: ROOT / name for name in ("steps_ec", "utils_ec")}).items():
        if not os.path.lexists(name):
            os.symlink(target, name)
    Path("path.sh").write_text("export LC_ALL=C\n", encoding="utf-8")
    folders = [*root.glob("src/*bin"), root / "tools/openfst/bin", Path("utils").absolute()]
    path = os.pathsep.join(map(str, [*folders, Path(sys.executable).parent, os.environ["PATH"]]))
    environment = {**os.environ, "PATH": path, "LC_ALL": "C", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", command], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"failed: {command}\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done.stdout


def cpu_seconds(work: Callable[[], Any]) -> float:
    """CPU time of a call, its child processes included."""

    def used() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    before = used()
    work()
    return used() - before


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, ready for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row), "|")
    print(flush=True)
