"""Algorithms 1 to 3 of Buzo et al. (see docs/adapting.md).

They take the [feature, unit, unit] array of ``overlap.uncertainty``, and return [unit, feature] arrays.

Our departures from the paper:
- Weights have mean 1, not sum 1, which would shift the acoustic scale. Overlaps are divided by the phone's
  own area, so that its overlap with itself is 1, as the paper states.
- A phone gathers its contexts, positions and stresses, and a state is the even mixture of its pdfs. A pdf
  that several phones share gets the mean of their weights, and loses its K weakest features. Phones that
  share most of their pdfs are not each other's rivals.
- The integral's bounds of ±100 double until they hold 95% of a feature's mass.
- A removed feature scores one Gaussian fitted to the whole model, so that phones which drop different
  features stay comparable.
- In Algorithm 3, a phone that was never misrecognised keeps Algorithm 1.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from kaldi_ec.adapt.units import Units

WEIGHTINGS = {
    "inverse": lambda c: 1 / c,  # equation 9
    "exponential": lambda c: np.exp(-c),
    "complement": lambda c: 1.001 - c,
}
COVERAGE = 0.9  # with --rivals 0, a unit takes competitors until they cover this share of its confusion
MISMATCH, DELETION, INSERTION = 4, 2, 1  # DTW costs, from table II


def mean_uncertainty(
    uncertainty: np.ndarray, units: Units, rivals: int, errors: np.ndarray | None = None
) -> np.ndarray:
    """Equation 8: each feature's uncertainty, averaged over a unit's most confusable competitors.

    ``rivals`` is their number, the paper's m; 0 chooses it for each unit by ``COVERAGE``. This is Algorithm
    1, or Algorithm 3 given ``errors`` from ``error_rates``. A unit that was never misrecognised keeps
    Algorithm 1.
    """
    result = np.ones((len(units), len(uncertainty)))
    for unit in range(len(units)):
        if not len(others := np.flatnonzero(units.separable[unit])):
            continue
        pairwise = uncertainty[:, unit, others]
        overall = np.log(pairwise).sum(axis=0)  # equation 7
        confusion = np.exp(overall - overall.max())
        if errors is not None and errors[unit, others].any():
            confusion = errors[unit, others]
            pairwise = np.sqrt(pairwise * confusion)
        order = np.lexsort((-overall, -confusion))
        count = rivals or int(np.searchsorted(np.cumsum(confusion[order]), COVERAGE * confusion.sum())) + 1
        result[unit] = pairwise[:, order[:count]].mean(axis=1)
    return result


def weights_from(mean: np.ndarray, weighting: str = "inverse") -> np.ndarray:
    """Weights from mean uncertainties. They average 1: the paper's sum of 1 would rescale the acoustics."""
    weights = WEIGHTINGS[weighting](mean)
    return weights / weights.mean(axis=1, keepdims=True)


def without_weakest(weights: np.ndarray, remove: int) -> np.ndarray:
    """0 for each unit's ``remove`` lowest weights, and 1 for the others."""
    ranks = np.argsort(np.argsort(weights, axis=1, kind="stable"), axis=1)
    return (ranks >= remove).astype(np.float64)


def greedy_removal(uncertainty: np.ndarray, units: Units, remove: int) -> np.ndarray:
    """Algorithm 2: repeatedly drop the feature that least separates a unit from its nearest competitor."""
    kept = np.ones((len(units), len(uncertainty)))
    for unit, row in enumerate(kept):
        log_pairwise = np.log(uncertainty[:, unit])
        for _ in range(remove):
            nearest = np.where(units.separable[unit], row @ log_pairwise, -np.inf).argmax()
            row[np.where(row > 0, log_pairwise[:, nearest], -np.inf).argmax()] = 0
    return kept


def warp(ref: Sequence[str], hyp: Sequence[str]) -> list[tuple[int, int]]:
    """Align two phone strings by DTW, and return the (ref index, hyp index) pairs of the best path."""
    cost = np.full((len(ref) + 1, len(hyp) + 1), np.inf).tolist()
    cost[0][0] = 0
    for i, intended in enumerate(ref):
        above = cost[i]
        row = cost[i + 1]
        for j, phone in enumerate(hyp):
            mismatch = 0 if intended == phone else MISMATCH
            row[j + 1] = min(above[j], above[j + 1] + DELETION, row[j] + INSERTION) + mismatch
    nodes = []
    i = len(ref)
    j = len(hyp)
    while i and j:
        nodes.append((i - 1, j - 1))
        steps = (
            (cost[i - 1][j - 1], 1, 1),
            (cost[i - 1][j] + DELETION, 1, 0),
            (cost[i][j - 1] + INSERTION, 0, 1),
        )
        _, up, left = min(steps, key=lambda step: step[0])
        i -= up
        j -= left
    return nodes[::-1]


def error_rates(pairs: Iterable[tuple[Sequence[str], Sequence[str]]], units: Units) -> np.ndarray:
    """Equation 10: [unit, unit] substitution rates, from pairs of reference and recognised phone strings.

    If the units are HMM states, each takes the rates of its phone.
    """
    number = {phone: index for index, phone in enumerate(dict.fromkeys(units.phones))}
    errors = np.zeros((len(number),) * 2)
    occurrences = np.zeros(len(number))
    for ref, hyp in pairs:
        np.add.at(occurrences, [number[phone] for phone in ref], 1)
        for i, j in warp(ref, hyp):
            if ref[i] != hyp[j] and hyp[j] in number:
                errors[number[ref[i]], number[hyp[j]]] += 1
    index = [number[phone] for phone in units.phones]
    return (errors / np.maximum(occurrences, 1)[:, None])[np.ix_(index, index)]
