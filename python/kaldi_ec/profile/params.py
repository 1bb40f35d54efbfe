"""All that decodes one speaker. Each step of a profile fills in its own part."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kaldi_ec.confusion.settings import Weights
from kaldi_ec.formats.fst import Fst
from kaldi_ec.profile.base import ModelDelta
from kaldi_ec.profile.first_pass import OperatingPoint
from kaldi_ec.profile.graphs import Variation
from kaldi_ec.profile.pace import USUAL_PACE, Pace
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.verify.verifier import Verifier

LM_WEIGHT = 12  # lattices that leave a profile are scaled to it


@dataclass(frozen=True, eq=False)
class SpeakerParams:
    """None stands for a step that changes nothing."""

    speaker: str | None = None  # None for someone whom the profile never met
    lm_weight: float = LM_WEIGHT
    point: OperatingPoint | None = None
    pace: Pace = USUAL_PACE
    cmvn: np.ndarray | None = None
    delta: ModelDelta | None = None
    pool: ModelDelta | None = None  # for adapting further
    feature_weights: np.ndarray | None = None
    phone_graph: Fst | None = None
    error_model: Callable[[], EditTransducer] | None = None  # made only if the correction uses it
    variation: Variation | None = None
    correction: Weights | None = None
    verifier: Verifier | None = None
