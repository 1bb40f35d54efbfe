"""Feature weights for all speakers together, learned from the rivals in their held-out decodes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kaldi_ec.adapt.weights.learned import DiscriminativeStats, StackedStats, learn, stack_stats
from kaldi_ec.profile.gmm_base import GmmBase
from kaldi_ec.profile.held_out import HeldOutDecodes
from kaldi_ec.profile.profile import FEATURE_WEIGHTS, SpeakerPrior, Step

_STRENGTHS = (1000, 300, 100, 30, 10)
_MOST_CHANGE = 0.25  # root mean square; beyond it, sentences win that were not among the rivals


def _predicted(contests: StackedStats, change: np.ndarray, rows: int) -> np.ndarray:
    """The errors to expect in each row, if its rivals and their alignments stay as they are."""
    odds = np.exp(np.minimum(contests.lead + contests.slope @ change.ravel().astype(np.float32), 200))
    return np.bincount(contests.utterance, odds * contests.errors, rows) / (
        1 + np.bincount(contests.utterance, odds, rows)
    )


def _offer(trials: HeldOutDecodes, by_fold: Sequence[np.ndarray], is_vouched: bool, note: str) -> bool:
    rows = [row._replace(feature_weights=by_fold[row.fold]) for row in trials.rows]
    if is_kept := trials.offer(
        FEATURE_WEIGHTS, trials.decoded(f"feature weights, {note}", rows), is_vouched, note
    ):
        trials.rows = rows
    return is_kept


def try_feature_weights(
    base: GmmBase, trials: HeldOutDecodes, found: Sequence[DiscriminativeStats | None], common: SpeakerPrior
) -> np.ndarray | None:
    """The pool's weights, and then better ones. ``found`` has each row's contest without any."""
    folds, size, kept = trials.split.row_folds, len(trials.rows), common.stack.feature_weights
    trials.record(Step(FEATURE_WEIGHTS, None, False, "no gain in sight"))
    if kept is not None and not _offer(trials, [kept] * len(folds), common.vouches, "the pool's"):
        kept = None
    if (contests := stack_stats(found)) is None:
        return kept
    start = np.ones((len(base.units), base.family.target.dim)) if kept is None else kept
    contests = replace(contests, lead=contests.lead + contests.slope @ (start - 1).ravel().astype(np.float32))
    # Decoding is slow, so the rivals choose the strength, and whether it is worth a decode.
    best, fewest = None, _predicted(contests, 0 * start, size)
    before = fewest
    for strength in _STRENGTHS:
        by_fold = [learn(contests, start, rest, strength) for _, rest in folds]
        errors = np.concatenate(
            [_predicted(contests, each - start, size)[held] for each, (held, _) in zip(by_fold, folds)]
        )
        if (
            trials.guard.total(errors) >= trials.guard.total(fewest)
            or np.std(by_fold[0] - start) > _MOST_CHANGE
        ):
            break
        best, fewest = (strength, by_fold), errors
    if best and trials.guard.accepts(before, fewest) and _offer(trials, best[1], False, "learned"):
        return learn(contests, start, np.arange(size), best[0])
    return kept
