"""Learns the weights of decoding for word errors, on held-out N-best lists.

The objective is the expected number of word errors plus a Gaussian prior, which holds the weights
at an anchor until the evidence outweighs it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from kaldi_ec.confusion.settings import Weights
from kaldi_ec.correct.hypotheses import Hypotheses, NBest, choose
from kaldi_ec.correct.word_finder import WordFinder
from kaldi_ec.formats.lattice import linear_lattice
from kaldi_ec.heldout.folds import Split
from kaldi_ec.search.minimum_risk import edit_distances

_SHARPNESS = 2.0  # of the posterior over a list, at the weights that the list was made with
_LOWEST_SCALE_ALONE = 0.2
# The order of the features, and of the weights as a vector. Phone counts follow.
_GRAPH, _ACOUSTIC, _CONFUSION, _WORDS, _PHONES = range(5)


@dataclass(frozen=True)
class Competitors:
    """The rival hypotheses of one held-out utterance."""

    features: np.ndarray
    errors: np.ndarray
    apart: np.ndarray
    votes: np.ndarray | None
    weight: float = 1.0  # of its row in a split

    @staticmethod
    def of(
        found: Hypotheses | None,
        reference: Sequence[int],
        weights: Weights,
        finder: WordFinder,
        voters: NBest | None,
    ) -> "Competitors":
        """If nothing was found, the one hypothesis is no words."""
        found = found or Hypotheses(linear_lattice([]), np.zeros(1), from_first_pass=False)
        lattice = found.lattice
        best = found.nbest(found.costs(weights, finder.word_costs(weights)))
        first, words = best.words
        distinct, which = np.unique(words, return_inverse=True)
        counts = np.zeros((len(first) - 1, len(distinct)), np.float32)
        np.add.at(counts, (np.repeat(np.arange(len(counts)), np.diff(first)), which), np.float32(1))
        columns = [best.sums(cost) for cost in (lattice.graph, lattice.acoustic, found.confusion)]
        features = np.column_stack([*columns, np.diff(first), counts @ finder.word_phones[distinct]])
        errors = edit_distances(np.append(0, first + len(reference)), np.append(reference, words), 1)[0, 1:]
        apart = np.minimum(best.apart, 255).astype(np.uint8)
        return Competitors(
            (features - features[0]).astype(np.float32),
            errors,
            apart,
            voters and best.judged_by(voters),
        )


@dataclass(frozen=True)
class PriorWidths:
    """How far each weight may stray from the anchor for the price of half a word error."""

    log_lm_weight: float
    scale: float
    word_penalty: float
    phone_penalty: float


FROM_DEFAULTS = PriorWidths(0.25, 0.35, 0.3, 0.2)
FROM_POOL = PriorWidths(0.08, 0.05, 0.1, 0.08)
LM_WEIGHT_ONLY = PriorWidths(0.25, 0.0, 0.0, 0.0)


def _contested(trials: Sequence[Competitors]) -> list[Competitors]:
    return [trial for trial in trials if np.ptp(trial.errors)]


class _Risk:
    """The expected word errors of some lists, and their gradient, as a function of the weights.

    Larger weights sharpen the posterior, which alone lowers the expected errors. So costs are scaled
    to the spread that they have at ``listed``, and only the weights' proportions count.
    """

    def __init__(self, trials: Sequence[Competitors], listed: np.ndarray) -> None:
        features = np.concatenate([trial.features for trial in trials]).astype(np.float64)
        self._features = scipy.sparse.csr_array(features)  # rivals differ in few phones
        self._errors = np.concatenate([trial.errors for trial in trials])
        sizes = np.array([len(trial.errors) for trial in trials])
        self._weights = np.array([trial.weight for trial in trials])
        self._first, self._owner = np.cumsum(sizes) - sizes, np.repeat(np.arange(len(trials)), sizes)
        self._moments = features.T @ (features * (self._weights / sizes)[self._owner, None]) + 1e-9 * np.eye(
            features.shape[1]
        )
        self._target = _SHARPNESS * np.sqrt(listed @ self._moments @ listed)

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        first, owner, square = self._first, self._owner, vector @ self._moments @ vector
        gain = self._target / np.sqrt(square)
        costs = gain * (self._features @ vector)
        shares = np.exp(np.minimum.reduceat(costs, first)[owner] - costs)
        shares /= np.add.reduceat(shares, first)[owner]
        risks = np.add.reduceat(shares * self._errors, first)
        slope = self._features.T @ (-gain * self._weights[owner] * shares * (self._errors - risks[owner]))
        return self._weights @ risks, slope - (slope @ vector) * (self._moments @ vector) / square


class Check(NamedTuple):
    """Of weights fitted to other trials than they are tried on."""

    errors: np.ndarray  # of each trial, at minimum risk
    expected_gain: float  # in word errors, over the anchor; unlike a count, no one utterance tips it


class WeightFitter:
    def __init__(self, phones: Sequence[str], with_first_pass: bool) -> None:
        self._phones, self._with_first_pass = phones, with_first_pass

    def _vector(self, weights: Weights) -> np.ndarray:
        penalties = (weights.phone_penalties.get(phone, 0.0) for phone in self._phones)
        return np.array([1.0, 1 / weights.lm_weight, weights.scale, weights.word_penalty, *penalties])

    def errors(self, trials: Sequence[Competitors], weights: Weights) -> np.ndarray:
        vector, found = self._vector(weights), []
        for trial in trials:
            costs = trial.features @ vector
            found.append(
                trial.errors[
                    choose(costs, trial.apart, trial.votes, weights)
                    if weights.minimum_risk
                    else costs.argmin()
                ]
            )
        return np.array(found, np.int64)

    def fit(
        self, trials: Sequence[Competitors], anchor: Weights, spread: PriorWidths, listed_at: Weights
    ) -> Weights:
        """``listed_at`` are the weights with which the lists were made."""
        if not (trials := _contested(trials)):
            return anchor
        risk = _Risk(trials, self._vector(listed_at))
        centre = self._vector(anchor)
        phone_spread = spread.phone_penalty * self._with_first_pass
        steps = np.array(
            [0, spread.log_lm_weight, spread.scale, spread.word_penalty, *[phone_spread] * len(self._phones)]
        )

        def vector_at(moved: np.ndarray) -> np.ndarray:
            vector = centre + steps * moved
            vector[_ACOUSTIC] = centre[_ACOUSTIC] * np.exp(steps[_ACOUSTIC] * moved[_ACOUSTIC])
            return vector

        def objective(moved: np.ndarray) -> tuple[float, np.ndarray]:
            vector = vector_at(moved)
            value, slope = risk(vector)
            slope[_ACOUSTIC] *= vector[_ACOUSTIC]
            return value + 0.5 * moved @ moved, steps * slope + moved

        bounds = [(-8.0, 8.0)] * len(centre)
        lowest = 0.0 if self._with_first_pass else _LOWEST_SCALE_ALONE
        bounds[_CONFUSION] = (min(0.0, (lowest - anchor.scale) / max(spread.scale, 1e-9)), 8.0)
        found = scipy.optimize.minimize(
            objective,
            np.zeros(len(centre)),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": 40},
        )
        vector = vector_at(found.x)
        rounded = [round(float(value), 3) + 0.0 for value in vector]
        return replace(
            anchor,
            lm_weight=round(float(1 / vector[_ACOUSTIC]), 2),
            scale=max(rounded[_CONFUSION], 0.0),
            word_penalty=rounded[_WORDS],
            phone_penalties={phone: value for phone, value in zip(self._phones, rounded[_PHONES:]) if value},
        )

    def check(
        self,
        trials: Sequence[Competitors],
        split: Split,
        anchor: Weights,
        spread: PriorWidths,
        listed_at: Weights,
    ) -> Check:
        """``trials`` are the rows of ``split``."""
        errors, gain = np.zeros(len(trials), np.int64), 0.0
        for held, rest in split.row_folds:
            judged = [trials[row] for row in held]
            weights = replace(
                self.fit([trials[row] for row in rest], anchor, spread, listed_at), minimum_risk=True
            )
            errors[held] = self.errors(judged, weights)
            if contested := _contested(judged):
                risk = _Risk(contested, self._vector(listed_at))
                gain += risk(self._vector(anchor))[0] - risk(self._vector(weights))[0]
        return Check(errors, gain)
