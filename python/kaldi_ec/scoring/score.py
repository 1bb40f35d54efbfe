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
        wrong = self.total.wrong_sentences
        sentences = self.total.sentences
        lines = [
            f"{self.total} {_title(self)}",
            f"%SER {100 * wrong / sentences:.2f} [ {wrong} / {sentences} ]",
        ]
        if len(self.speakers) > 1:
            lines += [f"  {name} {errors}" for name, errors in self.speakers.items()]
        if self._confidence is not None:
            lines.append(str(self._confidence))
        versus = self.comparison
        if versus is not None:
            lines.append(
                f"Against the first system: {versus.difference:+.2f} WER, 95% bootstrap interval "
                f"[{versus.low:+.2f}, {versus.high:+.2f}], matched-pairs p = {versus.p_value:.3g}"
            )
        return "\n".join(lines)


def _title(score: Score) -> str:
    return f"{score.name} (LM weight {score.lm_weight:g})" if score.lm_weight else score.name


def compare_errors(baseline: dict[str, Errors], system: dict[str, Errors], utts: Sequence[str]) -> Comparison:
    """Compares two systems on ``utts``, given each one's errors by utterance."""
    return compare(
        [baseline[utt].total for utt in utts],
        [system[utt].total for utt in utts],
        [baseline[utt].words for utt in utts],
    )


def results_table(scores: Sequence[Score]) -> str:
    lines = [f"{'%WER':>6} {'change':>7} {'95% interval':>17} {'p':>7}  system"]
    for score in scores:
        change = interval = p_value = ""
        if score.comparison is not None:
            change = f"{score.comparison.difference:+.2f}"
            interval = f"[{score.comparison.low:+.2f}, {score.comparison.high:+.2f}]"
            p_value = f"{score.comparison.p_value:.4f}"
        lines.append(f"{score.wer:6.2f} {change:>7} {interval:>17} {p_value:>7}  {_title(score)}")
    return "\n".join(lines)
