"""Forward-backward over a graph: the total likelihood of its paths, and each frame's pdf posteriors."""

from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from kaldi_ec.formats.fst import Fst
from kaldi_ec.jit import allocating_kernel

_ARC = np.dtype([("src", "u4"), ("dst", "u4"), ("pdf", "u4"), ("probability", "f4")])
_SCORE_RANGE = 60.0  # log-likelihoods are floored this far below their frame's best
_MIN_MASS = 1e-290  # a frame with less has no path through it


class Trellis(NamedTuple):
    """A graph prepared for forward-backward, with pdfs for labels and probabilities for costs."""

    start: int
    arcs: np.ndarray  # the emitting arcs
    epsilons: np.ndarray  # the others, in topological order
    final: np.ndarray

    @staticmethod
    def of(graph: Fst, pdf: np.ndarray) -> "Trellis":
        """``graph`` reads transition-ids, which ``pdf`` maps to pdfs. It must have no cycle of epsilons."""
        tids = graph.arcs["ilabel"]
        arcs = np.empty(len(graph.arcs), _ARC)
        arcs["src"] = graph.src
        arcs["dst"] = graph.arcs["dst"]
        arcs["pdf"] = pdf[tids]
        arcs["probability"] = np.exp(-graph.arcs["weight"])
        epsilons = arcs[tids == 0]
        sorter: TopologicalSorter[int] = TopologicalSorter()
        for src, dst in epsilons[["src", "dst"]].tolist():
            sorter.add(dst, src)
        states = list(sorter.static_order())
        rank = np.zeros(graph.num_states, int)
        rank[states] = np.arange(len(states))
        final = np.exp(-graph.final.astype(np.float64))
        return Trellis(graph.start, arcs[tids > 0], epsilons[np.argsort(rank[epsilons["src"]])], final)

    def posteriors(self, scores: np.ndarray) -> tuple[float, np.ndarray]:
        """The total log-likelihood and the [frame, pdf] posteriors, from [frame, pdf] log-likelihoods.

        The total is -inf if no path has that many frames.
        """
        best = scores.max(axis=1, keepdims=True)
        likelihoods = np.exp(np.maximum(scores - best, -_SCORE_RANGE), dtype=np.float64)
        posteriors = np.zeros(scores.shape)
        total = _forward_backward(*self, likelihoods, posteriors)
        return total + float(best.sum(dtype=np.float64)), posteriors


@allocating_kernel
def _forward_backward(
    start: int,
    arcs: np.ndarray,
    epsilons: np.ndarray,
    final: np.ndarray,
    likelihoods: np.ndarray,
    posteriors: np.ndarray,
) -> float:
    """Fill ``posteriors``, and return the total log-likelihood. Each frame is rescaled against underflow."""
    num_frames = len(likelihoods)
    total = 0.0
    alphas = np.zeros((num_frames + 1, len(final)))
    alphas[0, start] = 1.0
    for time in range(num_frames + 1):
        alpha = alphas[time]
        for arc in epsilons:
            alpha[arc.dst] += alpha[arc.src] * arc.probability
        mass = (alpha * final).sum() if time == num_frames else alpha.sum()
        if not mass > _MIN_MASS:
            return -np.inf
        total += np.log(mass)
        alpha *= 1 / mass
        if time < num_frames:
            next_alpha = alphas[time + 1]
            likelihood = likelihoods[time]
            for arc in arcs:
                next_alpha[arc.dst] += alpha[arc.src] * arc.probability * likelihood[arc.pdf]
    next_beta = final.copy()
    beta = np.zeros(len(final))
    for time in range(num_frames - 1, -1, -1):
        for index in range(len(epsilons) - 1, -1, -1):
            epsilon = epsilons[index]
            next_beta[epsilon.src] += next_beta[epsilon.dst] * epsilon.probability
        alpha = alphas[time]
        likelihood = likelihoods[time]
        posterior = posteriors[time]
        beta[:] = 0.0
        for arc in arcs:
            onward = next_beta[arc.dst] * arc.probability * likelihood[arc.pdf]
            beta[arc.src] += onward
            posterior[arc.pdf] += alpha[arc.src] * onward
        mass = posterior.sum()
        if not mass > _MIN_MASS:
            return -np.inf
        posterior *= 1 / mass
        beta *= 1 / beta.max()
        next_beta, beta = beta, next_beta
    return total
