"""Word lattices whose costs are kept distances, so that any weights can be put on them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.settings import Weights
from kaldi_ec.formats.lattice import Lattice, ragged_sums
from kaldi_ec.search.minimum_risk import edit_distances, expected_errors, promote
from kaldi_ec.search.paths import nbest_ragged

NBEST = 100
_PHONE_NBEST = 50  # paths kept from a search without the first pass
_POSTERIOR_SCALE = 1.2  # multiplies the costs of an N-best list before they become posteriors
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
        """The paths' words as a ragged array (first, words)."""
        labels = self.lattice.label[self.arcs]
        return np.append(0, np.cumsum(labels > 0))[self.first], labels[labels > 0]

    @cached_property
    def distances(self) -> np.ndarray:
        """The word edit distance between each two paths."""
        return edit_distances(*self.words, NBEST)

    def risk_under(self, other: "NBest") -> np.ndarray:
        """Each path's expected word errors, under the posterior of another search's N-best list."""
        first, words = self.words
        other_first, other_words = other.words
        size = len(first) - 1
        distances = edit_distances(
            np.append(first, first[-1] + other_first[1:]), np.append(words, other_words), size
        )
        return expected_errors(other.costs, distances[:, size:])


class NBest(NamedTuple):
    """An N-best list without its lattice: the words as a ragged array (first, words), and their costs."""

    words: tuple[np.ndarray, np.ndarray]
    costs: np.ndarray


def choose(costs: np.ndarray, distances: np.ndarray, phone_risk: np.ndarray | None, weights: Weights) -> int:
    """The index of the hypothesis of minimum Bayes risk.

    ``distances`` are the edit distances between the hypotheses. ``phone_risk`` is their ``risk_under`` the
    N-best list of a search without the first pass, and is mixed in with the weight ``weights.vote``.
    """
    risk = expected_errors(_POSTERIOR_SCALE * costs, distances)
    if phone_risk is not None:
        risk = (1 - weights.vote) * risk + weights.vote * phone_risk
    return int(risk.argmin())


@dataclass(frozen=True)
class Hypotheses:
    """A word lattice with the grammar's or the first pass's costs, and the error model's kept beside them."""

    lattice: Lattice
    confusion: np.ndarray  # the error model's unscaled cost on each arc
    from_first_pass: bool

    def costs(self, weights: Weights, word_costs: np.ndarray) -> np.ndarray:
        """Each arc's total cost. ``word_costs`` holds the penalty of each word id."""
        lattice_costs = self.lattice.costs(weights.lm_weight)
        return lattice_costs + weights.scale * self.confusion + word_costs[self.lattice.label]

    def nbest(self, cost: np.ndarray, most: int = NBEST) -> RankedPaths:
        return RankedPaths(self.lattice, *nbest_ragged(self.lattice, cost, most))

    def phone_nbest(self, weights: Weights) -> NBest:
        """The N-best list of a search without a first pass, for ``decide`` to mix into the risk."""
        cost = (
            self.lattice.graph
            + weights.scale * self.confusion
            + weights.word_penalty * (self.lattice.label > 0)
        )
        paths = self.nbest(cost, _PHONE_NBEST)
        return NBest(paths.words, paths.sums(cost))

    def decide(
        self, weights: Weights, word_costs: np.ndarray, phone_nbest: NBest | None = None
    ) -> tuple[list[int], Lattice]:
        """The chosen words, and the lattice to write, whose best path they are at ``output_lm_weight``."""
        cost = self.costs(weights, word_costs)
        paths = self.nbest(cost, NBEST if weights.minimum_risk else 1)
        phone_risk = None if phone_nbest is None else paths.risk_under(phone_nbest)
        chosen = choose(paths.sums(cost), paths.distances, phone_risk, weights)
        path = paths.arcs[paths.first[chosen] : paths.first[chosen + 1]]
        lm_weight = output_lm_weight(weights, self.from_first_pass)
        if self.from_first_pass:
            # LM rescoring takes the old LM out of the graph costs, so those are not scaled.
            acoustic = self.lattice.acoustic / weights.lm_weight
            scaled = self.lattice.acoustic * (lm_weight / weights.lm_weight)
            lattice = self.lattice.with_costs(cost - acoustic, scaled)
        else:
            acoustic = weights.scale * self.confusion
            lattice = replace(self.lattice, graph=cost - acoustic, acoustic=lm_weight * acoustic)
        return self.lattice.words(path), promote(lattice, path, [lm_weight])


def output_lm_weight(weights: Weights, from_first_pass: bool) -> int:
    """The LM weight at which a written lattice gives the tuned result."""
    kept = from_first_pass and weights.lm_weight in STOCK_LM_WEIGHTS
    return int(weights.lm_weight) if kept else OUTPUT_LM_WEIGHT
