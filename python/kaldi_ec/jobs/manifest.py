"""The hidden file in each output dir that says which command wrote it, and which of its entries.

It has a heading such as ``# version 2, written by transcribe``, a line such as ``# model tri3`` for each
model among the inputs, and then a name on each line. Version 1 has only the names.
"""

import fnmatch
import os
import re
from collections.abc import Iterable
from pathlib import Path

from kaldi_ec.errors import PathLike, bad_file

MANIFEST = ".kaldi-ec"
_VERSION = 2
_HEADING = re.compile(r"# version [0-9]+, written by (\S+)")
_MODEL = "# model "
_MODEL_FILES = ("final.mdl", "am/final.mdl", "model.yaml", "verifier.yaml")
# What Kaldi's scripts derive from an output: wrong once that output is replaced.
_DERIVED = ("wer_*", "cer_*", "scoring", "scoring_*", "score_[0-9]*", "tmp")
# The hidden directories that a run keeps beside its output.
_WORKING_DIRS = (".*.partial.*", ".*.replaced", ".*.resume", ".job.*")
# The recipe scripts put Kaldi's own work in place by these stages, where they would otherwise run ours.
_STANDS_IN_FOR = {"place_graph": "make_graph", "merge_decodes": "recognize"}


def _is_model(path: Path) -> bool:
    """A model of any kind, a zip, or the folder around a downloaded model."""
    if not path.is_dir():
        return path.suffix.lower() in (".zip", ".mdl", ".alimdl")
    inner = (each.parents[1] for each in path.glob("*/am/final.mdl"))
    return any((path / name).exists() for name in _MODEL_FILES) or not all(map(is_output, inner))


def write_manifest(directory: Path, stage: str, names: Iterable[str], inputs: Iterable[PathLike]) -> None:
    models = dict.fromkeys(Path(os.path.abspath(each)).name for each in inputs if _is_model(Path(each)))
    lines = [f"# version {_VERSION}, written by {stage}", *(_MODEL + name for name in models), *sorted(names)]
    (directory / MANIFEST).write_text("".join(f"{line}\n" for line in lines), "utf-8", "surrogateescape")


def _lines(directory: Path) -> list[str]:
    path = directory / MANIFEST
    return path.read_text("utf-8", "surrogateescape").splitlines() if os.path.isfile(path) else []


def written_entries(directory: Path) -> set[str]:
    """The entries of a directory that kaldi-ec wrote. Empty unless it is an output dir."""
    return {line for line in _lines(directory) if not line.startswith("# ")}


def recorded_models(directory: Path, entry: str | None = None) -> list[str]:
    """The names of the models that an output dir was made with; none if ``entry`` is no part of it."""
    lines = _lines(directory)
    models = [line.removeprefix(_MODEL) for line in lines if line.startswith(_MODEL)]
    return models if entry is None or entry in lines else []


def user_files(directory: Path) -> set[str]:
    """The entries of an output dir that kaldi-ec did not write, and must keep when it replaces the dir."""
    names = {entry.name for entry in directory.iterdir()} - {"log"}
    if MANIFEST not in names:
        return names
    others = names - written_entries(directory) - {MANIFEST}
    derived = {name for pattern in _DERIVED for name in fnmatch.filter(others, pattern)}
    return others - {name for name in derived if not is_output(directory / name)}


def is_output(path: Path) -> bool:
    """Whether kaldi-ec wrote this: an output dir, or one of the hidden ones that a run keeps beside it."""
    return any(fnmatch.fnmatch(path.name, each) for each in _WORKING_DIRS) or os.path.exists(path / MANIFEST)


def _writers(directory: Path) -> list[str]:
    """The stages that may have written an output dir, likeliest first. Empty if that is not known."""
    lines = _lines(directory)
    if lines and (heading := _HEADING.fullmatch(lines[0])):
        return [heading[1]]
    if (directory / "profile.yaml").exists():
        return ["personalize"]
    # Version 1 leaves the logs to tell. A stage's own has no job number.
    logs = [path for path in directory.glob("log/*.log") if lines and "." not in path.stem and path.exists()]
    return [path.stem for path in sorted(logs, key=lambda path: -path.stat().st_mtime)]


def was_written_by_release(directory: Path, stage: str) -> bool:
    """Whether that stage wrote it with a manifest of version 1."""
    lines = _lines(directory)
    return bool(lines) and not _HEADING.fullmatch(lines[0]) and stage in _writers(directory)


def check_same_command(path: PathLike, out: Path, stage: str) -> None:
    """Refuse to let ``stage`` replace another's output. ``path`` is what the user calls ``out``."""
    has_entries = any(os.path.lexists(out / name) for name in written_entries(out) - {"log"})
    if not has_entries and not (out / "profile.yaml").exists():
        return
    writers = [_STANDS_IN_FOR.get(each, each) for each in _writers(out)]
    if writers and _STANDS_IN_FOR.get(stage, stage) not in writers:
        what = "a profile" if writers[0] == "personalize" else f"the output of {writers[0].replace('_', '-')}"
        problem = f"holds {what}, which {stage.replace('_', '-')} does not replace"
        raise bad_file(path, problem, "Give another output path, or remove it first")
