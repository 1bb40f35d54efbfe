"""How well a system's confidences tell right from wrong, and what ``verify`` rejected."""

from collections.abc import Mapping, Sequence

import numpy as np

from kaldi_ec.formats.ctm import CtmEntry
from kaldi_ec.report.charts import Chart, Line, line_chart
from kaldi_ec.scoring.confidence import detection, right_words, utterance_confidence
from kaldi_ec.scoring.score import Score


class Rejection:
    """DET curves of a system with confidences. ``rejected`` holds the utterances that it rejected."""

    def __init__(
        self, system: Score, name: str, ctm: Mapping[str, list[CtmEntry]], rejected: set[str] | None
    ) -> None:
        self._name = name
        self._references = system._references
        self._ctm = ctm
        self._rejected = rejected
        self._decoded = system._hypotheses.keys()
        self._oov_curve = system._confidence.vocabulary if system._confidence else None

    def chart(self, utts: Sequence[str]) -> Chart:
        """False rejections against false acceptances, with a mark where the thresholds were set."""
        is_whole_set = len(utts) == len(self._references)
        utts = [utt for utt in utts if utt in self._decoded]
        entries = [self._ctm.get(utt, []) for utt in utts]
        confidences = [[entry.confidence or 0.0 for entry in row] for row in entries]
        hyps = [[entry.token for entry in row] for row in entries]
        refs = [self._references[utt] for utt in utts]
        word_confidences = [value for row in confidences for value in row]
        word_is_right = [flag for ref, hyp in zip(refs, hyps) if hyp for flag in right_words(ref, hyp)]
        right = np.array([bool(hyp) and ref == hyp for ref, hyp in zip(refs, hyps)], bool)
        curves = {"words": detection(word_confidences, word_is_right)}
        if all(0 <= value <= 1 for value in word_confidences) and any(len(row) != 1 for row in refs + hyps):
            curves["utterances"] = detection([utterance_confidence(row) for row in confidences], right)
        if is_whole_set:
            curves["out of vocabulary"] = self._oov_curve
        lines = [Line(f"{kind} (AUC {c.auc:.2f})", c.far, c.frr) for kind, c in curves.items() if c]
        note = "" if lines else "A curve takes both right and wrong words. "
        if self._rejected is not None:
            rejected = np.array([utt in self._rejected for utt in utts], bool)
            caught = (rejected & ~right).sum()
            lost = (rejected & right).sum()
            note += f"Rejected: {caught} of {(~right).sum()} wrong utterances, "
            note += f"and {lost} of {right.sum()} right ones."
            if right.any() and not right.all():
                far = 100 - 100 * caught / (~right).sum()
                frr = 100 * lost / right.sum()
                lines.append(Line("utterances, as set", [far], [frr]))
        title = f"Rejection: {self._name}"
        if not lines:
            return Chart(title, note, "", "", [], [], [])
        return line_chart(title, note, "wrong but accepted, %", "right but rejected, %", lines)
