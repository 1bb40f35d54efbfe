"""A stored verifier. docs/verifier.md describes the files."""

import gzip
import math
from collections.abc import Callable, Mapping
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
from kaldi_ec.verify.calibration import PAPER_SCORES, Calibration, known_weights
from kaldi_ec.verify.features import DIMENSIONS, MIN_RATE, PatternFrontEnd
from kaldi_ec.verify.subspace import Subspaces
from kaldi_ec.verify.verifier import KnownSpeaker, Tuned, Verifier

FORMAT_VERSION = 1
VERIFIER_FILES = ("verifier.yaml", "subspaces.txt", "held_out.txt", "speakers")
_UNIT = 1000  # eigenvectors are stored in thousandths
_RETRAIN = "Undo the edit, or run train-verifier again"


def _numbers(values: np.ndarray) -> Any:
    return np.vectorize(lambda value: float(f"{value:.6g}"))(values).tolist()


def _table(phones: list[str], sets: Mapping[str, tuple[Subspaces, Subspaces | None]]) -> str:
    """Rows of 'set phone eigenvalue components'. A phone is left out where it equals its base."""
    lines = []
    for name, (subspaces, base) in sets.items():
        for index, phone in enumerate(phones):
            if base is None or not np.array_equal(subspaces.vectors[index], base.vectors[index]):
                rows = np.rint(subspaces.vectors[index] * _UNIT).astype(int).tolist()
                for value, row in zip(subspaces.values[index], rows):
                    lines.append(f"{name} {phone} {value:.4g} {' '.join(map(str, row))}\n")
    return "".join(lines)


def write_verifier(out: Path, verifier: Verifier) -> None:
    front_end, general, shared = verifier.front_end, verifier.general, verifier.tuned
    sets = {"general": (general, None), "right": (shared.right, general), "wrong": (shared.wrong, general)}
    (out / "subspaces.txt").write_text(_table(verifier.phones, sets), encoding="utf-8")
    speakers = {}
    for number, (name, speaker) in enumerate(verifier.speakers.items(), 1):
        table = _table(verifier.phones, dict(zip(Tuned._fields, zip(speaker.tuned(), shared))))
        (out / "speakers").mkdir(exist_ok=True)
        (out / "speakers" / f"{number}.txt.gz").write_bytes(gzip.compress(table.encode(), 1, mtime=0))
        speakers[name] = {"number": number, "moments": _numbers(speaker.moments)}
    calibrations = verifier.calibrations
    write_rows(
        out / "held_out.txt",
        (
            (name, level, *(f"{value:.6g}" for value in values))
            for name, calibration in calibrations.items()
            for level, values in calibration.wrong.items()
        ),
    )
    content = {
        "format_version": FORMAT_VERSION,
        "sample_rate": front_end.rate,
        "features": front_end.kind,
        "context": front_end.context,
        "score": verifier.score,
        "eigenvectors": general.values.shape[1],
        "nbest": verifier.nbest,
        "lm_weight": verifier.lm_weight,
        "max_similarity": _numbers(np.array(verifier.max_similarity)),
        "moments": None if front_end.prior is None else _numbers(front_end.prior),
        "log_durations": dict(zip(verifier.phones, _numbers(verifier.durations))),
        "calibrations": {
            name: {
                part: {key: float(f"{weight:.6g}") for key, weight in getattr(calibration, part).items()}
                for part in ("reranking", "confidence", "word_offsets")
            }
            for name, calibration in calibrations.items()
        },
        "speakers": speakers,
    }
    write_yaml(out / "verifier.yaml", content)


def _read_table(
    path: Path, phones: list[str], sets: dict[str, Subspaces], whole: str = ""
) -> dict[str, Subspaces]:
    """``sets`` with the table's rows put in. The set ``whole`` must have rows for every phone."""
    found = {name: Subspaces(base.values.copy(), base.vectors.copy()) for name, base in sets.items()}
    _, count, size = next(iter(sets.values())).vectors.shape
    index = {phone: number for number, phone in enumerate(phones)}
    filled = dict.fromkeys(((whole, phone) for phone in phones if whole), 0)
    for line, fields in read_rows(require_file(path, _RETRAIN)):
        try:
            name, phone, value = fields[0], fields[1], parse_number(fields[2], path, line)
            vector = np.array(fields[3:], np.float32) / _UNIT
            if len(vector) != size or not 0 <= value <= 1.001 or not (np.abs(vector) <= 1).all():
                raise ValueError
            at = (index[phone], filled.get((name, phone), 0))
            found[name].values[at], found[name].vectors[at] = value, vector
        except (ValueError, LookupError):
            problem = f"expected a set, a phone, an eigenvalue and {size} components, {count} times a phone"
            raise bad_file(path, problem, _RETRAIN, line) from None
        filled[name, phone] = at[1] + 1
    for (name, phone), rows in filled.items():
        if rows != count:
            raise bad_file(path, f"'{name} {phone}' has {rows} of {count} eigenvectors", _RETRAIN)
    return found


class _Fields:
    """A mapping of ``verifier.yaml``, whose values are checked as they are taken."""

    def __init__(self, path: Path, content: dict[Any, Any]) -> None:
        self.path, self.content = path, content

    def take(self, name: Any, is_sound: Callable[[Any], Any]) -> Any:
        try:
            if is_sound(value := self.content[name]):
                return value
        except (KeyError, TypeError, ValueError):
            pass
        raise bad_file(self.path, f"'{name}' is missing or has an impossible value", _RETRAIN)

    def integer(self, name: str, low: int, high: int) -> int:
        return int(self.take(name, lambda value: isinstance(value, int) and low <= value <= high))

    def number(self, name: Any, low: float = -1e6) -> float:
        return float(self.take(name, lambda value: low <= float(value) <= 1e6))

    def array(self, name: Any, shape: tuple[int, ...], is_sound: Callable[[np.ndarray], Any]) -> np.ndarray:
        def check(value: Any) -> Any:
            array = np.array(value, float)
            return array.shape == shape and (np.abs(array) < 1e15).all() and is_sound(array)

        return np.array(self.take(name, check), float)

    def section(self, name: Any) -> "_Fields":
        return _Fields(self.path, self.take(name, lambda value: isinstance(value, dict)))

    def weights(self, name: str, known: Any = None) -> dict[str, float]:
        section = self.section(name)
        for key in section.content:
            if known is not None and key not in known:
                raise bad_file(self.path, f"'{name}' has a weight for the unknown '{key}'", _RETRAIN)
        return {str(key): section.number(key) for key in section.content}


def _read_calibrations(top: _Fields, score: str, names: list[str]) -> dict[str, Calibration]:
    path = require_file(top.path.with_name("held_out.txt"), _RETRAIN)
    wrong: dict[str, dict[str, np.ndarray]] = {name: {} for name in names}
    for line, (name, *fields) in read_rows(path):
        if name not in wrong or fields[:1] not in (["words"], ["utterances"]):
            raise bad_file(
                path, "expected a calibration, 'words' or 'utterances', and numbers", _RETRAIN, line
            )
        wrong[name][fields[0]] = np.array([parse_number(field, path, line) for field in fields[1:]])
    reranking, confidence = known_weights(score)
    calibrations = {}
    for name in names:
        part = top.section("calibrations").section(name)
        weights = part.weights("reranking", reranking), part.weights("confidence", confidence)
        calibrations[name] = Calibration(*weights, part.weights("word_offsets"), wrong[name])
    return calibrations


def read_verifier(path: PathLike) -> Verifier:
    folder = require_dir(path, "the output of train-verifier")
    source = require_file(folder / "verifier.yaml", "Give the output of train-verifier")
    top = _Fields(source, read_yaml(source))
    if (version := top.take("format_version", lambda v: isinstance(v, int) and v > 0)) > FORMAT_VERSION:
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
    sets = _read_table(
        folder / "subspaces.txt", phones, dict.fromkeys(("general", *Tuned._fields), blank), "general"
    )
    general = sets.pop("general")
    for subspaces in sets.values():
        absent = np.isnan(subspaces.values)
        subspaces.values[absent], subspaces.vectors[absent] = general.values[absent], general.vectors[absent]

    def speaker(entry: _Fields) -> KnownSpeaker:
        own = folder / "speakers" / f"{entry.integer('number', 1, 10**9)}.txt.gz"
        moments = entry.array("moments", shape, lambda m: (m[0] >= 0).all())
        return KnownSpeaker(moments, lambda: Tuned(**_read_table(own, phones, sets)))

    listed = top.section("speakers")
    speakers = {str(name): speaker(listed.section(name)) for name in listed.content}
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
        _read_calibrations(top, score, ["new_speakers", "known_speakers"][: 1 + bool(speakers)]),
        speakers,
    )
