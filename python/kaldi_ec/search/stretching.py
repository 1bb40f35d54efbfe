"""Puts the lattice of speech that was sped up back into the time of the recording."""

from dataclasses import replace

import numpy as np

from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.formats.transitions import TransitionModel
from kaldi_ec.search.paths import distances


def stretched(lattice: Lattice, frames: int, model: TransitionModel) -> Lattice:
    """With self-loops added evenly to its alignments, so that each path has ``frames``. No cost changes."""
    if not len(lattice.tids):
        return lattice
    lengths = np.diff(lattice.tid_first)
    state_times = distances(lattice, lengths.astype(np.float64))[0].astype(int)
    old_frames = state_times[-1]
    if frames <= old_frames:
        return lattice
    # The time of each transition-id, and how many frames it lasts from now on.
    times = np.arange(len(lattice.tids)) + np.repeat(
        state_times[lattice.src] - lattice.tid_first[:-1], lengths
    )
    repeats = (times + 1) * frames // old_frames - times * frames // old_frames
    firsts = np.append(0, np.cumsum(repeats))
    loops = model.self_loop[lattice.tids]
    tids = np.repeat(np.where(loops > 0, loops, lattice.tids), repeats)
    tids[firsts[:-1]] = lattice.tids
    return replace(lattice, tid_first=firsts[lattice.tid_first], tids=tids.astype(np.int32))
