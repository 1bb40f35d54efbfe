"""Finds recordings that cannot be learned from: silent or clipped ones."""

import numpy as np

_FULL_SCALE = 32767 * 0.999
_MOST_CLIPPED = 0.02  # of the samples
_SILENT_RANGE = 16.0  # of the samples; the dither of a lossy format is within it


def is_silent(samples: np.ndarray) -> bool:
    return not len(samples) or bool(np.ptp(samples) <= _SILENT_RANGE)


def audio_fault(samples: np.ndarray) -> str | None:
    """To follow "is"."""
    if is_silent(samples):
        return "silent"
    if (clipped := np.mean(np.abs(samples) >= _FULL_SCALE)) > _MOST_CLIPPED:
        return f"clipped in {clipped:.0%} of its samples"
    return None
