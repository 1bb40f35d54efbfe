"""A trained verifier."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kaldi_ec.verify.calibration import Calibration
from kaldi_ec.verify.commands import Command, Gate, Recordings
from kaldi_ec.verify.features import PatternFrontEnd
from kaldi_ec.verify.subspace import Subspaces


class Tuned(NamedTuple):
    """What the phones of rightly and of wrongly recognised words look like."""

    right: Subspaces
    wrong: Subspaces


class KnownSpeaker(NamedTuple):
    """A speaker of the tuning data. Subspaces and commands are made or read only when they are needed."""

    moments: np.ndarray
    tuned: Callable[[], Tuned]
    commands: Callable[[], Mapping[Command, Sequence[np.ndarray]]] | None = None  # outlines of each


class SpeakerReferences(NamedTuple):
    """What one speaker's utterances are judged by."""

    tuned: Tuned
    calibration: Calibration
    seen: np.ndarray  # the moments of the speaker's speech so far, to be added to
    recordings: Recordings | None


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
    gate: Gate | None = None  # if speakers recorded commands

    def calibration_of(self, speaker: str) -> str:
        return "known_speakers" if speaker in self.speakers else "new_speakers"

    def voice(self, speaker: str) -> SpeakerReferences:
        calibration = self.calibrations[self.calibration_of(speaker)]
        if (known := self.speakers.get(speaker)) is None:
            return SpeakerReferences(self.tuned, calibration, self.front_end.no_moments(), None)
        recordings = known.commands and Recordings(known.commands(), self.front_end, known.moments)
        return SpeakerReferences(known.tuned(), calibration, known.moments.copy(), recordings)
