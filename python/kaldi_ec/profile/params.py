"""All that decodes one speaker. Each step of a profile fills in its own part."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.settings import Weights
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.phrase_list import Phrase
from kaldi_ec.profile.base import ModelDelta
from kaldi_ec.profile.enrolment import Enrolment
from kaldi_ec.profile.first_pass import OperatingPoint
from kaldi_ec.profile.graphs import Variation
from kaldi_ec.profile.pace import USUAL_PACE, Pace
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.verify.verifier import Verifier

LM_WEIGHT = 12  # lattices that leave a profile are scaled to it


class Commands(NamedTuple):
    """What a speaker's recordings taught for the profile's phrases alone."""

    pace: Pace
    delta: ModelDelta | None  # None if the model for dictation serves
    enrolment: Enrolment | None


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
    phrases: Sequence[Phrase] = ()  # the profile's own, which take the grammar's place by default
    commands: Callable[[], Commands] | None = None  # read only if phrases are used
    enrolment: Enrolment | None = None
    spellings: Mapping[str, str] = field(default_factory=dict)  # how some words are printed

    def for_commands(self) -> "SpeakerParams":
        """With what was learned for the profile's phrases in place of what was learned for dictation."""
        if self.commands is None:
            return self
        pace, delta, enrolment = self.commands()
        return replace(self, pace=pace, delta=delta or self.delta, enrolment=enrolment)
