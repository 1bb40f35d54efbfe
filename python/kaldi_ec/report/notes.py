"""Reads values from the YAML summaries that training and tuning leave."""

from typing import Any, NamedTuple

from kaldi_ec.report.charts import Chart


class FeatureWeights(NamedTuple):
    """The page's section on an output of ``weight-features``."""

    units: list[str]
    weights: list[list[float]]  # units by features
    left_out: int  # units that are not shown
    note: str
    charts: list[Chart]


def entry(content: Any, *keys: str) -> Any:
    """``content[key][key]...``, or None if any level is missing: people may have edited the file."""
    for key in keys:
        content = {str(k): v for k, v in content.items()}.get(key) if isinstance(content, dict) else None
    return content


def held_out_rates(summary: Any) -> str:
    """A sentence on the held-out WER before and after; empty if the summary lacks them."""
    before = entry(summary, "wer_before")
    after = entry(summary, "wer_after")
    if not (isinstance(before, int | float) and isinstance(after, int | float)):
        return ""
    return f"On held-out speech, word errors went from {before:.1f}% to {after:.1f}%."
