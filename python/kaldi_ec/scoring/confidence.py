"""How good confidences are: NCE, AUC, and false rejections against false acceptances."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_ec.formats.ctm import CtmEntry
from kaldi_ec.scoring.wer import align_words

CLIP = 0.005  # Kaldi's CTMs round to 0.00 and 1.00, and one such mistake would make NCE infinite
SHOWN_FARS = (1.0, 5.0, 10.0, 20.0)


@dataclass(frozen=True)
class Detection:
    """Accepting what has a confidence of ``thresholds[i]`` or more gives ``frr[i]`` and ``far[i]``.

    Rates are in per cent. The curve runs from accepting nothing to accepting everything.
    """

    right: int
    wrong: int
    thresholds: np.ndarray
    frr: np.ndarray
    far: np.ndarray
    nce: float | None  # None if the confidences are not probabilities

    @property
    def auc(self) -> float:
        return float(np.diff(self.far) @ (100 - (self.frr[1:] + self.frr[:-1]) / 2)) / 1e4

    @property
    def eer(self) -> float:
        return float(np.interp(0, self.far - self.frr, self.far))

    def frr_at(self, far: float) -> float:
        """The fewest false rejections that any threshold gives within this false-accept rate."""
        return float(self.frr[self.far <= far + 1e-9].min())

    def __str__(self) -> str:
        nce = "" if self.nce is None else f"NCE {self.nce:.3f}, "
        rates = " / ".join(f"{self.frr_at(far):.1f}" for far in SHOWN_FARS)
        fars = " / ".join(f"{far:g}" for far in SHOWN_FARS)
        return f"{nce}AUC {self.auc:.3f}, %EER {self.eer:.2f}, %FRR {rates} at %FAR {fars}"


def detection(
    confidences: Sequence[float] | np.ndarray, right: Sequence[bool] | np.ndarray
) -> Detection | None:
    """None unless some items are right and some wrong."""
    values, is_right = np.asarray(confidences, float), np.asarray(right, bool)
    good, bad = np.sort(values[is_right]), np.sort(values[~is_right])
    if not len(good) or not len(bad):
        return None
    thresholds = np.append(np.inf, np.unique(values)[::-1])
    frr = 100 * np.searchsorted(good, thresholds) / len(good)
    far = 100 * (len(bad) - np.searchsorted(bad, thresholds)) / len(bad)
    nce = None
    if 0 <= values.min() <= values.max() <= 1:
        given = np.clip(np.where(is_right, values, 1 - values), CLIP, 1 - CLIP)
        base = np.where(is_right, len(good), len(bad)) / len(values)
        nce = float(1 - np.log(given).sum() / np.log(base).sum())
    return Detection(len(good), len(bad), thresholds, frr, far, nce)


def right_words(reference: Sequence[str], hypothesis: Sequence[str]) -> list[bool]:
    """For each word of the hypothesis, whether the alignment that counts errors has it right."""
    return [said == found for said, found in align_words(reference, hypothesis) if found is not None]


def utterance_confidence(words: Sequence[float] | np.ndarray) -> float:
    """The chance that all the words are right. With no words there is nothing to accept."""
    return float(np.prod(words)) if len(words) else 0.0


@dataclass(frozen=True)
class ConfidenceScores:
    """Each is None where it does not apply, or where everything is right or everything wrong."""

    words: Detection | None
    utterances: Detection | None  # wholly right against the others
    vocabulary: Detection | None  # isolated words: inside against outside the hypotheses' vocabulary

    @property
    def curves(self) -> dict[str, Detection]:
        """Those that apply, by a title."""
        named = {"words": self.words, "utterances": self.utterances, "out of vocabulary": self.vocabulary}
        return {name: curve for name, curve in named.items() if curve}

    def __str__(self) -> str:
        lines = [
            f"Confidence, {name}: {curve} [ {curve.right} to accept, {curve.wrong} to reject ]"
            for name, curve in self.curves.items()
        ]
        return "\n".join(lines) or "Confidence: not scored, since it takes both right and wrong words"


def score_confidences(
    references: dict[str, list[str]], ctm: Mapping[str, Sequence[CtmEntry]], decoded: Container[str]
) -> ConfidenceScores | None:
    """``decoded`` also holds the utterances in which no word was found."""
    if not (utts := [utt for utt in references if utt in decoded]):
        return None
    said = [references[utt] for utt in utts]
    found = [[entry.token for entry in ctm.get(utt, ())] for utt in utts]
    values = [[entry.confidence or 0.0 for entry in ctm.get(utt, ())] for utt in utts]
    right = [flag for pair in zip(said, found) for flag in right_words(*pair)]
    words = detection([value for row in values for value in row], right)
    isolated = all(len(row) <= 1 for row in said)
    if all(0 <= value <= 1 for row in values for value in row):
        whole = [utterance_confidence(row) for row in values]
    else:
        lowest = min(value for row in values for value in row)
        whole = [min(row, default=lowest - 1) for row in values]
    utterances = vocabulary = None
    if any(len(row) != 1 for row in found + said):  # otherwise it would repeat the words' curve
        utterances = detection(whole, [bool(b) and a == b for a, b in zip(said, found)])
    if isolated:
        known = {word for row in found for word in row}
        vocabulary = detection(whole, [bool(row) and row[0] in known for row in said])
    return ConfidenceScores(words, utterances, vocabulary)
