"""One system's word error rates, and comparisons between systems."""

from collections.abc import Sequence
from dataclasses import dataclass

from kaldi_ec.scoring.confidence import ConfidenceScores
from kaldi_ec.scoring.significance import Comparison, compare
from kaldi_ec.scoring.wer import Errors

Text = dict[str, list[str]]


@dataclass(frozen=True)
class Score:
    """One system's result. ``str()`` gives what ``kaldi-ec score`` prints for it."""

    name: str
    total: Errors
    speakers: dict[str, Errors]
    utterances: dict[str, Errors]
    comparison: Comparison | None  # with the first system
    lm_weight: float | None  # if the words are the best paths of lattices
    _references: Text
    _hypotheses: Text
    _confidence: ConfidenceScores | None

    @property
    def wer(self) -> float:
        return self.total.wer

    def __str__(self) -> str:
        total = self.total
        lines = [f"{total} {self.name}" + (f" (LM weight {self.lm_weight:g})" if self.lm_weight else "")]
        wrong, sentences = total.wrong_sentences, total.sentences
        lines.append(f"%SER {100 * wrong / sentences:.2f} [ {wrong} / {sentences} ]")
        lines += [f"  {name} {errors}" for name, errors in self.speakers.items() if len(self.speakers) > 1]
        if self._confidence is not None:
            lines.append(str(self._confidence))
        if (c := self.comparison) is not None:
            lines.append(
                f"Against the first system: {c.difference:+.2f} WER, 95% bootstrap interval "
                f"[{c.low:+.2f}, {c.high:+.2f}], matched-pairs p = {c.p_value:.3g}"
            )
        return "\n".join(lines)


def compare_errors(baseline: dict[str, Errors], system: dict[str, Errors], utts: Sequence[str]) -> Comparison:
    totals = ([errors[utt].total for utt in utts] for errors in (baseline, system))
    return compare(next(totals), next(totals), [baseline[utt].words for utt in utts])


def results_table(scores: Sequence[Score]) -> str:
    lines = [f"{'%WER':>6} {'change':>7} {'95% interval':>17} {'p':>7}  system"]
    for each in scores:
        versus = ("",) * 3
        if (c := each.comparison) is not None:
            versus = (f"{c.difference:+.2f}", f"[{c.low:+.2f}, {c.high:+.2f}]", f"{c.p_value:.4f}")
        note = f" (LM weight {each.lm_weight:g})" if each.lm_weight else ""
        lines.append(f"{each.wer:6.2f} {versus[0]:>7} {versus[1]:>17} {versus[2]:>7}  {each.name}{note}")
    return "\n".join(lines)
