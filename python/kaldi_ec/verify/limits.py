"""What to accept at a false-accept rate, and whether that rate can be promised."""

import math
from typing import NamedTuple

import numpy as np

from kaldi_ec.verify.calibration import LEVELS, Calibration
from kaldi_ec.verify.commands import Gate

ASSURANCE = 0.9  # the chance that a threshold keeps within its false-accept rate
UNTUNED_THRESHOLD = 0.5
# Beside a limit on distance that keeps the rate by itself. Higher thresholds come from a few lucky
# impostors, which that limit rejects anyway, and cost many true commands.
_HIGHEST_BESIDE_GATE = 0.7


class Limits(NamedTuple):
    words: float  # confidences must be above these two
    utterances: float
    distance: float  # from the speaker's recordings of the command, at most
    doubt: str | None  # why the rate cannot be promised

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
    ways = np.append(0, np.cumsum(np.log((size - counts) / (counts + 1))))[:-1]
    chances = np.exp(ways + counts * math.log(false_accept) + (size - counts) * math.log1p(-false_accept))
    rank = int((np.cumsum(chances) <= 1 - ASSURANCE).sum())
    return float(np.sort(wrong)[-max(rank, 1)]), rank > 0


def _confidence_limit(calibration: Calibration, level: str, false_accept: float, is_alone: bool) -> float:
    """An impostor's repetitions fare alike, so a limit that stands alone must hold for the lucky ones too."""
    if not len(wrong := calibration.wrong.get(level, np.zeros(0))):
        return UNTUNED_THRESHOLD
    impostors = calibration.impostors.get(level, []) if is_alone else []
    tops = [np.quantile(each, 1 - false_accept, method="higher") for each in impostors]
    return max(threshold(wrong, false_accept)[0], float(np.quantile(tops or [0], 0.9, method="higher")))


def _doubt(calibration: Calibration, gate: Gate | None, false_accept: float) -> str | None:
    if gate is not None and not len(gate.own):
        return "no speaker recorded a command twice"
    if gate is not None and not gate.limit(false_accept)[1]:
        return "the recordings of different commands are too alike"
    if gate is not None:
        met = any(calibration.impostors.values())
        return None if met else "tuning met no word outside the grammar, so only the commands set the limit"
    if not (count := len(calibration.wrong.get("utterances", ()))):
        return f"tuning met no mistakes, so confidences above {UNTUNED_THRESHOLD} are accepted"
    count = calibration.wrong_prompts or count
    if not threshold(np.zeros(count), false_accept)[1]:
        return f"tuning got only {count} different prompts wrong, and other words may pass more often"
    return None


def limits_for(calibration: Calibration, gate: Gate | None, false_accept: float) -> Limits:
    """``gate`` is for speakers who recorded commands."""
    distance, keeps_rate = (math.inf, False) if gate is None else gate.limit(false_accept)
    highest = _HIGHEST_BESIDE_GATE if keeps_rate else 1.0
    words, utterances = (
        min(_confidence_limit(calibration, level, false_accept, gate is None), highest) for level in LEVELS
    )
    return Limits(words, utterances, distance, _doubt(calibration, gate, false_accept))
