"""Tells a steady background from anything else, by its level alone."""

from collections import deque

import numpy as np

_ABOVE_FLOOR = 2.0  # in power: 3 dB
_FLOOR_WINDOW = 100  # blocks, the quietest of which is the floor
_LEAD = 3  # blocks that are let through before a sound


class NoiseGate:
    """Shuts after ``patience`` blocks at the noise floor, and opens on the first above it."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._quiet_blocks = 0
        self._levels: deque[float] = deque(maxlen=_FLOOR_WINDOW)
        self._held: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_LEAD)

    @property
    def is_shut(self) -> bool:
        return self._quiet_blocks > self._patience

    def __call__(self, samples: np.ndarray, times: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The blocks that pass now, each with its ``times``."""
        level = float(np.mean(np.diff(samples) ** 2))  # differences leave out hum
        self._levels.append(level)
        self._quiet_blocks = self._quiet_blocks + 1 if level <= _ABOVE_FLOOR * min(self._levels) else 0
        if self.is_shut:
            self._held.append((samples, times))
            return []
        passing = [*self._held, (samples, times)]
        self._held.clear()
        return passing
