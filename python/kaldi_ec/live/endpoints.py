"""When an utterance has ended, by rules like Kaldi's: the less complete it looks, the longer the pause."""

from typing import NamedTuple

import numpy as np

PAUSE = 0.8  # seconds
_LIKELY_END = 2.0  # the most that ending here may cost, for the shortest pause to do
_IDLE = 3.0  # seconds of nothing, which are then forgotten
_LONG, _BREATH = 20.0, 0.1  # once it is so long, such a silence ends it
_LONGEST = 40.0  # here it is cut anywhere
_OVERLAP = 0.3


class Progress(NamedTuple):
    """Of the best path so far."""

    seconds: float
    silence: float  # at its end
    ending: float  # the cost of ending here

    @property
    def is_silent(self) -> bool:
        return self.silence >= self.seconds

    @property
    def overlap(self) -> float:
        """How much of its end the next utterance should hear too, lest a word has just begun."""
        return min(self.silence / 2, _OVERLAP)

    def has_ended(self, pause: float) -> bool:
        if self.is_silent:
            return self.seconds >= _IDLE
        enough = pause * (1 if self.ending <= _LIKELY_END else 2 if self.ending < np.inf else 4)
        return self.silence >= (
            0 if self.seconds >= _LONGEST else min(enough, _BREATH) if self.seconds >= _LONG else enough
        )
