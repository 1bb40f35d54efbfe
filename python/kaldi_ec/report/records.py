"""Plots of what ``tune``, ``tune-am`` and ``weight-features`` left in their output dirs."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.formats.text import parse_number, read_text, read_yaml, require_dir, require_file
from kaldi_ec.report.charts import Chart, Line, line_chart
from kaldi_ec.report.notes import FeatureWeights, entry, held_out_rates

TUNING = "tuning.tsv"
_AGAIN = "Run the stage that wrote it again"
_VERSION = 1
_MAX_UNITS = 150
_LARGEST = 1e12


def _read_tsv(path: Path, header: Sequence[str]) -> list[tuple[int, list[str]]]:
    """The numbered rows of a table whose header starts so."""
    lines = enumerate(nfc(read_text(path)).split("\n"), 1)
    rows = [(number, line.strip().split("\t")) for number, line in lines if line.strip()]
    if len(rows) < 2 or rows[0][1][: len(header)] != list(header):
        raise bad_file(path, f"is not a table that starts with the columns {', '.join(header)}", _AGAIN, 1)
    for number, fields in rows:
        if len(fields) != len(rows[0][1]):
            raise bad_file(path, f"found {len(fields)} columns, not {len(rows[0][1])}", _AGAIN, number)
    return rows[1:]


def _numbers(path: Path, line: int, fields: Sequence[str]) -> list[float]:
    values = [parse_number(field, path, line) for field in fields]
    if any(abs(value) > _LARGEST for value in values):
        raise bad_file(path, "holds a number that is too large to be right", _AGAIN, line)
    return values


def _summary(path: Path, version_key: str = "format_version") -> dict[str, Any]:
    content = read_yaml(path) if path.exists() else {}
    version = content.get(version_key, _VERSION)
    if version != _VERSION:
        problem = f"has format version {version}, and this release reads version {_VERSION}"
        raise bad_file(path, problem, "Upgrade kaldi-ec")
    return content


def _convergence(title: str, note: str, measure: str, rows: list[list[float]]) -> Chart:
    generation, best, mean = np.array(sorted(rows)).T[:3]
    lines = [Line("best", generation, best), Line("mean", generation, mean)]
    return line_chart(title, note, "generation", measure, lines)


def _outcome(accepted: object) -> str:
    return "The result was kept." if accepted else "The result was refused, so nothing was changed."


def tuning_charts(directory: PathLike, name: str) -> list[tuple[str | None, Chart]]:
    """A chart for each search, with its speaker; None for one that concerns everybody."""
    directory = require_dir(directory, "an output of kaldi-ec tune or tune-am")
    title = f"Tuning: {name}"
    if (directory / "tune_am.yaml").exists():
        summary = _summary(directory / "tune_am.yaml")
        path = directory / "tune_am_convergence.tsv"
        note = f"{held_out_rates(summary)} {_outcome(summary.get('accepted'))}"
        if not path.exists():  # a refused search leaves no curve
            return [(None, Chart(title, note, "", "", [], [], []))]
        rows = [_numbers(path, *row) for row in _read_tsv(path, ("generation", "best", "mean"))]
        return [(None, _convergence(title, note, "log-likelihood gain a frame", rows))]
    path = require_file(directory / TUNING, "Give --tuning an output of kaldi-ec tune or tune-am")
    searches: dict[str, list[list[float]]] = {}
    for line, fields in _read_tsv(path, ("speaker", "generation", "best", "mean")):
        searches.setdefault(fields[0], []).append(_numbers(path, line, fields[1:]))
    summary = _summary(directory / "model.yaml", "version")
    charts = []
    for speaker, rows in searches.items():
        note = ""
        if found := entry(summary, "held_out", "tuning", speaker):
            before, after, accepted = (entry(found, k) for k in ("errors_before", "errors_after", "accepted"))
            note = f"On utterances kept from the search, word errors went from {before} to {after}. "
            note += _outcome(accepted)
        shared = speaker == "weights" and entry(summary, "speakers", speaker) is None
        charts.append((None if shared else speaker, _convergence(title, note, "word accuracy, %", rows)))
    return charts


def _strength_chart(path: Path) -> Chart:
    """Held-out WER against the strength of regularisation, for each set of initial weights."""
    points = []
    for number, (start, given, *rest) in _read_tsv(path, ("start", "strength", "wer", "chosen")):
        # "inf" stands for the initial weights, with nothing learned.
        strength = math.inf if given == "inf" else _numbers(path, number, [given])[0]
        wer, chosen = _numbers(path, number, rest[:2])
        points.append((start, strength, wer, chosen))
    strengths = sorted({point[1] for point in points}, reverse=True)
    series: dict[str, list[tuple[int, float]]] = {}
    for start, strength, wer, _ in points:
        series.setdefault(f"from {start} weights", []).append((strengths.index(strength), wer))
    series["chosen"] = [(strengths.index(strength), wer) for _, strength, wer, chosen in points if chosen]
    return line_chart(
        "Choosing the weights",
        "Further right, the weights follow the recordings more freely.",
        "pull towards the starting weights",
        "held-out word errors, %",
        [Line(name, *zip(*sorted(line))) for name, line in series.items() if line],
        ["fixed" if strength == math.inf else f"{strength:g}" for strength in strengths],
    )


def feature_weights(directory: PathLike) -> FeatureWeights:
    directory = require_dir(directory, "an output of kaldi-ec weight-features")
    path = require_file(directory / "feature_weights.tsv", "Give an output of kaldi-ec weight-features")
    summary = _summary(directory / "feature_weights.yaml")
    rows = _read_tsv(path, ("unit", "0"))
    weights = np.array([_numbers(path, line, fields[1:]) for line, fields in rows])
    features = np.arange(weights.shape[1])
    lines = [
        Line(name, features, measure(weights, axis=0))
        for name, measure in (("mean", np.mean), ("highest", np.max), ("lowest", np.min))
    ]
    charts = [line_chart("Weight of each feature", "Over all sounds.", "feature", "weight", lines)]
    curve = directory / "feature_weights_curve.tsv"
    if curve.exists():
        charts.append(_strength_chart(curve))
    note = held_out_rates(summary) or "These weights were not checked on held-out speech."
    unchanged = (weights == 1).all()
    if unchanged:
        note += " Every weight is 1, so the model is unchanged."
        del charts[0]
    shown = 0 if unchanged else _MAX_UNITS
    units = [fields[0] for _, fields in rows[:shown]]
    return FeatureWeights(units, weights[:shown].tolist(), len(rows) - len(units), note, charts)
