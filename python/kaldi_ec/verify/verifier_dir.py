"""A stored verifier. docs/formats.md describes the files."""

import gzip
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.text import (
    parse_number,
    read_rows,
    read_yaml,
    require_dir,
    require_file,
    write_rows,
    write_yaml,
)
from kaldi_ec.verify.calibration import LEVELS, PAPER_SCORES, Calibration, known_weights
from kaldi_ec.verify.commands import Command, Gate
from kaldi_ec.verify.features import DIMENSIONS, MIN_RATE, PatternFrontEnd
from kaldi_ec.verify.subspace import Subspaces
from kaldi_ec.verify.verifier import KnownSpeaker, Tuned, Verifier

FORMAT_VERSION = 2  # version 1 is the same without commands and impostors
VERIFIER_FILES = ("verifier.yaml", "subspaces.txt", "held_out.txt", "speakers")
_UNIT = 1000  # eigenvectors are stored in thousandths
_RETRAIN = "Undo the edit, or run train-verifier again"


def _rounded(values: np.ndarray) -> Any:
    """Nested lists of the values at six significant digits, for YAML."""
    return np.vectorize(lambda value: float(f"{value:.6g}"))(values).tolist()


def _format_subspaces(phones: list[str], sets: Mapping[str, tuple[Subspaces, Subspaces | None]]) -> str:
    """Rows of 'set phone eigenvalue components'.

    ``sets`` maps a name to its subspaces and to those they were adapted from. Unchanged phones are left out.
    """
    lines = []
    for name, (subspaces, base) in sets.items():
        for index, phone in enumerate(phones):
            if base is None or not np.array_equal(subspaces.vectors[index], base.vectors[index]):
                rows = np.rint(subspaces.vectors[index] * _UNIT).astype(int).tolist()
                for value, row in zip(subspaces.values[index], rows):
                    lines.append(f"{name} {phone} {value:.4g} {' '.join(map(str, row))}\n")
    return "".join(lines)


def _write_commands(path: Path, commands: Mapping[Command, Sequence[np.ndarray]]) -> None:
    """A row for each recording: its number of words, the words, and its template in thousandths."""
    rows = (
        [len(command), *command, *np.rint(each.ravel() * _UNIT).astype(int).tolist()]
        for command, templates in commands.items()
        for each in templates
    )
    path.write_bytes(
        gzip.compress("".join(" ".join(map(str, row)) + "\n" for row in rows).encode(), 1, mtime=0)
    )


def _read_commands(path: Path, width: int) -> dict[Command, list[np.ndarray]]:
    commands: dict[Command, list[np.ndarray]] = {}
    for line, (count, *fields) in read_rows(require_file(path, _RETRAIN)):
        try:
            rows = np.array(fields[int(count) :], np.float32).reshape(-1, width) / _UNIT
            if int(count) < 1 or not len(rows) or not (np.abs(rows) < 1e6).all():
                raise ValueError
        except ValueError:
            problem = f"expected a number of words, the words, and frames of {width} numbers"
            raise bad_file(path, problem, _RETRAIN, line) from None
        commands.setdefault(tuple(fields[: int(count)]), []).append(rows)
    return commands


def _write_held_out(path: Path, verifier: Verifier) -> None:
    rows = []
    for name, calibration in verifier.calibrations.items():
        rows += [(name, level, values) for level, values in calibration.wrong.items()]
    for name, calibration in verifier.calibrations.items():
        for level, impostors in calibration.impostors.items():
            rows += [(name, f"impostor_{level}", values) for values in impostors]
    if verifier.gate:
        rows.append(("commands", "own", verifier.gate.own))
        rows += [("commands", "other", values) for values in verifier.gate.others]
    write_rows(path, ((*keys, *(f"{value:.6g}" for value in values)) for *keys, values in rows))


def write_verifier(out: Path, verifier: Verifier) -> None:
    front_end = verifier.front_end
    general = verifier.general
    shared = verifier.tuned
    sets = {"general": (general, None), "right": (shared.right, general), "wrong": (shared.wrong, general)}
    (out / "subspaces.txt").write_text(_format_subspaces(verifier.phones, sets), encoding="utf-8")
    speakers = {}
    for number, (name, speaker) in enumerate(verifier.speakers.items(), 1):
        right, wrong = speaker.tuned()
        table = _format_subspaces(
            verifier.phones, {"right": (right, shared.right), "wrong": (wrong, shared.wrong)}
        )
        (out / "speakers").mkdir(exist_ok=True)
        (out / "speakers" / f"{number}.txt.gz").write_bytes(gzip.compress(table.encode(), 1, mtime=0))
        speakers[name] = {"number": number, "moments": _rounded(speaker.moments)}
        if speaker.commands:
            speakers[name]["commands"] = True
            _write_commands(out / "speakers" / f"{number}.commands.gz", speaker.commands())
    _write_held_out(out / "held_out.txt", verifier)
    content = {
        "format_version": FORMAT_VERSION,
        "sample_rate": front_end.rate,
        "features": front_end.kind,
        "context": front_end.context,
        "score": verifier.score,
        "eigenvectors": general.values.shape[1],
        "nbest": verifier.nbest,
        "lm_weight": verifier.lm_weight,
        "max_similarity": _rounded(np.array(verifier.max_similarity)),
        "moments": None if front_end.prior is None else _rounded(front_end.prior),
        "log_durations": dict(zip(verifier.phones, _rounded(verifier.durations))),
        "calibrations": {
            name: {
                part: {key: float(f"{weight:.6g}") for key, weight in getattr(calibration, part).items()}
                for part in ("reranking", "confidence", "word_offsets")
            }
            | {"wrong_prompts": calibration.wrong_prompts}
            for name, calibration in verifier.calibrations.items()
        },
        "speakers": speakers,
    }
    if verifier.gate:
        content["command_margin"] = verifier.gate.margin
    write_yaml(out / "verifier.yaml", content)


def _read_subspaces(
    path: Path, phones: list[str], sets: dict[str, Subspaces], required: str = ""
) -> dict[str, Subspaces]:
    """Copies of ``sets`` with the file's rows put in. The set ``required`` must have rows for every phone."""
    filled_in = {name: Subspaces(base.values.copy(), base.vectors.copy()) for name, base in sets.items()}
    _, count, size = next(iter(sets.values())).vectors.shape
    index = {phone: number for number, phone in enumerate(phones)}
    num_rows = dict.fromkeys(((required, phone) for phone in phones if required), 0)
    for line, fields in read_rows(require_file(path, _RETRAIN)):
        try:
            name = fields[0]
            phone = fields[1]
            value = parse_number(fields[2], path, line)
            vector = np.array(fields[3:], np.float32) / _UNIT
            if len(vector) != size or not 0 <= value <= 1.001 or not (np.abs(vector) <= 1).all():
                raise ValueError
            at = (index[phone], num_rows.get((name, phone), 0))
            filled_in[name].values[at] = value
            filled_in[name].vectors[at] = vector
        except (ValueError, LookupError):
            problem = f"expected a set, a phone, an eigenvalue and {size} components, {count} times a phone"
            raise bad_file(path, problem, _RETRAIN, line) from None
        num_rows[name, phone] = at[1] + 1
    for (name, phone), rows in num_rows.items():
        if rows != count:
            raise bad_file(path, f"'{name} {phone}' has {rows} of {count} eigenvectors", _RETRAIN)
    return filled_in


class _Fields:
    """A mapping of ``verifier.yaml``, whose values are checked as they are taken."""

    def __init__(self, path: Path, content: dict[Any, Any]) -> None:
        self.path = path
        self.content = content

    def take(self, name: Any, is_valid: Callable[[Any], Any]) -> Any:
        try:
            value = self.content[name]
            if is_valid(value):
                return value
        except (KeyError, TypeError, ValueError):
            pass
        raise bad_file(self.path, f"'{name}' is missing or has an impossible value", _RETRAIN)

    def integer(self, name: str, low: int, high: int) -> int:
        return int(self.take(name, lambda value: isinstance(value, int) and low <= value <= high))

    def number(self, name: Any, low: float = -1e6) -> float:
        return float(self.take(name, lambda value: low <= float(value) <= 1e6))

    def array(self, name: Any, shape: tuple[int, ...], is_valid: Callable[[np.ndarray], Any]) -> np.ndarray:
        def check(value: Any) -> Any:
            array = np.array(value, float)
            return array.shape == shape and (np.abs(array) < 1e15).all() and is_valid(array)

        return np.array(self.take(name, check), float)

    def section(self, name: Any) -> "_Fields":
        return _Fields(self.path, self.take(name, lambda value: isinstance(value, dict)))

    def weights(self, name: str, known: Any = None) -> dict[str, float]:
        section = self.section(name)
        for key in section.content:
            if known is not None and key not in known:
                raise bad_file(self.path, f"'{name}' has a weight for the unknown '{key}'", _RETRAIN)
        return {str(key): section.number(key) for key in section.content}


_HeldOut = dict[tuple[str, str], list[np.ndarray]]  # the rows of held_out.txt, by their first two fields


def _read_held_out(path: Path, names: list[str]) -> _HeldOut:
    kinds = [*LEVELS, *(f"impostor_{level}" for level in LEVELS)]
    found: _HeldOut = {
        key: [] for key in [*itertools.product(names, kinds), ("commands", "own"), ("commands", "other")]
    }
    for line, (name, *fields) in read_rows(require_file(path, _RETRAIN)):
        kind = "".join(fields[:1])
        values = np.array([parse_number(field, path, line) for field in fields[1:]])
        is_complete = len(values) or kind in (*LEVELS, "own")
        if (name, kind) not in found or not is_complete or (name == "commands" and (values <= 0).any()):
            raise bad_file(
                path, "expected a calibration, a kind such as 'words', and numbers", _RETRAIN, line
            )
        found[name, kind].append(values)
    return found


def _read_calibrations(
    top: _Fields, score: str, names: list[str], held_out: _HeldOut
) -> dict[str, Calibration]:
    reranking, confidence = known_weights(score)
    calibrations = {}
    for name in names:
        part = top.section("calibrations").section(name)
        calibrations[name] = Calibration(
            part.weights("reranking", reranking),
            part.weights("confidence", confidence),
            part.weights("word_offsets"),
            {level: np.concatenate(rows) for level in LEVELS if (rows := held_out[name, level])},
            {level: held_out[name, f"impostor_{level}"] for level in LEVELS},
            None if part.content.get("wrong_prompts") is None else part.integer("wrong_prompts", 0, 10**9),
        )
    return calibrations


def verifier_phones(path: Path) -> list[str]:
    return [str(phone) for phone in read_yaml(path / "verifier.yaml").get("log_durations") or ()]


def read_verifier(path: PathLike) -> Verifier:
    folder = require_dir(path, "the output of train-verifier")
    source = require_file(folder / "verifier.yaml", "Give the output of train-verifier")
    top = _Fields(source, read_yaml(source))
    version = top.take("format_version", lambda v: isinstance(v, int) and v > 0)
    if version > FORMAT_VERSION:
        problem = f"has format version {version}, and this kaldi-ec reads up to {FORMAT_VERSION}"
        raise bad_file(source, problem, "Upgrade kaldi-ec, or train the verifier again")
    kind = top.take("features", lambda value: value in DIMENSIONS)
    score = top.take("score", lambda value: value in ("full", *PAPER_SCORES))
    shape = (3, DIMENSIONS[kind])
    prior = top.array("moments", shape, lambda m: (m[0] == 1).all()) if score == "full" else None
    front_end = PatternFrontEnd(
        kind, top.integer("sample_rate", MIN_RATE, 10**6), top.integer("context", 0, 100), prior
    )
    table = _Fields(source, top.take("log_durations", lambda value: isinstance(value, dict) and value))
    phones = [str(phone) for phone in table.content]
    durations = np.array([table.array(phone, (2,), lambda d: d[1] >= 0.01) for phone in table.content])
    size = (len(phones), top.integer("eigenvectors", 1, 100), front_end.pattern_size)
    blank = Subspaces(np.full(size[:2], math.nan), np.zeros(size, np.float32))
    sets = _read_subspaces(
        folder / "subspaces.txt", phones, dict.fromkeys(("general", *Tuned._fields), blank), "general"
    )
    general = sets.pop("general")
    for subspaces in sets.values():
        absent = np.isnan(subspaces.values)
        subspaces.values[absent] = general.values[absent]
        subspaces.vectors[absent] = general.vectors[absent]

    def speaker(entry: _Fields) -> KnownSpeaker:
        subspaces_path = folder / "speakers" / f"{entry.integer('number', 1, 10**9)}.txt.gz"
        moments = entry.array("moments", shape, lambda m: (m[0] >= 0).all())
        commands = partial(
            _read_commands,
            subspaces_path.with_name(subspaces_path.name.replace("txt", "commands")),
            shape[1] + 1,
        )
        has_commands = entry.content.get("commands") is True
        return KnownSpeaker(
            moments,
            lambda: Tuned(**_read_subspaces(subspaces_path, phones, sets)),
            commands if has_commands else None,
        )

    listed = top.section("speakers")
    speakers = {str(name): speaker(listed.section(name)) for name in listed.content}
    names = ["new_speakers"]
    if speakers or "known_speakers" in top.section("calibrations").content:
        names.append("known_speakers")
    held_out = _read_held_out(folder / "held_out.txt", names)
    calibrations = _read_calibrations(top, score, names, held_out)
    gate = None
    has_recordings = any(each.commands for each in speakers.values())
    if has_recordings or any("likeness" in each.confidence for each in calibrations.values()):
        if len(held_out["commands", "own"]) != 1 or not held_out["commands", "other"]:
            raise bad_file(folder / "held_out.txt", "lacks the distances of the commands", _RETRAIN)
        gate = Gate(
            held_out["commands", "own"][0], held_out["commands", "other"], top.number("command_margin", 0)
        )
    return Verifier(
        front_end,
        score,
        top.integer("nbest", 1, 10**4),
        top.number("lm_weight", 1e-3),
        phones,
        durations,
        top.number("max_similarity"),
        general,
        Tuned(**sets),
        calibrations,
        speakers,
        gate,
    )
