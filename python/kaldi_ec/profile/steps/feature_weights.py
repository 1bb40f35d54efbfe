"""Feature weights of a Gaussian model, for all speakers together, learned from their held-out competitors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kaldi_ec.adapt.dev_set import DevUtterance
from kaldi_ec.adapt.weights.learned import (
    DiscriminativeStats,
    StackedStats,
    StatsAccumulator,
    learn,
    stack_stats,
)
from kaldi_ec.am.gmm import GmmModel
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.gmm_base import GmmBase
from kaldi_ec.profile.held_out import HeldOutDecodes, Row, by_model, decode_rows
from kaldi_ec.profile.params import SpeakerParams
from kaldi_ec.profile.results import FEATURE_WEIGHTS, StepResult
from kaldi_ec.profile.steps.step import Membership, Run, Step
from kaldi_ec.profile.store import POOL, SPEAKERS, Store

_STRENGTHS = (1000, 300, 100, 30, 10)  # of the pull towards the starting weights
_MOST_CHANGE = 0.25  # root mean square; beyond it, sentences win that were not among the competitors


def _statistics(
    base: Base, _: None, decoded: Sequence[tuple[Row, Lattice]]
) -> list[DiscriminativeStats | None]:
    """Work for an executor: how each of one speaker's transcripts stands against its competitors."""
    assert isinstance(base, GmmBase)
    lattices = (lattice for _, lattice in decoded)
    found = []
    for model, rows in by_model(base, [row for row, _ in decoded]):
        gmm = model.model
        assert isinstance(gmm, GmmModel)
        lm_weight = 1 / base.config.beams.acwt
        accumulator = StatsAccumulator(base.graphs.transcript_graph, gmm, gmm, base.units, lm_weight)
        for each, *_rest in rows:
            recording = DevUtterance(each.utt, each.speaker, each.words, model.features(each.features))
            found.append(accumulator.accumulate(recording, next(lattices)))
    return found


def _expected_errors(stats: StackedStats, change: np.ndarray, rows: int) -> np.ndarray:
    """In each row after a change of the weights, if its competitors and their alignments stay as they are."""
    odds = np.exp(np.minimum(stats.score_diff + stats.gradient @ change.ravel().astype(np.float32), 200))
    total = 1 + np.bincount(stats.utterance, odds, rows)
    return np.bincount(stats.utterance, odds * stats.errors, rows) / total


def _best_strength(
    decodes: HeldOutDecodes, stats: StackedStats, start: np.ndarray
) -> tuple[int, list[np.ndarray]] | None:
    """With each fold's weights; None if no gain is in sight. Decoding is slow, so the competitors choose."""
    folds = decodes.split.row_folds
    size = len(decodes.rows)
    before = fewest = _expected_errors(stats, 0 * start, size)
    best = None
    for strength in _STRENGTHS:
        by_fold = [learn(stats, start, rest, strength) for _, rest in folds]
        errors = np.concatenate(
            [_expected_errors(stats, each - start, size)[held] for each, (held, _) in zip(by_fold, folds)]
        )
        is_better = decodes.guard.total(errors) < decodes.guard.total(fewest)
        if not is_better or np.std(by_fold[0] - start) > _MOST_CHANGE:
            break
        best = strength, by_fold
        fewest = errors
    return best if best and decodes.guard.accepts(before, fewest) else None


def _tried(
    run: Run, decodes: HeldOutDecodes, by_fold: Sequence[np.ndarray], note: str, is_proven: bool = False
) -> tuple[bool, HeldOutDecodes]:
    rows = [row._replace(feature_weights=by_fold[row.fold]) for row in decodes.rows]
    lattices = run.executor.run(f"feature weights, {note}", decode_rows, None, decodes.per_speaker(rows))
    is_kept, decodes = decodes.tried(FEATURE_WEIGHTS, decodes.joined(lattices), note, is_proven)
    return is_kept, replace(decodes, rows=rows) if is_kept else decodes


@dataclass(frozen=True)
class FeatureWeightsStep(Step):
    name = FEATURE_WEIGHTS
    from_pool: np.ndarray | None = None
    for_speakers: np.ndarray | None = None

    def as_pool(self) -> "FeatureWeightsStep":
        return FeatureWeightsStep(self.from_pool)

    def why_not(self, run: Run, decodes: HeldOutDecodes) -> str | None:
        if not isinstance(run.base, GmmBase):
            return "a network's are part of its adaptation"
        return super().why_not(run, decodes)

    def fit(self, run: Run, decodes: HeldOutDecodes) -> tuple[Step, HeldOutDecodes]:
        """Tries the pool's weights, and then better ones."""
        base = run.base
        assert isinstance(base, GmmBase)
        decoded = decodes.per_speaker(list(zip(decodes.rows, decodes.lattices)))
        stats = stack_stats(
            decodes.joined(run.executor.run("collecting competitors", _statistics, None, decoded))
        )
        decodes = decodes.noting(StepResult(FEATURE_WEIGHTS, None, False, "no gain in sight"))
        kept = None
        if self.from_pool is not None:
            by_fold = [self.from_pool] * len(decodes.split.folds)
            is_kept, decodes = _tried(run, decodes, by_fold, "the pool's", run.trusts_pool)
            kept = self.from_pool if is_kept else None
        if stats is not None:
            start = np.ones((len(base.units), base.family.target.dim)) if kept is None else kept
            stats = replace(
                stats, score_diff=stats.score_diff + stats.gradient @ (start - 1).ravel().astype(np.float32)
            )
            if best := _best_strength(decodes, stats, start):
                strength, by_fold = best
                is_kept, decodes = _tried(run, decodes, by_fold, "the speakers' own")
                if is_kept:
                    kept = learn(stats, start, np.arange(len(decodes.rows)), strength)
        return FeatureWeightsStep(run.for_later_speakers(self.from_pool, kept), kept), decodes

    def apply(self, params: SpeakerParams, who: Membership) -> SpeakerParams:
        return replace(params, feature_weights=who.choose(self.for_speakers, self.from_pool))

    def save(self, store: Store) -> None:
        store.add_arrays(store.stack_file(POOL), feature_weights=self.from_pool)
        store.add_arrays(store.stack_file(SPEAKERS), feature_weights=self.for_speakers)

    @classmethod
    def load(cls, store: Store, base: Base) -> "FeatureWeightsStep":
        return cls(
            *(store.arrays(store.stack_file(name)).get("feature_weights") for name in (POOL, SPEAKERS))
        )
