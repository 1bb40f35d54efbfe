"""``--algorithm auto``: cross-validation chooses between no weights, the paper's, and trained ones.

Training starts from unit weights, or from Algorithm 1's if those are clearly better. A penalty holds it near
the start, and its strength is what is chosen, so the winner's held-out WER is a little optimistic. A move
that all phones share is cheaper, so unspoken phones gain too. That and the margin were chosen on digits
outside the test set, and checked on speechocean762.
"""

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

STRENGTHS = (1000, 300, 100, 30, 10, 3, 1)  # of the L2 regulariser, in the order tried
UNIT = "unit"  # the name of the starting weights that are all 1


class Candidate(NamedTuple):
    """One set of weights that was tried, with its held-out WER."""

    start: str  # the name of the starting weights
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
    curve: list[Candidate]
    chosen: Candidate


def choose_weights(
    dev_set: DevSet,
    split: Split,
    units: Units,
    starts: dict[str, np.ndarray],
    weighted: Callable[[np.ndarray], GmmModel],
) -> WeightChoice:
    """Pick the best of ``starts``, then train from it at each strength, judging by held-out errors.

    The first of ``starts`` is kept unless something is significantly better. ``weighted`` builds the model
    for a [unit, feature] matrix of weights.
    """
    guard = Guard(split)
    curve: list[Candidate] = []
    errors: dict[Candidate, np.ndarray] = {}

    def record(start: str, strength: float, row_errors: np.ndarray) -> Candidate:
        candidate = Candidate(start, strength, guard.wer(row_errors))
        curve.append(candidate)
        errors[candidate] = row_errors
        log.info("held-out WER %.2f with %s", candidate.wer, candidate)
        return candidate

    def best_of(incumbent: Candidate) -> Candidate:
        best = min(curve, key=lambda candidate: candidate.wer)
        return best if guard.accepts(errors[incumbent], errors[best]) else incumbent

    for name, weights in starts.items():
        utt_errors = dev_set.baseline if name == UNIT else dev_set.errors(weighted(weights))
        record(name, np.inf, utt_errors[split.rows])
    untrained = best_of(curve[0])
    start = starts[untrained.start]
    if (stats := accumulate_stats(dev_set, units, weighted(start))) is None:
        log.warning("no transcript has a rival sentence in the grammar, so there is nothing to learn from")
        return WeightChoice(start, curve, untrained)
    for strength in STRENGTHS:
        row_errors = np.concatenate(
            [
                dev_set.errors(weighted(learn(stats, start, rest, strength)), held)
                for held, rest in split.folds
            ]
        )
        candidate = record(untrained.start, strength, row_errors)
        # Once less regularisation is significantly worse, still less will not help.
        if guard.accepts(errors[candidate], errors[min(curve, key=lambda candidate: candidate.wer)]):
            break
    if (chosen := best_of(untrained)) == untrained:
        return WeightChoice(start, curve, untrained)
    return WeightChoice(learn(stats, start, np.arange(len(dev_set)), chosen.strength), curve, chosen)
