"""Measures of confidence scores: normalised cross entropy (NCE), AUC, and the DET curve."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kaldi_ec.formats.ctm import CtmEntry
from kaldi_ec.scoring.wer import align_words

CLIP = 0.005  # Kaldi's CTMs round to 0.00 and 1.00, and one such mistake would make NCE infinite
SHOWN_FARS = (1.0, 5.0, 10.0, 20.0)


@dataclass(frozen=True)
class Detection:
    """A DET curve: the false-reject rate (FRR) against the false-accept rate (FAR), in per cent.

    Accepting the items with a confidence of at least ``thresholds[i]`` gives ``frr[i]`` and ``far[i]``. The
    curve runs from accepting nothing to accepting everything. ``right`` and ``wrong`` count the items.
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
        """The lowest FRR of any threshold whose FAR is at most ``far``."""
        return float(self.frr[self.far <= far + 1e-9].min())

    def __str__(self) -> str:
        nce = "" if self.nce is None else f"NCE {self.nce:.3f}, "
        rates = " / ".join(f"{self.frr_at(far):.1f}" for far in SHOWN_FARS)
        fars = " / ".join(f"{far:g}" for far in SHOWN_FARS)
        return f"{nce}AUC {self.auc:.3f}, %EER {self.eer:.2f}, %FRR {rates} at %FAR {fars}"


def detection(
    confidences: Sequence[float] | np.ndarray, right: Sequence[bool] | np.ndarray
) -> Detection | None:
    """The DET curve of items with these confidences. None unless some are ``right`` and some are not."""
    values = np.asarray(confidences, float)
    is_right = np.asarray(right, bool)
    good = np.sort(values[is_right])
    bad = np.sort(values[~is_right])
    if not len(good) or not len(bad):
        return None
    thresholds = np.append(np.inf, np.unique(values)[::-1])
    frr = 100 * np.searchsorted(good, thresholds) / len(good)
    far = 100 * (len(bad) - np.searchsorted(bad, thresholds)) / len(bad)
    nce = None
    if 0 <= values.min() <= values.max() <= 1:
        posterior = np.clip(np.where(is_right, values, 1 - values), CLIP, 1 - CLIP)
        prior = np.where(is_right, len(good), len(bad)) / len(values)
        nce = float(1 - np.log(posterior).sum() / np.log(prior).sum())
    return Detection(len(good), len(bad), thresholds, frr, far, nce)


def right_words(reference: Sequence[str], hypothesis: Sequence[str]) -> list[bool]:
    """For each word of the hypothesis, whether it matches the reference in the edit-distance alignment."""
    return [ref == hyp for ref, hyp in align_words(reference, hypothesis) if hyp is not None]


def utterance_confidence(words: Sequence[float] | np.ndarray) -> float:
    """The product of the word confidences; 0 if there are no words, since there is nothing to accept."""
    return float(np.prod(words)) if len(words) else 0.0


@dataclass(frozen=True)
class ConfidenceScores:
    """DET curves for three decisions. One is None if it does not apply, or all items are right or wrong."""

    words: Detection | None
    utterances: Detection | None  # wholly right against the others
    vocabulary: Detection | None  # isolated words: inside against outside the hypotheses' vocabulary

    @property
    def curves(self) -> dict[str, Detection]:
        """The curves that are not None, by title."""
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
    """Scores the confidences of a CTM. None if no utterance of ``references`` was decoded.

    ``decoded`` has the ids of all decoded utterances, since a CTM lacks those with no words.
    """
    utts = [utt for utt in references if utt in decoded]
    if not utts:
        return None
    refs = [references[utt] for utt in utts]
    hyps = [[entry.token for entry in ctm.get(utt, ())] for utt in utts]
    by_utterance = [[entry.confidence or 0.0 for entry in ctm.get(utt, ())] for utt in utts]
    word_confidences = [value for row in by_utterance for value in row]
    is_right = [flag for ref, hyp in zip(refs, hyps) for flag in right_words(ref, hyp)]
    if all(0 <= value <= 1 for value in word_confidences):
        utt_confidences = [utterance_confidence(row) for row in by_utterance]
    else:  # they are not probabilities, so an utterance gets its worst word's
        below_all = min(word_confidences) - 1
        utt_confidences = [min(row, default=below_all) for row in by_utterance]
    utterances = vocabulary = None
    if any(len(words) != 1 for words in hyps + refs):  # otherwise it would repeat the words' curve
        utterances = detection(utt_confidences, [bool(hyp) and ref == hyp for ref, hyp in zip(refs, hyps)])
    if all(len(ref) <= 1 for ref in refs):
        known = {word for hyp in hyps for word in hyp}
        vocabulary = detection(utt_confidences, [bool(ref) and ref[0] in known for ref in refs])
    return ConfidenceScores(detection(word_confidences, is_right), utterances, vocabulary)
