"""Posteriors of a hypothesis's words in a lattice, as Kaldi's lattice-to-ctm-conf finds them.

This is one pass of the edit-distance recursion of minimum Bayes risk decoding (Xu, Povey, Mangu and
Zhu, 2011), which needs no word boundaries in the lattice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.formats.lattice import Lattice, make_lattice
from kaldi_ec.jit import kernel
from kaldi_ec.search.paths import distances

_TIE = 1e-5  # a word goes into a gap of the hypothesis rather than between two slots


@kernel
def _align(
    src: np.ndarray,
    dst: np.ndarray,
    label: np.ndarray,
    share: np.ndarray,
    slots: np.ndarray,
    mass: np.ndarray,
    work: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Add to ``mass[q, w]`` the probability that label ``w`` stands in slot ``q`` (counted from 1).

    ``slots`` is the hypothesis with an epsilon around each word. ``share`` is each arc's part of the forward
    probability of the state that it enters. ``work`` has zeros for each slot of each state, arc and state.
    """
    num_slots = len(slots)
    num_states = src[-1] + 2
    risk, move, reach = work  # a move is 0 between slots, 1 to fill the slot, and 2 to skip it
    # Forward: the expected edit distance between the paths into a state and the first q slots.
    for q in range(1, num_slots):
        risk[0, q] = risk[0, q - 1] + (slots[q] != 0)
    for arc in range(len(src)):
        extra = 1 + _TIE if label[arc] else 0.0
        best = risk[src[arc], 0] + extra
        risk[dst[arc], 0] += share[arc] * best
        for q in range(1, num_slots):
            fill = risk[src[arc], q - 1] + (label[arc] != slots[q])
            between = risk[src[arc], q] + extra
            skip = best + (slots[q] != 0)
            best = min(fill, between, skip)
            move[arc, q] = 1 if fill == best else 0 if between == best else 2
            risk[dst[arc], q] += share[arc] * best
    # Backward: the probability that the alignment passes through each (state, slot).
    reach[num_states - 1, num_slots - 1] = 1.0
    for arc in range(len(src) - 1, -1, -1):
        carried = 0.0
        for q in range(num_slots - 1, -1, -1):
            here = carried + share[arc] * reach[dst[arc], q]
            carried = 0.0
            if move[arc, q] == 0:
                reach[src[arc], q] += here
            elif move[arc, q] == 1:
                reach[src[arc], q - 1] += here
                mass[q, label[arc]] += here
            else:
                carried = here
                mass[q, 0] += here
    carried = 0.0
    for q in range(num_slots - 1, 0, -1):
        carried += reach[0, q]
        mass[q, 0] += carried


class Sausage(NamedTuple):
    """The part of a confusion network that concerns one hypothesis."""

    words: np.ndarray  # the posterior of each word of the hypothesis
    no_word: np.ndarray  # the chance that nothing was said in its place
    gaps: np.ndarray  # the chance that nothing was said before each word, and after the last


def sausage(lattice: Lattice, costs: Sequence[np.ndarray], words: Sequence[int]) -> list[Sausage]:
    """The posteriors under each of several costs for the arcs. The lattice must have a path."""
    labels, dense = np.unique(np.concatenate([[0, *words], lattice.label]), return_inverse=True)
    slots = np.zeros(2 * len(words) + 2, np.int64)  # a gap before, between and after the words
    slots[2::2] = dense[1 : len(words) + 1]
    sausages = []
    for cost in costs:
        forward = distances(lattice, cost, total=True)[0]
        share = np.exp(forward[lattice.dst] - forward[lattice.src] - cost)
        mass = np.zeros((len(slots), len(labels)))
        risk, reach = np.zeros((2, lattice.num_states, len(slots)))
        work = risk, np.zeros((len(lattice), len(slots)), np.int8), reach
        _align(lattice.src, lattice.dst, dense[len(words) + 1 :], share, slots, mass, work)
        sausages.append(Sausage(mass[np.arange(2, len(slots), 2), slots[2::2]], mass[2::2, 0], mass[1::2, 0]))
    return sausages


def nbest_lattice(paths: Sequence[Sequence[int]], costs: np.ndarray) -> Lattice:
    """Separate paths of words, each with its cost as the graph cost."""
    label = np.array([word for path in paths for word in (*path, 0)])
    ends = np.flatnonzero(label == 0)
    src = np.arange(len(label))
    dst = np.arange(len(label)) + 1
    graph = np.zeros(len(label))
    src[ends[:-1] + 1] = 0
    dst[ends] = len(label)
    graph[ends] = costs
    return make_lattice(src, dst, label, graph, np.zeros(len(label)), len(label))
