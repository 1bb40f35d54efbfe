"""The held-out confidences of what was wrong, from which thresholds come."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.heldout.folds import Splitter
from kaldi_ec.scoring.confidence import utterance_confidence
from kaldi_ec.verify.calibration import LEVELS, Calibration
from kaldi_ec.verify.labeling import LabeledUtterance


class ScoredUtterance(NamedTuple):
    """A tuning utterance, scored by a calibration that was fitted without it."""

    example: LabeledUtterance
    confidences: np.ndarray  # of each recognised word
    right: np.ndarray  # whether each is right
    is_wrong: bool  # the hypothesis differs from the transcript
    is_far: bool  # it is beyond the limit on distance from the speaker's recordings


def _mistakes(scored: Sequence[ScoredUtterance]) -> dict[str, np.ndarray]:
    """The sorted confidences of the wrong words, and of the wrong utterances.

    Those that their distance rejects anyway are capped at 0.5, so that they do not push the threshold higher.
    """
    capped = [
        (each, np.minimum(each.confidences, 0.5) if each.is_far else each.confidences) for each in scored
    ]
    return {
        "words": np.sort(np.concatenate([confidences[~each.right] for each, confidences in capped])),
        "utterances": np.sort(
            [utterance_confidence(confidences) for each, confidences in capped if each.is_wrong]
        ),
    }


def with_mistakes(calibration: Calibration, scored: list[ScoredUtterance], splitter: Splitter) -> Calibration:
    """The calibration with the confidences of all mistakes, and of each repeated impostor apart."""
    by_prompt: dict[tuple[int, ...], list[ScoredUtterance]] = {}
    for each in scored:
        if each.is_wrong:
            by_prompt.setdefault(each.example.words, []).append(each)
    impostors = [
        _mistakes(repetitions)
        for repetitions in by_prompt.values()
        if splitter.is_outside(repetitions[0].example) and len({each.example.utt for each in repetitions}) > 1
    ]
    return replace(
        calibration,
        wrong=_mistakes(scored),
        impostors={level: [each[level] for each in impostors if len(each[level])] for level in LEVELS},
        wrong_prompts=len(by_prompt),
    )
