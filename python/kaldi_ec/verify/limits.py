"""The thresholds that keep to a false-accept rate, and whether that rate can be promised.

An *impostor* is a prompt outside the grammar, which can only be recognised wrongly.
"""

import math
from typing import NamedTuple

import numpy as np

from kaldi_ec.verify.calibration import LEVELS, Calibration
from kaldi_ec.verify.commands import Gate

ASSURANCE = 0.9  # the chance that a threshold keeps within its false-accept rate
UNTUNED_THRESHOLD = 0.5
# The cap on thresholds where the limit on distance keeps the rate by itself. Higher ones come from a few
# impostors with high confidences, which that limit rejects anyway, and cost many true commands.
_MAX_THRESHOLD_WITH_GATE = 0.7


class Limits(NamedTuple):
    """What a word or an utterance must meet to be accepted."""

    words: float  # a word's confidence must be above this
    utterances: float  # and an utterance's above this
    distance: float  # the greatest DTW distance from the speaker's recordings of the command
    warning: str | None  # why the rate cannot be promised; None if it can

    def is_far(self, distance: float | None) -> bool:
        return distance is not None and distance > self.distance


def threshold(wrong: np.ndarray, false_accept: float) -> tuple[float, bool]:
    """The confidence that at most ``false_accept`` of new wrong items exceed, and whether that is sure.

    The k-th highest of the ``wrong`` ones is too low only if fewer than k of them fell in the top
    ``false_accept`` of their distribution, which is a binomial chance. If even the highest is not
    sure enough, it is returned all the same.
    """
    size = len(wrong)
    counts = np.arange(size)
    log_binomials = np.append(0, np.cumsum(np.log((size - counts) / (counts + 1))))[:-1]
    chances = np.exp(
        log_binomials + counts * math.log(false_accept) + (size - counts) * math.log1p(-false_accept)
    )
    rank = int((np.cumsum(chances) <= 1 - ASSURANCE).sum())
    return float(np.sort(wrong)[-max(rank, 1)]), rank > 0


def _confidence_limit(calibration: Calibration, level: str, false_accept: float, has_gate: bool) -> float:
    """The threshold for words or for utterances, as ``level`` says.

    The repetitions of one impostor score alike. So with no gate to reject them by distance, the threshold
    must also keep the rate for nine impostors in ten, each taken alone.
    """
    wrong = calibration.wrong.get(level, np.zeros(0))
    if not len(wrong):
        return UNTUNED_THRESHOLD
    impostors = calibration.impostors.get(level, []) if not has_gate else []
    per_impostor = [np.quantile(each, 1 - false_accept, method="higher") for each in impostors]
    return max(
        threshold(wrong, false_accept)[0], float(np.quantile(per_impostor or [0], 0.9, method="higher"))
    )


def _why_not_promised(calibration: Calibration, gate: Gate | None, false_accept: float) -> str | None:
    if gate is not None and not len(gate.own):
        return "no speaker recorded a command twice"
    if gate is not None and not gate.limit(false_accept)[1]:
        return "the recordings of different commands are too alike"
    if gate is not None:
        met = any(calibration.impostors.values())
        return None if met else "tuning met no word outside the grammar, so only the commands set the limit"
    count = len(calibration.wrong.get("utterances", ()))
    if not count:
        return f"tuning met no mistakes, so confidences above {UNTUNED_THRESHOLD} are accepted"
    count = calibration.wrong_prompts or count
    if not threshold(np.zeros(count), false_accept)[1]:
        return f"tuning got only {count} different prompts wrong, and other words may pass more often"
    return None


def limits_for(calibration: Calibration, gate: Gate | None, false_accept: float) -> Limits:
    """The limits at a false-accept rate. ``gate`` is None for a speaker who recorded no commands."""
    distance, keeps_rate = (math.inf, False) if gate is None else gate.limit(false_accept)
    highest = _MAX_THRESHOLD_WITH_GATE if keeps_rate else 1.0
    words, utterances = (
        min(_confidence_limit(calibration, level, false_accept, gate is not None), highest)
        for level in LEVELS
    )
    return Limits(words, utterances, distance, _why_not_promised(calibration, gate, false_accept))
