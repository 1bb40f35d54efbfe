"""Adapts a Gaussian model to a pool, and to each speaker."""

from collections.abc import Mapping, Sequence
from functools import partial

from kaldi_ec.adapt.dev_set import Recording
from kaldi_ec.adapt.gmm.adapter import BOLD, AdaptedGmm
from kaldi_ec.adapt.gmm.choice import choose_adaptation
from kaldi_ec.adapt.gmm.delta import GmmDelta
from kaldi_ec.adapt.gmm.pool import Pool
from kaldi_ec.adapt.gmm.screening import mismatches
from kaldi_ec.adapt.gmm.statistics import GaussianStats
from kaldi_ec.adapt.weights.learned import DiscriminativeStats, StatsAccumulator
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.profile.gmm_base import GmmBase
from kaldi_ec.profile.held_out import sentences, word_errors
from kaldi_ec.profile.study import Examination, Study, rehearsal, sampled

_Pools = Mapping[str, Pool | None]  # by speaker


def gaussian_misfits(base: GmmBase, own: list[Utterance]) -> dict[str, str]:
    takes = [base.take(said) for said in own]
    faults = mismatches(base.adapter, takes)
    if (trusted := [take for take in takes if take.utt not in faults]) and faults:
        # Impaired speech fits badly too, and teaches the most. But its words are mostly recognised.
        ear = base.ear(base.scoring(base.adapter.transformed(trusted)))
        for said, take in zip(own, takes):
            if said.utt in faults and 2 * min(word_errors(said, sentences(ear(take)))) < len(said.words):
                del faults[said.utt]
    return faults


def gaussian_contribution(base: GmmBase, _: None, own: list[Utterance]) -> GaussianStats:
    return base.adapter.contribution([base.take(said) for said in own])


def gaussian_pool(base: GmmBase, stats: list[GaussianStats], members: list[int]) -> Pool:
    return Pool.learn(base.family.target.mixtures, [stats[at] for at in members], base.adapter.kinship)


def _contests(
    base: GmmBase, adapted: AdaptedGmm, own: Sequence[Utterance], lattices: Sequence[Lattice]
) -> list[DiscriminativeStats | None]:
    model, lm_weight = base.weighted(adapted.model), 1 / base.habits.beams.acwt
    referee = StatsAccumulator(
        base.decoder(model, base.graph), base.parts, model, model, base.units, lm_weight
    )
    recordings = (Recording(*said[:3], adapted.features(base.take(said).features)) for said in own)
    return list(map(referee.contest, recordings, lattices))


def gaussian_study(base: GmmBase, pools: _Pools, own: list[Utterance]) -> Study:
    adapter, takes = base.adapter.leaning_on(pools[own[0].speaker]), [base.take(said) for said in own]
    today = base.as_today(takes)
    exam = Examination(base, own, takes, list(map(base.ear(base.scoring(today)), takes)), base.scoring)
    found = choose_adaptation(adapter, takes, exam.split, exam.judge, exam.errors_before, True)
    record: dict[str, object] = {"adaptation": found.recipe, "reason": found.reason}
    if found.adapted and adapter.pool:
        record["pool_weight"] = round(found.adapted.pool_weight, 2)
    folds, change_of = (
        found.folds or [today] * len(exam.split.folds),
        partial(GmmDelta.between, base.family.target),
    )
    return exam.study(folds, change_of, found.adapted, record, partial(_contests, base))


def gaussian_sample(base: GmmBase, pools: _Pools, own: list[Utterance]) -> Study:
    adapter, (rest, judged) = base.adapter.leaning_on(pools[own[0].speaker]), rehearsal(base, own)
    if not rest:
        return Study({})
    start = adapter.transformed(taught := [base.take(said) for said in rest])
    coverage = base.splitter.coverage([[word for said in rest for word in said.words]])
    recipe = BOLD if coverage.is_complete else adapter.as_free_as_needed(taught, start)
    adapted = adapter.refined(taught, start, recipe)
    lattices = list(map(base.ear(base.scoring(adapted)), map(base.take, judged)))
    change = GmmDelta.between(base.family.target, adapted)
    return sampled(change, judged, lattices, _contests(base, adapted, judged, lattices))
