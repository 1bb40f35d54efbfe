"""Adapts a Gaussian model to a pool, and to each speaker."""

from collections.abc import Mapping, Sequence
from functools import partial

from kaldi_ec.adapt.bench import Recording
from kaldi_ec.adapt.speaker.adapter import BOLD, Adapted
from kaldi_ec.adapt.speaker.choice import choose_adaptation
from kaldi_ec.adapt.speaker.pool import Pool
from kaldi_ec.adapt.speaker.screening import mismatches
from kaldi_ec.adapt.speaker.statistics import GaussianStats
from kaldi_ec.adapt.weights.learned import Contest, Referee
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.personal.gaussian.base import GaussianBase
from kaldi_ec.personal.gaussian.difference import Difference
from kaldi_ec.personal.speech import Said
from kaldi_ec.personal.study import Examination, Study, rehearsal, sampled
from kaldi_ec.personal.trials import sentences, word_errors

_Pools = Mapping[str, Pool | None]  # by speaker


def gaussian_misfits(base: GaussianBase, own: list[Said]) -> dict[str, str]:
    takes = [base.take(said) for said in own]
    faults = mismatches(base.adapter, takes)
    if (trusted := [take for take in takes if take.utt not in faults]) and faults:
        # Impaired speech fits badly too, and teaches the most. But its words are mostly recognised.
        ear = base.ear(base.scoring(base.adapter.transformed(trusted)))
        for said, take in zip(own, takes):
            if said.utt in faults and 2 * min(word_errors(said, sentences(ear(take)))) < len(said.words):
                del faults[said.utt]
    return faults


def gaussian_contribution(base: GaussianBase, _: None, own: list[Said]) -> GaussianStats:
    return base.adapter.contribution([base.take(said) for said in own])


def gaussian_pool(base: GaussianBase, stats: list[GaussianStats], members: list[int]) -> Pool:
    return Pool.learn(base.family.target.mixtures, [stats[at] for at in members], base.adapter.kinship)


def _contests(
    base: GaussianBase, adapted: Adapted, own: Sequence[Said], lattices: Sequence[Lattice]
) -> list[Contest | None]:
    model, lm_weight = base.weighted(adapted.model), 1 / base.habits.beams.acwt
    referee = Referee(base.decoder(model, base.graph), base.parts, model, model, base.units, lm_weight)
    recordings = (Recording(*said[:3], adapted.features(base.take(said).features)) for said in own)
    return list(map(referee.contest, recordings, lattices))


def gaussian_study(base: GaussianBase, pools: _Pools, own: list[Said]) -> Study:
    adapter, takes = base.adapter.leaning_on(pools[own[0].speaker]), [base.take(said) for said in own]
    today = base.as_today(takes)
    exam = Examination(base, own, takes, list(map(base.ear(base.scoring(today)), takes)), base.scoring)
    found = choose_adaptation(adapter, takes, exam.split, exam.judge, exam.errors_before, True)
    record: dict[str, object] = {"adaptation": found.recipe, "reason": found.reason}
    if found.adapted and adapter.pool:
        record["pool_weight"] = round(found.adapted.pool_weight, 2)
    folds, change_of = (
        found.folds or [today] * len(exam.split.folds),
        partial(Difference.between, base.family.target),
    )
    return exam.study(folds, change_of, found.adapted, record, partial(_contests, base))


def gaussian_sample(base: GaussianBase, pools: _Pools, own: list[Said]) -> Study:
    adapter, (rest, judged) = base.adapter.leaning_on(pools[own[0].speaker]), rehearsal(base, own)
    if not rest:
        return Study({})
    start = adapter.transformed(taught := [base.take(said) for said in rest])
    coverage = base.splitter.coverage([[word for said in rest for word in said.words]])
    recipe = BOLD if coverage.is_complete else adapter.as_free_as_needed(taught, start)
    adapted = adapter.refined(taught, start, recipe)
    lattices = list(map(base.ear(base.scoring(adapted)), map(base.take, judged)))
    change = Difference.between(base.family.target, adapted)
    return sampled(change, judged, lattices, _contests(base, adapted, judged, lattices))
