"""A trained verifier."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kaldi_ec.verify.calibration import Calibration
from kaldi_ec.verify.features import PatternFrontEnd
from kaldi_ec.verify.subspace import Subspaces


class Tuned(NamedTuple):
    """What the phones of rightly and of wrongly recognised words look like."""

    right: Subspaces
    wrong: Subspaces


class KnownSpeaker(NamedTuple):
    """A speaker of the tuning data. The subspaces are made or read only when they are needed."""

    moments: np.ndarray
    tuned: Callable[[], Tuned]


@dataclass(frozen=True)
class Verifier:
    front_end: PatternFrontEnd
    score: str
    nbest: int
    lm_weight: float
    phones: list[str]
    durations: np.ndarray  # for each phone, the mean and the deviation of its log frames
    max_similarity: float
    general: Subspaces
    tuned: Tuned
    calibrations: dict[str, Calibration]  # for ``new_speakers``, and ``known_speakers`` if there are any
    speakers: dict[str, KnownSpeaker] = field(default_factory=dict)
