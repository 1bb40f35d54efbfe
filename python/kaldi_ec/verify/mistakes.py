"""The held-out confidences of what was wrong, from which thresholds come."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.heldout.folds import Splitter
from kaldi_ec.scoring.confidence import utterance_confidence
from kaldi_ec.verify.calibration import LEVELS, Calibration
from kaldi_ec.verify.labeling import LabeledUtterance


class Judged(NamedTuple):
    example: LabeledUtterance
    values: np.ndarray  # the held-out confidence of each word
    right: np.ndarray
    is_wrong: bool  # as a whole
    is_far: bool  # from the speaker's recordings


def _mistakes(judged: Sequence[Judged]) -> dict[str, np.ndarray]:
    """What its distance rejects already must not push the threshold above even odds."""
    capped = [(each, np.minimum(each.values, 0.5) if each.is_far else each.values) for each in judged]
    return {
        "words": np.sort(np.concatenate([values[~each.right] for each, values in capped])),
        "utterances": np.sort([utterance_confidence(values) for each, values in capped if each.is_wrong]),
    }


def with_mistakes(calibration: Calibration, judged: list[Judged], splitter: Splitter) -> Calibration:
    by_prompt: dict[tuple[int, ...], list[Judged]] = {}
    for each in judged:
        if each.is_wrong:
            by_prompt.setdefault(each.example.words, []).append(each)
    impostors = [
        _mistakes(own)
        for own in by_prompt.values()
        if splitter.is_outside(own[0].example) and len({each.example.utt for each in own}) > 1
    ]
    return replace(
        calibration,
        wrong=_mistakes(judged),
        impostors={level: [each[level] for each in impostors if len(each[level])] for level in LEVELS},
        wrong_prompts=len(by_prompt),
    )
