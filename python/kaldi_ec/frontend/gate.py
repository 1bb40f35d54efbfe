"""Leaves out what is not worth decoding: digital silence, and a steady background."""

from collections import deque
from typing import NamedTuple

import numpy as np

from kaldi_ec.frontend.levels import BLOCK_SECONDS, Level, block_level, rise

GATE_SECONDS = 1.6  # of steady background that are let through
_MIN_SILENCE_SECONDS = 0.1  # anything shorter may be part of a quiet word
_MIN_PADDING_SECONDS = 0.005  # anything shorter is a zero crossing
_FLOOR_BLOCKS = 100  # over which the noise floor is found
_LEAD_BLOCKS = 3  # let through before a sound


class Stretch(NamedTuple):
    """Samples, from among which others may have been left out."""

    samples: np.ndarray
    places: np.ndarray  # the index of each in the whole audio

    def followed_by(self, other: "Stretch") -> "Stretch":
        return Stretch(np.concatenate([self.samples, other.samples]), np.append(self.places, other.places))

    def part(self, index: slice | np.ndarray) -> "Stretch":
        return Stretch(self.samples[index], self.places[index])


NO_SAMPLES = Stretch(np.zeros(0, np.float32), np.zeros(0, np.int64))


class SilenceRemover:
    """Removes digital silence, on which no model was trained: samples within ±1, or all the same.

    At the two ends of the audio far shorter runs go too, so that padding changes nothing.
    """

    def __init__(self, rate: int) -> None:
        self.num_samples = 0  # so far
        self.trailing = 0  # the silent samples at the end of those
        self._shortest = round(rate * _MIN_SILENCE_SECONDS)
        self._shortest_padding = round(rate * _MIN_PADDING_SECONDS)
        self._previous = np.zeros(1, np.float32)
        self._held = NO_SAMPLES  # the trailing silence, while it is short enough to be kept
        self._last_sound = -1

    def __call__(self, samples: np.ndarray) -> Stretch:
        given = Stretch(samples, self.num_samples + np.arange(len(samples)))
        extended = np.concatenate([self._previous, samples])
        is_sound = (np.abs(samples) > 1) & (samples != extended[:-1])
        self._previous = extended[-1:]
        self.num_samples += len(samples)
        is_short = len(samples) - np.count_nonzero(is_sound) < self._shortest_padding
        if is_short and not self.trailing and is_sound[-1:].any():  # as nearly always, all of it is kept
            self._last_sound = self.num_samples - 1
            return given
        sounds = given.places[is_sound]
        pending = self._held.followed_by(given)
        bounds = np.append(self._last_sound, sounds)
        self._last_sound = int(bounds[-1])
        self.trailing = self.num_samples - self._last_sound - 1
        is_kept = pending.places <= self._last_sound
        self._held = pending.part(~is_kept) if self.trailing < self._shortest else NO_SAMPLES
        shortest = np.where(bounds[:-1] < 0, self._shortest_padding, self._shortest)
        for at in np.flatnonzero(np.diff(bounds) > shortest):
            is_kept &= (pending.places <= bounds[at]) | (pending.places >= bounds[at + 1])
        return pending.part(is_kept)

    def finish(self) -> Stretch:
        """The last samples of the audio, if they were held back and are no padding."""
        return self._held if self._last_sound >= 0 and self.trailing < self._shortest_padding else NO_SAMPLES


class NoiseGate:
    """Takes blocks of ``BLOCK_SECONDS``. It shuts on a run at the noise floor, and opens on a sound."""

    def __init__(self, rate: int) -> None:
        self.sound_end = 0  # the place after the last block that was above the floor
        self._rate = rate
        self._quiet_blocks = 0
        self._bands: deque[np.ndarray] = deque(maxlen=_FLOOR_BLOCKS)
        self._held: deque[tuple[Stretch, Level]] = deque(maxlen=_LEAD_BLOCKS)

    @property
    def is_shut(self) -> bool:
        return self._quiet_blocks * BLOCK_SECONDS > GATE_SECONDS

    def __call__(self, block: Stretch) -> list[tuple[Stretch, Level]]:
        """The blocks that pass now, each with its level."""
        level = block_level(block.samples, self._rate, block.places[0] / self._rate)
        self._bands.append(level.bands)
        floor = np.sort(self._bands, axis=0)[len(self._bands) // 10]
        self._quiet_blocks = 0 if rise(level.bands, floor) > 1 else self._quiet_blocks + 1
        if not self._quiet_blocks:
            self.sound_end = int(block.places[-1]) + 1
        if self.is_shut:
            self._held.append((block, level))
            return []
        passing = [*self._held, (block, level)]
        self._held.clear()
        return passing
