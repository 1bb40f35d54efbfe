"""Finds recordings that cannot be learned from: silent or clipped ones."""

import numpy as np

from kaldi_ec.frontend.levels import is_silent

_FULL_SCALE = 32767 * 0.999
_MAX_CLIPPED_SHARE = 0.02


def audio_fault(samples: np.ndarray) -> str | None:
    """Why a recording is unusable, worded to follow "FILE is"; None if it is usable."""
    if is_silent(samples):
        return "silent"
    if (clipped := np.mean(np.abs(samples) >= _FULL_SCALE)) > _MAX_CLIPPED_SHARE:
        return f"clipped in {clipped:.0%} of its samples"
    return None
