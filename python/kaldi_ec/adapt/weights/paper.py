"""Algorithms 1 to 3 of Buzo et al. They take ``overlap.uncertainty`` and give a row for each unit."""

from collections.abc import Iterable, Sequence

import numpy as np

from kaldi_ec.adapt.units import Units

WEIGHTINGS = {
    "inverse": lambda c: 1 / c,  # equation 9
    "exponential": lambda c: np.exp(-c),
    "complement": lambda c: 1.001 - c,
}
COVERAGE = 0.9  # of a unit's confusion, by the rivals that it chooses for itself
MISMATCH, DELETION, INSERTION = 4, 2, 1  # table II


def mean_uncertainty(
    uncertainty: np.ndarray, units: Units, rivals: int, errors: np.ndarray | None = None
) -> np.ndarray:
    """Equation 8 over each unit's ``rivals`` most confused units; with 0, over as many as matter to it.

    ``errors`` makes it Algorithm 3. A unit that was never misrecognised keeps Algorithm 1.
    """
    result = np.ones((len(units), len(uncertainty)))
    for unit in range(len(units)):
        if not len(others := np.flatnonzero(units.separable[unit])):
            continue
        own = uncertainty[:, unit, others]
        overall = np.log(own).sum(axis=0)  # equation 7
        confusion = np.exp(overall - overall.max())
        if errors is not None and errors[unit, others].any():
            confusion = errors[unit, others]
            own = np.sqrt(own * confusion)
        order = np.lexsort((-overall, -confusion))
        count = rivals or int(np.searchsorted(np.cumsum(confusion[order]), COVERAGE * confusion.sum())) + 1
        result[unit] = own[:, order[:count]].mean(axis=1)
    return result


def weights_from(mean: np.ndarray, weighting: str = "inverse") -> np.ndarray:
    """With mean 1, where the paper's sum to 1: that would change the acoustic scale."""
    weights = WEIGHTINGS[weighting](mean)
    return weights / weights.mean(axis=1, keepdims=True)


def without_weakest(weights: np.ndarray, remove: int) -> np.ndarray:
    """0 for each unit's ``remove`` lowest weights, and 1 for the others."""
    ranks = np.argsort(np.argsort(weights, axis=1, kind="stable"), axis=1)
    return (ranks >= remove).astype(np.float64)


def greedy_removal(uncertainty: np.ndarray, units: Units, remove: int) -> np.ndarray:
    """Algorithm 2: again and again, drop the feature that least separates a unit from its nearest rival."""
    kept = np.ones((len(units), len(uncertainty)))
    for unit, row in enumerate(kept):
        own = np.log(uncertainty[:, unit])
        for _ in range(remove):
            nearest = np.where(units.separable[unit], row @ own, -np.inf).argmax()
            row[np.where(row > 0, own[:, nearest], -np.inf).argmax()] = 0
    return kept


def warp(spoken: Sequence[str], heard: Sequence[str]) -> list[tuple[int, int]]:
    """The nodes of the cheapest DTW path from the first phones of both strings to their last."""
    cost = np.full((len(spoken) + 1, len(heard) + 1), np.inf).tolist()
    cost[0][0] = 0
    for i, intended in enumerate(spoken):
        above, row = cost[i], cost[i + 1]
        for j, phone in enumerate(heard):
            row[j + 1] = min(above[j], above[j + 1] + DELETION, row[j] + INSERTION) + MISMATCH * (
                intended != phone
            )
    nodes, i, j = [], len(spoken), len(heard)
    while i and j:
        nodes.append((i - 1, j - 1))
        steps = (
            (cost[i - 1][j - 1], 1, 1),
            (cost[i - 1][j] + DELETION, 1, 0),
            (cost[i][j - 1] + INSERTION, 0, 1),
        )
        _, up, left = min(steps, key=lambda step: step[0])
        i, j = i - up, j - left
    return nodes[::-1]


def error_rates(pairs: Iterable[tuple[Sequence[str], Sequence[str]]], units: Units) -> np.ndarray:
    """Equation 10, from pairs of spoken and recognised phones. A state takes the rates of its phone."""
    number = {phone: index for index, phone in enumerate(dict.fromkeys(units.phones))}
    errors, occurrences = np.zeros((len(number),) * 2), np.zeros(len(number))
    for spoken, heard in pairs:
        np.add.at(occurrences, [number[phone] for phone in spoken], 1)
        for i, j in warp(spoken, heard):
            if spoken[i] != heard[j] and heard[j] in number:
                errors[number[spoken[i]], number[heard[j]]] += 1
    index = [number[phone] for phone in units.phones]
    return (errors / np.maximum(occurrences, 1)[:, None])[np.ix_(index, index)]
