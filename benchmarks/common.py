"""What the benchmarks share: working copies of the packs, real Kaldi, and CPU timing."""

import argparse
import hashlib
import logging
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Container, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from scipy.io import wavfile
from threadpoolctl import threadpool_limits

from kaldi_ec.formats.audio import Audio
from kaldi_ec.formats.text import read_table, write_rows

ROOT = Path(__file__).resolve().parents[1]


DIGIT_WORDS = ["ZERO", "ONE", "TWO", "THREE", "FOUR", "FIVE", "SIX", "SEVEN", "EIGHT", "NINE"]


def parser(description: str | None, audio: bool = False) -> argparse.ArgumentParser:
    """Also keeps BLAS to one thread, as the commands do: threads that wait for a core count as CPU time."""
    threadpool_limits(1)
    made = argparse.ArgumentParser(description=description)
    packs = os.environ.get("KALDI_EC_PACKS", ROOT.parent / "shared" / "packs")
    made.add_argument("--packs", type=Path, default=packs, help="the data packs")
    made.add_argument("--work", type=Path, default=ROOT / "build" / "benchmarks", help="scratch directory")
    if audio:
        for name, what in (
            ("speechocean", "the speechocean762 corpus"),
            ("fsdd", "the Free Spoken Digit Dataset"),
        ):
            made.add_argument(f"--{name}", type=lambda path: Path(path).resolve(), required=True, help=what)
    return made


def run_parts(
    options: argparse.ArgumentParser, parts: Sequence[Callable[[argparse.Namespace], None]]
) -> None:
    """All of them, or those that ``--only`` names."""
    named = {part.__name__: part for part in parts}
    options.add_argument("--only", choices=named, action="append")
    arguments = options.parse_args()
    logging.getLogger("kaldi_ec").setLevel(logging.ERROR)
    for name in arguments.only or named:
        named[name](arguments)


@cache
def code_digest() -> str:
    """Of all the code that a result can depend on."""
    patterns = ("python/**/*.py", "benchmarks/*.py", "*_ec/*.sh", "local/*")
    files = sorted(path for pattern in patterns for path in ROOT.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def enter_pack(arguments: argparse.Namespace, name: str) -> Path:
    """Make a writable copy of a pack the working directory, since its scp files hold relative paths.

    Benchmarks reuse what they find in the copy, so one that other code has worked in is made anew.
    """
    arguments.packs, arguments.work = arguments.packs.resolve(), arguments.work.resolve()
    source, copy = arguments.packs / name, arguments.work / name
    if not source.is_dir():
        sys.exit(f"{source}: no such pack. Give the packs' directory with --packs.")
    stamp = copy / ".code_digest"
    if copy.exists() and not stamp.exists():
        sys.exit(f"{copy}: no benchmark finished making it. Remove it, or give another --work.")
    if copy.exists() and stamp.read_text() != code_digest():
        shutil.rmtree(copy)
    if not copy.exists():
        shutil.copytree(source, copy, copy_function=shutil.copyfile)
        for folder, _, _ in os.walk(copy):
            os.chmod(folder, 0o755)
        stamp.write_text(code_digest())
    os.chdir(copy)
    return copy


def link(name: str, target: Path) -> None:
    Path(name).parent.mkdir(exist_ok=True)
    if not os.path.lexists(name):
        os.symlink(target, name)


def digit_audio(arguments: argparse.Namespace) -> None:
    """Link the corpora in, and make data/am_8k: data/am pipes each file through sox, which is slow."""
    link("corpus/WAVE", arguments.speechocean / "WAVE")
    link("corpus/recordings", arguments.fsdd / "recordings")
    if not (folder := Path("data/am_8k")).joinpath("wav.scp").exists():
        folder.mkdir(exist_ok=True)
        shutil.copyfile("data/am/utt2spk", folder / "utt2spk")
        for utt, (samples, rate) in (audio := Audio("data/am")).items():
            wavfile.write(folder / f"{utt}.wav", rate, samples.astype("int16"))
        write_rows(folder / "wav.scp", ((utt, folder / f"{utt}.wav") for utt in audio))


def subset(source: str, out: Path | str, **wanted: Container[str]) -> str:
    """The data dir of some ``speakers``, ``words`` (the first of a transcript) or ``utts``."""
    speakers, text = (read_table(f"{source}/{name}") for name in ("utt2spk", "text"))
    facts = {utt: {"utts": utt, "speakers": speakers[utt][0], "words": text[utt][0]} for utt in speakers}
    kept = {utt for utt in speakers if all(facts[utt][name] in values for name, values in wanted.items())}
    Path(out).mkdir(parents=True, exist_ok=True)
    for name in ("text", "utt2spk", "wav.scp", "feats.scp"):
        if (table := Path(source, name)).exists():
            rows = read_table(table).items()
            write_rows(Path(out, name), ([utt, *row] for utt, row in rows if utt in kept))
    if (table := Path(source, "cmvn.scp")).exists():
        shutil.copyfile(table, Path(out, "cmvn.scp"))
    return str(out)


def test_digits(spare: bool) -> str:
    """The test set; or, for choosing designs, the utterances that are neither in it nor adapted on."""
    if not spare:
        return "data/test"
    dev, *used = (read_table(f"data/{name}/utt2spk").keys() for name in ("dev", "test", "adapt100"))
    return subset("data/dev", "data/spare", utts=dev - used[0] - used[1])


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


def marked(score: Any) -> str:
    """A WER, with an arrow if it differs from the first system's with p < 0.05."""
    against = score.comparison
    return f"{score.wer:.1f}" + ("" if against.p_value >= 0.05 else " ↓" if against.difference < 0 else " ↑")


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, ready for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row), "|")
    print(flush=True)
