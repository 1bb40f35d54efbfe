"""Acoustic adaptation: each speaker's tempo, model and CMVN statistics, and the LM weight that they share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.decision import UNCHANGED
from kaldi_ec.confusion.settings import check_range
from kaldi_ec.data.utterance import speaker_cmvn
from kaldi_ec.frontend.pipeline import limit_count
from kaldi_ec.heldout.folds import Learners, Split
from kaldi_ec.profile.adaptation import SpeakerAdaptation, SpeakerTask, adapt_speaker, sample_speaker
from kaldi_ec.profile.base import Base, ModelDelta
from kaldi_ec.profile.held_out import FOLDS, LM_WEIGHTS, HeldOutDecodes, Row, best_words, errors_by_weight
from kaldi_ec.profile.pace import USUAL_PACE, Pace, measure_pace, sped_up, stored_pace
from kaldi_ec.profile.params import LM_WEIGHT, SpeakerParams
from kaldi_ec.profile.pool_folds import PoolFolds, learn_pool_folds
from kaldi_ec.profile.results import ACOUSTIC, BEFORE, StepResult
from kaldi_ec.profile.steps.step import MANY_SPEAKERS, Membership, Run, Step
from kaldi_ec.profile.store import POOL, SPEAKERS, Store
from kaldi_ec.profile.transcript_check import SHUFFLED
from kaldi_ec.scoring.wer import count_errors

_POOL_SPREAD = 0.1  # how far the log of the LM weight strays from a trusted pool's for half an error
# What stored CMVN statistics count for at most, so that another microphone soon outweighs them.
_OWN_FRAMES = 1000.0
_STRANGER_FRAMES = 100.0


class SpeakerAcoustics(NamedTuple):
    cmvn: np.ndarray
    delta: ModelDelta | None  # None if adapting was not found safe
    pace: Pace = USUAL_PACE


def _why_kept(adapted: Iterable[SpeakerAdaptation]) -> str:
    """For adaptation with a higher held-out WER."""
    if all(each.is_proven for each in adapted):
        return "kept, as it clearly helps each speaker by phone errors or at nearby LM weights"
    return "kept, as this loss is within chance and adapting nearly always helps"


@dataclass(frozen=True)
class AcousticStep(Step):
    name = ACOUSTIC
    pool_lm_weight: float = LM_WEIGHT
    pool: ModelDelta | None = None
    average_cmvn: np.ndarray | None = None  # the statistics of one average frame
    lm_weight: float = LM_WEIGHT
    speakers: Mapping[str, Callable[[], SpeakerAcoustics]] = field(default_factory=dict)
    records: Mapping[str, Mapping[str, object]] = field(default_factory=dict)  # for people to read

    @classmethod
    def blank(cls, base: Base) -> "AcousticStep":
        return cls(base.config.plain_lm_weight)

    def as_pool(self) -> "AcousticStep":
        return AcousticStep(self.pool_lm_weight, self.pool, self.average_cmvn)

    def why_not(self, run: Run, decodes: HeldOutDecodes) -> None:
        """It is always tried, and it makes the first held-out decodes."""

    def fit(self, run: Run, decodes: HeldOutDecodes) -> tuple[Step, HeldOutDecodes]:
        cohort = {name: own for name, own in run.cohort.items() if name not in run.mistranscribed}
        paces = dict(
            zip(cohort, run.executor.run("measuring the pace", measure_pace, None, [*cohort.values()]))
        )
        paced = {name: sped_up(run.base, own, paces[name].tempo) for name, own in cohort.items()}
        folds = PoolFolds() if run.pool_size or not cohort else learn_pool_folds(run.executor, paced)
        tasks = {
            name: SpeakerTask(own, paced[name], self.pool or folds.pools.get(name))
            for name, own in cohort.items()
        }
        work = sample_speaker if run.is_pool else adapt_speaker
        found = dict(zip(cohort, run.executor.run("adapting to the speakers", work, None, [*tasks.values()])))
        lm_weight = self.pool_lm_weight
        if any(each.decodes for each in found.values()):
            decodes = replace(
                self._first_decodes(run, tasks, found),
                leans_on=folds.leans_on,
                is_large_pool=run.is_pool and len(cohort) >= MANY_SPEAKERS,
            )
            lm_weight = decodes.lm_weight
        elif not cohort:
            note = "the transcripts are not those of the recordings"
            decodes = replace(
                decodes, results=[StepResult(BEFORE, None, True), StepResult(ACOUSTIC, None, False, note)]
            )
        cmvn = {name: speaker_cmvn(own) for name, own in run.cohort.items()}
        total = np.sum(list(cmvn.values()), axis=0)
        speakers = {}
        records = {}
        for name in () if run.is_pool else run.cohort:
            own = found.get(name) or SpeakerAdaptation(
                {}, record={"adaptation": UNCHANGED, "reason": SHUFFLED}
            )
            pace = paces.get(name, USUAL_PACE)
            pace = pace if own.delta else pace._replace(tempo=1.0)
            speakers[name] = partial(SpeakerAcoustics, cmvn[name], own.delta, pace)
            records[name] = own.record
        learned = AcousticStep(
            run.for_later_speakers(self.pool_lm_weight, lm_weight),
            run.for_later_speakers(self.pool, folds.whole),
            total / total[0, -1] if self.average_cmvn is None else self.average_cmvn,
            lm_weight,
            speakers,
            records,
        )
        return learned, decodes

    def _best_lm_weight(self, run: Run, split: Split, errors: Sequence[Sequence[int]]) -> int:
        """``errors`` has a column for each of ``LM_WEIGHTS``. Neighbours count too, as the curve is rough."""
        config = run.base.config
        usual = self.pool_lm_weight if run.trusts_pool else config.adapted_lm_weight
        spread = _POOL_SPREAD if run.trusts_pool else config.lm_weight_spread
        near = np.exp(-0.5 * (np.subtract.outer(LM_WEIGHTS, LM_WEIGHTS) / 2) ** 2)
        smoothed = split.weights @ np.array(errors) @ (near / near.sum(axis=0))
        strayed = 0.5 * (np.log(np.divide(LM_WEIGHTS, usual)) / spread) ** 2
        return LM_WEIGHTS[int((smoothed + strayed).argmin())]

    def _first_decodes(
        self, run: Run, tasks: Mapping[str, SpeakerTask], found: Mapping[str, SpeakerAdaptation]
    ) -> HeldOutDecodes:
        """The speakers' own held-out decodes, laid out in folds that the later steps share."""
        judged = []
        for name, task in tasks.items():
            heard = task.utterances if run.is_pool or found[name].delta else task.recorded
            judged += [each for each in heard if each.utt in found[name].decodes]
        split = run.base.splitter.split(judged, FOLDS, Learners.EACH_SPEAKER)
        if not run.is_pool:
            run.base.splitter.report(split.coverage)
        folds = np.repeat(np.arange(len(split.folds)), [len(held) for held, _ in split.folds]).tolist()
        utterances = [judged[at] for at in split.rows]
        decoded = [
            found[each.speaker].decode(each.utt, number if len(split.rounds) > 1 else None)
            for each, number in zip(utterances, split.round_of.tolist())
        ]
        pairs = list(zip(utterances, decoded))
        new_errors = [errors_by_weight(each, own.lattice, LM_WEIGHTS) for each, own in pairs]
        old_errors = [
            [count_errors(each.words, words).total for words in own.baseline] for each, own in pairs
        ]
        lm_weight = self._best_lm_weight(run, split, new_errors)
        old_weight = LM_WEIGHTS.index(self._best_lm_weight(run, split, old_errors))
        decodes = HeldOutDecodes(
            split,
            [Row(each, fold, own.delta) for (each, own), fold in zip(pairs, folds)],
            [each.lattice for each in decoded],
            lm_weight,
            [best_words(each.lattice, lm_weight) for each in decoded],
            [each.baseline[old_weight] for each in decoded],
        )
        before = decodes.wer(decodes.baseline)
        adapted = sum(each.delta is not None for each in found.values())
        notes = [f"for {adapted} of {len(run.cohort)} speakers"] if 0 < adapted < len(run.cohort) else []
        if adapted and decodes.wer(decodes.words) > before:
            notes.append(_why_kept(each for each in found.values() if each.delta))
        result = StepResult(ACOUSTIC, decodes.wer(decodes.words), bool(adapted), "; ".join(notes))
        if adapted and split.is_stricter_than_use:
            result = StepResult(ACOUSTIC, None, True, "each word was said once, so none can be held out")
        return replace(decodes, results=[StepResult(BEFORE, before, True), result])

    def apply(self, params: SpeakerParams, who: Membership) -> SpeakerParams:
        if who.speaker is None or who.speaker not in self.speakers:
            cmvn = None if self.average_cmvn is None else self.average_cmvn * _STRANGER_FRAMES
            return replace(params, lm_weight=self.pool_lm_weight, cmvn=cmvn, pool=self.pool)
        cmvn, delta, pace = self.speakers[who.speaker]()
        cmvn = limit_count(cmvn, _OWN_FRAMES)
        return replace(params, lm_weight=self.lm_weight, pace=pace, cmvn=cmvn, delta=delta, pool=self.pool)

    def save(self, store: Store) -> None:
        store.stack(POOL)["lm_weight"] = self.pool_lm_weight
        store.stack(SPEAKERS)["lm_weight"] = self.lm_weight
        store.add_arrays(store.pool_file, cmvn=self.average_cmvn, **(self.pool.arrays() if self.pool else {}))
        for name, read in self.speakers.items():
            cmvn, delta, pace = read()
            store.add_arrays(store.speaker_file(name), cmvn=cmvn, **(delta.arrays() if delta else {}))
            store.speakers[name].update(
                adapted=delta is not None, **pace._asdict(), record=dict(self.records[name])
            )

    @classmethod
    def load(cls, store: Store, base: Base) -> "AcousticStep":
        def raw_cmvn(stats: np.ndarray) -> np.ndarray:
            """In version 1, the statistics have columns for the i-vector too."""
            extractor = base.front_end.ivectors
            if extractor is None or store.index["version"] > 1:
                return stats
            return np.delete(stats, slice(-1 - extractor.dim, -1), axis=1)

        def read_speaker(name: str, is_adapted: bool, pace: Pace) -> SpeakerAcoustics:
            arrays = store.arrays(store.speaker_file(name))
            delta = base.stored_delta(arrays) if is_adapted else None
            return SpeakerAcoustics(raw_cmvn(arrays["cmvn"]), delta, pace)

        speakers = {
            name: partial(read_speaker, name, entry["adapted"], stored_pace(entry, store.path))
            for name, entry in store.speakers.items()
        }
        for name in (POOL, SPEAKERS):
            check_range(f"an lm_weight in {store.path}", store.stack(name)["lm_weight"], 1, 1000)
        pool = store.arrays(store.pool_file)
        return cls(
            store.stack(POOL)["lm_weight"],
            base.stored_pool(pool),
            raw_cmvn(pool["cmvn"]) if "cmvn" in pool else None,
            store.stack(SPEAKERS)["lm_weight"],
            speakers,
            {name: entry["record"] for name, entry in store.speakers.items()},
        )
