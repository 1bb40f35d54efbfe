"""The steps that make a graph small and quick to search, as in utils/mkgraph.sh."""

import errno
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy

from kaldi_ec.formats.fst import Fst, from_kaldifst, read_fst, to_kaldifst, write_fst
from kaldi_ec.formats.openfst import kaldifst

MAX_GROWTH = 10.0


class GraphError(ValueError):
    """The inputs make no graph. The caller knows which files they came from."""


def determinize_fst(fst: Fst, max_growth: float = MAX_GROWTH) -> Fst:
    """As ``fstdeterminizestar --use-log``, within limits that grow with ``fst``. Raises GraphError."""
    states = min(int(max_growth * (fst.num_states + 2000)), 2**31 - 1)
    megabytes = int(256 + max_growth * (25 + len(fst.arcs) / 5000))
    seconds = int(1 + max_growth * (3 + len(fst.arcs) / 50_000))
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "fst")
        write_fst(path, fst)
        worker = [sys.executable, "-m", "kaldi_ec.graph.determinize_worker"]
        done = subprocess.run(
            [*worker, *map(str, (path, states, megabytes, seconds))], capture_output=True, check=False
        )
        if not done.returncode:
            return read_fst(path)
    if done.returncode == errno.ENOSPC:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), tempfile.gettempdir())
    if b"not functional" in done.stderr:
        raise GraphError("two word sequences have the same phones and disambiguation symbols")
    raise GraphError(
        f"determinizing {fst.num_states} states stopped at the limit of {states} states, "
        f"{megabytes} MB or {seconds} s (--max-growth raises it)"
    )


def minimize(fst: Fst) -> Fst:
    """As ``fstminimizeencoded``, after dropping the states that lie on no path."""
    result = to_kaldifst(fst)
    kaldifst.connect(result)
    kaldifst.minimize_encoded(result)
    return from_kaldifst(result)


def push(fst: Fst) -> Fst:
    """As ``fstpushspecial``: makes the same probability mass leave every state. No path's cost changes.

    The potentials are the leading eigenvector of the arc probabilities, final weights leading back
    to the start: this works even where the total mass is infinite, as with back-off arcs.
    """
    finals = np.flatnonzero(np.isfinite(fst.final))
    src, dst = np.r_[fst.src, finals], np.r_[fst.arcs["dst"], np.full(len(finals), fst.start)]
    mass = np.exp(-np.clip(np.r_[fst.arcs["weight"], fst.final[finals]].astype(np.float64), -100, 100))
    matrix = scipy.sparse.csr_array((mass, (src, dst)), (fst.num_states,) * 2)
    potential = np.ones(fst.num_states)
    for _ in range(200):
        product = matrix @ potential
        if np.ptp(np.log(product / potential)) < 1e-3:
            break
        potential = product + 0.1 * potential  # the damping stops a periodic graph from oscillating
        potential = np.maximum(potential / potential.max(), 1e-100)
    shift = -np.log(potential)
    arcs = fst.arcs.copy()
    arcs["weight"] += shift[arcs["dst"]] - shift[fst.src]
    return Fst(fst.start, fst.first, arcs, (fst.final + shift[fst.start] - shift).astype(np.float32))


def _joined(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Pairs of consecutive arcs as single arcs. Of each pair's two labels on a side, one is 0."""
    joined = after.copy()
    for field in ("ilabel", "olabel", "weight"):
        joined[field] += before[field]
    return joined


def remove_local_epsilons(fst: Fst) -> Fst:
    """As ``fstrmepslocal``: removes input epsilons where that adds no arc. Leaves unreachable states."""
    size = fst.num_states
    for _ in range(3):
        # An arc into a state with a single way out takes that way at once.
        arcs = fst.arcs.copy()
        only = np.flatnonzero(((np.diff(fst.first) == 1) & np.isinf(fst.final))[arcs["dst"]])
        before = arcs[only]
        after = arcs[fst.first[arcs["dst"][only]]]
        fits = np.logical_and(*((before[side] == 0) | (after[side] == 0) for side in ("ilabel", "olabel")))
        arcs[only[fits]] = _joined(before[fits], after[fits])
        src = fst.src
        reachable = (np.bincount(np.r_[arcs["dst"], fst.start], minlength=size) > 0)[src]
        src = src[reachable]
        arcs = arcs[reachable]
        # A state whose single way in is an epsilon hands its arcs to the state before it.
        dst = arcs["dst"]
        single = (np.bincount(np.r_[dst, fst.start], minlength=size) == 1) & np.isinf(fst.final)
        has_words = np.bincount(src[arcs["olabel"] > 0], minlength=size) > 0
        way_in = np.flatnonzero(
            (arcs["ilabel"] == 0) & single[dst] & ~((arcs["olabel"] > 0) & has_words[dst])
        )
        way_in = way_in[~np.isin(src[way_in], dst[way_in])]
        entry = np.full(size, -1)
        entry[dst[way_in]] = way_in
        moved = np.flatnonzero(entry[src] >= 0)
        through = entry[src[moved]]
        arcs[moved] = _joined(arcs[through], arcs[moved])
        src[moved] = src[through]
        fst = Fst.from_arrays(fst.start, np.delete(src, way_in), np.delete(arcs, way_in), fst.final)
    return fst
