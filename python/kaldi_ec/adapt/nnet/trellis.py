"""Sums over all paths through a graph: their total likelihood, and each frame's posterior of each pdf."""

from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from kaldi_ec.formats.fst import Fst
from kaldi_ec.jit import allocating_kernel

_ARC = np.dtype([("src", "u4"), ("dst", "u4"), ("pdf", "u4"), ("chance", "f4")])
_WIDEST = 60.0  # a pdf that scores this far below a frame's best counts as no worse


class Trellis(NamedTuple):
    start: int
    arcs: np.ndarray  # those that take a frame
    jumps: np.ndarray  # the others, each after those that lead to it
    final: np.ndarray

    @staticmethod
    def of(graph: Fst, pdf: np.ndarray) -> "Trellis":
        """``graph`` reads transition-ids, which ``pdf`` maps, and has no cycle of epsilons."""
        arcs, tids = np.empty(len(graph.arcs), _ARC), graph.arcs["ilabel"]
        arcs["src"], arcs["dst"] = graph.src, graph.arcs["dst"]
        arcs["pdf"], arcs["chance"] = pdf[tids], np.exp(-graph.arcs["weight"])
        jumps = arcs[tids == 0]
        order: TopologicalSorter[int] = TopologicalSorter()
        for src, dst in jumps[["src", "dst"]].tolist():
            order.add(dst, src)
        rank, states = np.zeros(graph.num_states, int), list(order.static_order())
        rank[states] = np.arange(len(states))
        final = np.exp(-graph.final.astype(np.float64))
        return Trellis(graph.start, arcs[tids > 0], jumps[np.argsort(rank[jumps["src"]])], final)

    def posteriors(self, scores: np.ndarray) -> tuple[float, np.ndarray]:
        """``scores`` are log-likelihoods, a row a frame. The total is -inf if no path is that long."""
        tops = scores.max(axis=1, keepdims=True)
        likelihoods = np.exp(np.maximum(scores - tops, -_WIDEST), dtype=np.float64)
        found = np.zeros(scores.shape)
        return _sum_paths(*self, likelihoods, found) + float(tops.sum(dtype=np.float64)), found


@allocating_kernel
def _sum_paths(
    start: int,
    arcs: np.ndarray,
    jumps: np.ndarray,
    final: np.ndarray,
    likelihoods: np.ndarray,
    found: np.ndarray,
) -> float:
    """Each frame is scaled to sum to 1."""
    frames, total = len(likelihoods), 0.0
    forward = np.zeros((frames + 1, len(final)))
    forward[0, start] = 1.0
    for time in range(frames + 1):
        now = forward[time]
        for jump in jumps:
            now[jump.dst] += now[jump.src] * jump.chance
        mass = (now * final).sum() if time == frames else now.sum()
        if not mass > 1e-290:
            return -np.inf
        total += np.log(mass)
        now *= 1 / mass
        if time < frames:
            after, heard = forward[time + 1], likelihoods[time]
            for arc in arcs:
                after[arc.dst] += now[arc.src] * arc.chance * heard[arc.pdf]
    later, here = final.copy(), np.zeros(len(final))
    for time in range(frames - 1, -1, -1):
        for index in range(len(jumps) - 1, -1, -1):
            jump = jumps[index]
            later[jump.src] += later[jump.dst] * jump.chance
        now, heard, row = forward[time], likelihoods[time], found[time]
        here[:] = 0.0
        for arc in arcs:
            onward = later[arc.dst] * arc.chance * heard[arc.pdf]
            here[arc.src] += onward
            row[arc.pdf] += now[arc.src] * onward
        mass = row.sum()
        if not mass > 1e-290:
            return -np.inf
        row *= 1 / mass
        here *= 1 / here.max()
        later, here = here, later
    return total
