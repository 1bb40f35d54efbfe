"""Speeds slow speech up by leaving frames out, since a network knows sounds only at their usual length."""

import numpy as np


def at_tempo(frames: np.ndarray, tempo: float, first: float = 0.0) -> np.ndarray:
    """Every ``tempo``-th row from ``first`` on, to the nearest earlier one. Below 1, rows are repeated."""
    if tempo == 1 and not first:
        return frames
    places = (first + tempo * np.arange(int(len(frames) / tempo) + 1)).astype(int)
    return frames[places[places < len(frames)]]
