"""What each step of a profile added on held-out speech."""

from collections.abc import Sequence
from typing import NamedTuple

BEFORE = "before"
ACOUSTIC = "acoustic adaptation"
OPERATING_POINT = "LM weight and penalty"
FEATURE_WEIGHTS = "feature weights"
VARIANTS = "confusions in the graph"
CORRECTION = "lattice correction"
RERANKING = "reranking"
PHRASES = "with the phrases"
KEPT_FOR_POOL = "kept, as it helped the pool and this loss is within chance"


class StepResult(NamedTuple):
    name: str
    wer: float | None  # held out, with this step; None if it was not tried
    is_kept: bool
    note: str = ""


def results_table(results: Sequence[StepResult]) -> str:
    """A line for each step, and one with the WER to expect."""
    lines = [f"{'held-out speech':<25}{'%WER':>6}{'change':>8}"]
    last = None
    for name, wer, is_kept, note in results:
        figure = "" if wer is None else f"{wer:.1f}"
        change = "" if wer is None or last is None else f"{wer - last:+.1f}"
        remark = "; ".join(filter(None, ["" if is_kept else "left out", note]))
        lines.append(f"{name:<25}{figure:>6}{change:>8}  {remark}".rstrip())
        if is_kept:
            last = wer
    return "\n".join([*lines, f"{'to expect':<25}{'?' if last is None else f'{last:.1f}':>6}"])
