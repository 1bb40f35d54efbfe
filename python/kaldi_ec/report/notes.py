"""What training and tuning recorded, as the page shows it."""

from typing import Any, NamedTuple

from kaldi_ec.report.charts import Chart


class FeatureWeights(NamedTuple):
    units: list[str]
    weights: list[list[float]]
    left_out: int
    note: str
    charts: list[Chart]


def entry(content: Any, *keys: str) -> Any:
    """A value deep in notes that people may have edited; None if it is not there."""
    for key in keys:
        content = {str(k): v for k, v in content.items()}.get(key) if isinstance(content, dict) else None
    return content


def held_out_rates(summary: Any) -> str:
    before, after = entry(summary, "wer_before"), entry(summary, "wer_after")
    if not (isinstance(before, int | float) and isinstance(after, int | float)):
        return ""
    return f"On held-out speech, word errors went from {before:.1f}% to {after:.1f}%."
