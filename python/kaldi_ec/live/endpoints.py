"""Endpointing by rules like Kaldi's: the less complete a sentence looks, the longer the pause must be."""

from typing import NamedTuple

import numpy as np

PAUSE = 0.8  # the default for the seconds of trailing silence that end a complete sentence
_MAX_RELATIVE_COST = 2.0  # up to this final relative cost, a sentence counts as complete
_IDLE_SECONDS = 3.0  # an utterance of nothing but silence ends after this long
_LONG_SECONDS = 20.0  # after this long, ``_SHORT_PAUSE`` is enough
_SHORT_PAUSE = 0.1
_MAX_SECONDS = 40.0  # after this long, an utterance is cut even in speech
_MAX_OVERLAP = 0.3


class Progress(NamedTuple):
    """What the endpointing rules need to know of the best path so far."""

    seconds: float  # its length
    silence: float  # the seconds of trailing silence
    final_relative_cost: float  # the extra cost of ending here; infinite if no path can

    @property
    def is_silent(self) -> bool:
        return self.silence >= self.seconds

    @property
    def overlap(self) -> float:
        """The seconds at its end to decode again with the next utterance, in case a word has just begun."""
        return min(self.silence / 2, _MAX_OVERLAP)

    def has_ended(self, pause: float) -> bool:
        """Whether this is an endpoint, if ``pause`` seconds of silence end a complete sentence."""
        if self.is_silent:
            return self.seconds >= _IDLE_SECONDS
        if self.seconds >= _MAX_SECONDS:
            return True
        if self.final_relative_cost <= _MAX_RELATIVE_COST:
            needed = pause
        elif self.final_relative_cost < np.inf:
            needed = 2 * pause
        else:
            needed = 4 * pause
        if self.seconds >= _LONG_SECONDS:
            needed = min(needed, _SHORT_PAUSE)
        return self.silence >= needed
