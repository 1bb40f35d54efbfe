"""How well a system's confidences tell right from wrong, and what ``verify`` rejected."""

from collections.abc import Mapping, Sequence

import numpy as np

from kaldi_ec.formats.ctm import CtmEntry
from kaldi_ec.report.charts import Chart, Line, line_chart
from kaldi_ec.scoring.confidence import detection, right_words, utterance_confidence
from kaldi_ec.scoring.score import Score


class Rejection:
    """For a system with confidences. ``rejected`` holds the utterances that it turned down, if it did."""

    def __init__(
        self, system: Score, name: str, ctm: Mapping[str, list[CtmEntry]], rejected: set[str] | None
    ) -> None:
        self._name, self._references, self._ctm, self._rejected = name, system._references, ctm, rejected
        self._decoded = system._hypotheses.keys()
        self._vocabulary = system._confidence.vocabulary if system._confidence else None

    def chart(self, utts: Sequence[str]) -> Chart:
        """False rejections against false acceptances, with a mark where the thresholds were set."""
        everything = len(utts) == len(self._references)
        utts = [utt for utt in utts if utt in self._decoded]
        entries = [self._ctm.get(utt, []) for utt in utts]
        values = [[entry.confidence or 0.0 for entry in row] for row in entries]
        found = [[entry.token for entry in row] for row in entries]
        said = [self._references[utt] for utt in utts]
        flat = [value for row in values for value in row]
        right = np.array([bool(b) and a == b for a, b in zip(said, found)], bool)
        flags = [flag for a, b in zip(said, found) if b for flag in right_words(a, b)]
        curves = {"words": detection(flat, flags)}
        if all(0 <= value <= 1 for value in flat) and any(len(row) != 1 for row in said + found):
            curves["utterances"] = detection([utterance_confidence(row) for row in values], right)
        if everything:
            curves["out of vocabulary"] = self._vocabulary
        lines = [Line(f"{kind} (AUC {c.auc:.2f})", c.far, c.frr) for kind, c in curves.items() if c]
        note = "" if lines else "A curve takes both right and wrong words. "
        if self._rejected is not None:
            rejected = np.array([utt in self._rejected for utt in utts], bool)
            caught, lost = (rejected & ~right).sum(), (rejected & right).sum()
            note += f"Rejected: {caught} of {(~right).sum()} wrong utterances, "
            note += f"and {lost} of {right.sum()} right ones."
            if right.any() and not right.all():
                lines.append(
                    Line(
                        "utterances, as set",
                        [100 - 100 * caught / (~right).sum()],
                        [100 * lost / right.sum()],
                    )
                )
        title = f"Rejection: {self._name}"
        if not lines:
            return Chart(title, note, "", "", [], [], [])
        return line_chart(title, note, "wrong but accepted, %", "right but rejected, %", lines)
