"""``--algorithm auto``: held-out word errors choose between unit, the paper's and learned weights."""

import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.dev_set import DevSet
from kaldi_ec.adapt.units import Units
from kaldi_ec.adapt.weights.learned import accumulate_stats, learn
from kaldi_ec.am.gmm import GmmModel
from kaldi_ec.heldout.folds import Split
from kaldi_ec.heldout.guard import Guard

log = logging.getLogger(__name__)

STRENGTHS = (1000, 300, 100, 30, 10, 3, 1)
UNIT = "unit"


class Point(NamedTuple):
    """One candidate of the held-out curve."""

    start: str
    strength: float  # infinite for the starting weights themselves
    wer: float

    def __str__(self) -> str:
        if self.strength == np.inf:
            return f"{self.start} weights"
        return (
            f"weights learned from {self.start} weights "
            f"(at strength {self.strength:g}: the higher, the less they move)"
        )


class WeightChoice(NamedTuple):
    weights: np.ndarray
    curve: list[Point]
    chosen: Point


def choose_weights(
    bench: DevSet,
    split: Split,
    units: Units,
    starts: dict[str, np.ndarray],
    weighted: Callable[[np.ndarray], GmmModel],
) -> WeightChoice:
    """The first of ``starts`` stays unless another, or learning from the best of them, is clearly better."""
    guard = Guard(split)
    curve: list[Point] = []
    errors: dict[Point, np.ndarray] = {}

    def record(start: str, strength: float, made: np.ndarray) -> Point:
        curve.append(point := Point(start, strength, guard.wer(made)))
        errors[point] = made
        log.info("held-out WER %.2f with %s", point.wer, point)
        return point

    def best_of(incumbent: Point) -> Point:
        best = min(curve, key=lambda point: point.wer)
        return best if guard.accepts(errors[incumbent], errors[best]) else incumbent

    for name, weights in starts.items():
        record(
            name, np.inf, (bench.baseline if name == UNIT else bench.errors(weighted(weights)))[split.rows]
        )
    fixed = best_of(curve[0])
    start = starts[fixed.start]
    if (contests := accumulate_stats(bench, units, weighted(start))) is None:
        log.warning("no transcript has a rival sentence in the grammar, so there is nothing to learn from")
        return WeightChoice(start, curve, fixed)
    for strength in STRENGTHS:
        made = np.concatenate(
            [
                bench.errors(weighted(learn(contests, start, rest, strength)), held)
                for held, rest in split.folds
            ]
        )
        point = record(fixed.start, strength, made)
        # Once freedom clearly does harm, more of it will not help.
        if guard.accepts(errors[point], errors[min(curve, key=lambda point: point.wer)]):
            break
    if (chosen := best_of(fixed)) == fixed:
        return WeightChoice(start, curve, fixed)
    return WeightChoice(learn(contests, start, np.arange(len(bench)), chosen.strength), curve, chosen)
