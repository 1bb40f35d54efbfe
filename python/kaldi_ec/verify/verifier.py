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
    """Each phone's subspace, adapted to its segments in rightly and in wrongly recognised words."""

    right: Subspaces
    wrong: Subspaces


class KnownSpeaker(NamedTuple):
    """A speaker of the tuning data. Subspaces and commands are made or read only when they are needed."""

    moments: np.ndarray
    tuned: Callable[[], Tuned]
    commands: Callable[[], Mapping[Command, Sequence[np.ndarray]]] | None = None  # templates of each


class SpeakerReferences(NamedTuple):
    """All that one speaker's utterances are scored against."""

    tuned: Tuned
    calibration: Calibration
    moments: np.ndarray  # the feature ``moments`` of the speaker's speech so far; callers add to them
    recordings: Recordings | None


@dataclass(frozen=True)
class Verifier:
    """The subspaces and weights that rerank N-best lists and give words their confidences."""

    front_end: PatternFrontEnd
    score: str  # "full", or one of ``PAPER_SCORES``
    nbest: int
    lm_weight: float  # of the first pass
    phones: list[str]  # those that have subspaces
    durations: np.ndarray  # for each phone, the mean and the deviation of its log frames
    max_similarity: float  # for the paper's equation 3
    general: Subspaces  # from the training alignments
    tuned: Tuned  # from the tuning data, for any speaker
    calibrations: dict[str, Calibration]  # for ``new_speakers``, and ``known_speakers`` if there are any
    speakers: dict[str, KnownSpeaker] = field(default_factory=dict)
    gate: Gate | None = None  # if speakers recorded commands

    def calibration_of(self, speaker: str) -> str:
        return "known_speakers" if speaker in self.speakers else "new_speakers"

    def references(self, speaker: str) -> SpeakerReferences:
        """The references of a speaker of the tuning data, or else those for new speakers."""
        calibration = self.calibrations[self.calibration_of(speaker)]
        known = self.speakers.get(speaker)
        if known is None:
            return SpeakerReferences(self.tuned, calibration, self.front_end.no_moments(), None)
        recordings = Recordings(known.commands(), self.front_end, known.moments) if known.commands else None
        return SpeakerReferences(known.tuned(), calibration, known.moments.copy(), recordings)
