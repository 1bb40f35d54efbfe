"""Learns the weights of decoding by minimum-risk training on held-out N-best lists.

The objective is the expected number of word errors plus a Gaussian prior, which holds the weights at its mean
(the pool's weights, or the defaults) until the evidence outweighs it.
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

_POSTERIOR_SCALE = 2.0  # multiplies a list's costs, at the weights that the list was made with
_MIN_SCALE_ALONE = 0.2
# The order of the features, and of the weights as a vector. Phone counts follow.
_GRAPH, _ACOUSTIC, _CONFUSION, _WORDS, _PHONES = range(5)


@dataclass(frozen=True)
class Competitors:
    """The N-best list of one held-out utterance. Each array has a row for each hypothesis."""

    features: np.ndarray  # what the weights multiply, less the first hypothesis's
    errors: np.ndarray  # word errors against the transcript
    distances: np.ndarray  # edit distances to the other hypotheses
    phone_risk: np.ndarray | None  # expected errors under a search without the first pass
    weight: float = 1.0  # of the utterance, from ``Split.weights``

    @staticmethod
    def of(
        hypotheses: Hypotheses | None,
        reference: Sequence[int],
        weights: Weights,
        finder: WordFinder,
        phone_nbest: NBest | None,
    ) -> "Competitors":
        """The best paths under ``weights``. If the search found nothing, the one hypothesis is empty."""
        hypotheses = hypotheses or Hypotheses(linear_lattice([]), np.zeros(1), from_first_pass=False)
        lattice = hypotheses.lattice
        paths = hypotheses.nbest(hypotheses.costs(weights, finder.word_costs(weights)))
        first, words = paths.words
        distinct, which = np.unique(words, return_inverse=True)
        word_counts = np.zeros((len(first) - 1, len(distinct)), np.float32)
        np.add.at(word_counts, (np.repeat(np.arange(len(word_counts)), np.diff(first)), which), np.float32(1))
        columns = [paths.sums(cost) for cost in (lattice.graph, lattice.acoustic, hypotheses.confusion)]
        features = np.column_stack([*columns, np.diff(first), word_counts @ finder.word_phones[distinct]])
        errors = edit_distances(np.append(0, first + len(reference)), np.append(reference, words), 1)[0, 1:]
        distances = np.minimum(paths.distances, 255).astype(np.uint8)
        return Competitors(
            (features - features[0]).astype(np.float32),
            errors,
            distances,
            None if phone_nbest is None else paths.risk_under(phone_nbest),
        )


@dataclass(frozen=True)
class PriorWidths:
    """The prior's standard deviations: moving a weight this far costs as much as half a word error."""

    log_lm_weight: float
    scale: float
    word_penalty: float
    phone_penalty: float


FROM_DEFAULTS = PriorWidths(0.25, 0.35, 0.3, 0.2)
FROM_POOL = PriorWidths(0.08, 0.05, 0.1, 0.08)
LM_WEIGHT_ONLY = PriorWidths(0.25, 0.0, 0.0, 0.0)


def _informative(nbest_lists: Sequence[Competitors]) -> list[Competitors]:
    """The lists whose hypotheses differ in errors. No weights can change the others' result."""
    return [nbest for nbest in nbest_lists if np.ptp(nbest.errors)]


class _Risk:
    """The expected word errors of some lists, and their gradient, as a function of the weights.

    Larger weights sharpen the posterior, which alone lowers the expected errors. So costs are scaled
    to the spread that they have at ``nbest_vector``, the weights that made the lists, and only the
    weights' proportions count.
    """

    def __init__(self, nbest_lists: Sequence[Competitors], nbest_vector: np.ndarray) -> None:
        features = np.concatenate([nbest.features for nbest in nbest_lists]).astype(np.float64)
        self._features = scipy.sparse.csr_array(features)  # hypotheses differ in few phones
        self._errors = np.concatenate([nbest.errors for nbest in nbest_lists])
        sizes = np.array([len(nbest.errors) for nbest in nbest_lists])
        self._weights = np.array([nbest.weight for nbest in nbest_lists])
        self._first = np.cumsum(sizes) - sizes
        self._list_of = np.repeat(np.arange(len(nbest_lists)), sizes)
        shares = (self._weights / sizes)[self._list_of, None]
        self._moments = features.T @ (features * shares) + 1e-9 * np.eye(features.shape[1])
        self._target_spread = _POSTERIOR_SCALE * np.sqrt(nbest_vector @ self._moments @ nbest_vector)

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        first = self._first
        list_of = self._list_of
        square = vector @ self._moments @ vector
        scale = self._target_spread / np.sqrt(square)
        costs = scale * (self._features @ vector)
        posteriors = np.exp(np.minimum.reduceat(costs, first)[list_of] - costs)
        posteriors /= np.add.reduceat(posteriors, first)[list_of]
        risks = np.add.reduceat(posteriors * self._errors, first)
        gradient = self._features.T @ (
            -scale * self._weights[list_of] * posteriors * (self._errors - risks[list_of])
        )
        return self._weights @ risks, gradient - (gradient @ vector) * (self._moments @ vector) / square


class CvErrors(NamedTuple):
    """The results of weights on the lists that they were not fitted to."""

    errors: np.ndarray  # of each list, at minimum risk
    expected_gain: float  # in word errors, over the prior mean; unlike a count, no one utterance tips it


class WeightFitter:
    """Fits ``Weights`` to N-best lists. The penalties of ``phones`` are fitted only with a first pass."""

    def __init__(self, phones: Sequence[str], with_first_pass: bool) -> None:
        self._phones = phones
        self._with_first_pass = with_first_pass

    def _vector(self, weights: Weights) -> np.ndarray:
        penalties = (weights.phone_penalties.get(phone, 0.0) for phone in self._phones)
        return np.array([1.0, 1 / weights.lm_weight, weights.scale, weights.word_penalty, *penalties])

    def errors(self, nbest_lists: Sequence[Competitors], weights: Weights) -> np.ndarray:
        """The word errors of the hypothesis that ``weights`` choose from each list."""
        vector = self._vector(weights)
        errors = []
        for nbest in nbest_lists:
            costs = nbest.features @ vector
            if weights.minimum_risk:
                chosen = choose(costs, nbest.distances, nbest.phone_risk, weights)
            else:
                chosen = int(costs.argmin())
            errors.append(nbest.errors[chosen])
        return np.array(errors, np.int64)

    def fit(
        self,
        nbest_lists: Sequence[Competitors],
        prior_mean: Weights,
        widths: PriorWidths,
        nbest_weights: Weights,
    ) -> Weights:
        """Minimise the expected errors plus the prior. ``nbest_weights`` are those that made the lists."""
        nbest_lists = _informative(nbest_lists)
        if not nbest_lists:
            return prior_mean
        risk = _Risk(nbest_lists, self._vector(nbest_weights))
        centre = self._vector(prior_mean)
        phone_width = widths.phone_penalty if self._with_first_pass else 0.0
        deviations = np.array(
            [0, widths.log_lm_weight, widths.scale, widths.word_penalty, *[phone_width] * len(self._phones)]
        )

        def vector_at(z_scores: np.ndarray) -> np.ndarray:
            vector = centre + deviations * z_scores
            vector[_ACOUSTIC] = centre[_ACOUSTIC] * np.exp(deviations[_ACOUSTIC] * z_scores[_ACOUSTIC])
            return vector

        def objective(z_scores: np.ndarray) -> tuple[float, np.ndarray]:
            vector = vector_at(z_scores)
            value, gradient = risk(vector)
            gradient[_ACOUSTIC] *= vector[_ACOUSTIC]
            return value + 0.5 * z_scores @ z_scores, deviations * gradient + z_scores

        bounds = [(-8.0, 8.0)] * len(centre)
        lowest = 0.0 if self._with_first_pass else _MIN_SCALE_ALONE
        bounds[_CONFUSION] = (min(0.0, (lowest - prior_mean.scale) / max(widths.scale, 1e-9)), 8.0)
        result = scipy.optimize.minimize(
            objective,
            np.zeros(len(centre)),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": 40},
        )
        vector = vector_at(result.x)
        rounded = [round(float(value), 3) + 0.0 for value in vector]  # adding 0 turns -0.0 into 0.0
        return replace(
            prior_mean,
            lm_weight=round(float(1 / vector[_ACOUSTIC]), 2),
            scale=max(rounded[_CONFUSION], 0.0),
            word_penalty=rounded[_WORDS],
            phone_penalties={phone: value for phone, value in zip(self._phones, rounded[_PHONES:]) if value},
        )

    def cross_validate(
        self,
        nbest_lists: Sequence[Competitors],
        split: Split,
        prior_mean: Weights,
        widths: PriorWidths,
        nbest_weights: Weights,
    ) -> CvErrors:
        """Fit without each fold and test on it. There is a list for each row of ``split``."""
        errors = np.zeros(len(nbest_lists), np.int64)
        gain = 0.0
        for held, rest in split.row_folds:
            tested = [nbest_lists[row] for row in held]
            weights = replace(
                self.fit([nbest_lists[row] for row in rest], prior_mean, widths, nbest_weights),
                minimum_risk=True,
            )
            errors[held] = self.errors(tested, weights)
            informative = _informative(tested)
            if informative:
                risk = _Risk(informative, self._vector(nbest_weights))
                gain += risk(self._vector(prior_mean))[0] - risk(self._vector(weights))[0]
        return CvErrors(errors, gain)
