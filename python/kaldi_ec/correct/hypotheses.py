"""Word lattices whose costs are kept apart, so that any weights can be put on them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.settings import Weights
from kaldi_ec.formats.lattice import Lattice, ragged_sums
from kaldi_ec.search.minimum_risk import edit_distances, expected_errors, promote
from kaldi_ec.search.paths import nbest_ragged

NBEST, VOTERS = 100, 50
_SHARPNESS = 1.2  # of the posterior over an N-best list
OUTPUT_LM_WEIGHT = 12
STOCK_LM_WEIGHTS = range(7, 18)  # what Kaldi's scoring scripts try


@dataclass(frozen=True)
class RankedPaths:
    """Paths of a lattice, best first: path ``i`` has the arcs ``arcs[first[i]:first[i + 1]]``."""

    lattice: Lattice
    first: np.ndarray
    arcs: np.ndarray

    def sums(self, per_arc: np.ndarray) -> np.ndarray:
        return ragged_sums(self.first, per_arc[self.arcs])

    @cached_property
    def words(self) -> tuple[np.ndarray, np.ndarray]:
        """As a ragged array (first, words)."""
        labels = self.lattice.label[self.arcs]
        return np.append(0, np.cumsum(labels > 0))[self.first], labels[labels > 0]

    @cached_property
    def apart(self) -> np.ndarray:
        return edit_distances(*self.words, NBEST)

    def judged_by(self, voters: "NBest") -> np.ndarray:
        """Each path's expected errors, if the truth is one of another search's hypotheses."""
        (first, words), (their_first, their_words) = self.words, voters.words
        size = len(first) - 1
        apart = edit_distances(
            np.append(first, first[-1] + their_first[1:]), np.append(words, their_words), size
        )
        return expected_errors(voters.costs, apart[:, size:])


class NBest(NamedTuple):
    words: tuple[np.ndarray, np.ndarray]
    costs: np.ndarray


def choose(costs: np.ndarray, apart: np.ndarray, votes: np.ndarray | None, weights: Weights) -> int:
    """The hypothesis with the fewest expected word errors. ``votes`` is from ``judged_by``."""
    risk = expected_errors(_SHARPNESS * costs, apart)
    return int((risk if votes is None else (1 - weights.vote) * risk + weights.vote * votes).argmin())


@dataclass(frozen=True)
class Hypotheses:
    """``lattice`` has the grammar's or the first pass's own costs; ``confusion`` is C's on each arc."""

    lattice: Lattice
    confusion: np.ndarray
    from_first_pass: bool

    def costs(self, weights: Weights, word_costs: np.ndarray) -> np.ndarray:
        own = self.lattice.costs(weights.lm_weight)
        return own + weights.scale * self.confusion + word_costs[self.lattice.label]

    def nbest(self, cost: np.ndarray, most: int = NBEST) -> RankedPaths:
        return RankedPaths(self.lattice, *nbest_ragged(self.lattice, cost, most))

    def voters(self, weights: Weights) -> NBest:
        """The best paths of a search without a first pass."""
        cost = (
            self.lattice.graph
            + weights.scale * self.confusion
            + weights.word_penalty * (self.lattice.label > 0)
        )
        paths = self.nbest(cost, VOTERS)
        return NBest(paths.words, paths.sums(cost))

    def decide(
        self, weights: Weights, word_costs: np.ndarray, voters: NBest | None = None
    ) -> tuple[list[int], Lattice]:
        """The chosen words, and the lattice to write, whose best path they are at ``output_lm_weight``."""
        cost = self.costs(weights, word_costs)
        found = self.nbest(cost, NBEST if weights.minimum_risk else 1)
        chosen = choose(found.sums(cost), found.apart, voters and found.judged_by(voters), weights)
        path = found.arcs[found.first[chosen] : found.first[chosen + 1]]
        at = output_lm_weight(weights, self.from_first_pass)
        if self.from_first_pass:
            # LM rescoring takes the old LM out of the graph costs, so those are not scaled.
            acoustic = self.lattice.acoustic / weights.lm_weight
            scaled = self.lattice.acoustic * (at / weights.lm_weight)
            lattice = self.lattice.with_costs(cost - acoustic, scaled)
        else:
            acoustic = weights.scale * self.confusion
            lattice = replace(self.lattice, graph=cost - acoustic, acoustic=at * acoustic)
        return self.lattice.words(path), promote(lattice, path, [at])


def output_lm_weight(weights: Weights, from_first_pass: bool) -> int:
    """The LM weight at which a written lattice gives the tuned result."""
    kept = from_first_pass and weights.lm_weight in STOCK_LM_WEIGHTS
    return int(weights.lm_weight) if kept else OUTPUT_LM_WEIGHT
