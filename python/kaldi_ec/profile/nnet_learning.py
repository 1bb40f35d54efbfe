"""Adapts a network to a pool, and to each speaker."""

from collections.abc import Mapping, Sequence
from functools import partial

from kaldi_ec.adapt.gmm.adapter import Take
from kaldi_ec.adapt.nnet.delta import NnetDelta
from kaldi_ec.adapt.nnet.trainer import SCALES, WHOLE
from kaldi_ec.am.nnet3.model import NnetModel
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.profile.base import Fitted
from kaldi_ec.profile.nnet_base import NnetBase
from kaldi_ec.profile.study import Examination, Study, rehearsal, sampled

_Pools = Mapping[str, NnetDelta | None]  # by speaker


def network_misfits(base: NnetBase, own: list[Utterance]) -> dict[str, str]:
    return base.tutor.faults([base.take(said) for said in own])


def network_contribution(base: NnetBase, _: None, own: list[Utterance]) -> list[Take]:
    return [base.take(said) for said in own]


def network_pool(base: NnetBase, takes: list[list[Take]], members: list[int]) -> NnetDelta:
    return NnetDelta.between(base.model, base.tutor.pooled([take for at in members for take in takes[at]]))


def _start(base: NnetBase, pool: NnetDelta | None, takes: Sequence[Take]) -> tuple[NnetModel, float]:
    return (base.model, 0.0) if pool is None else base.tutor.leaning(pool.applied(base.model), takes)


def network_study(base: NnetBase, pools: _Pools, own: list[Utterance]) -> Study:
    pool, takes, ear = pools[own[0].speaker], [base.take(said) for said in own], base.ear(Fitted(base.model))
    before = [ear(Take(said.utt, (), base.features(said.raw, said.cmvn, as_today=True))) for said in own]
    exam, (start, weight) = (
        Examination[NnetModel](base, own, takes, before, Fitted),
        _start(base, pool, takes),
    )
    found = base.tutor.tuned(start, takes, exam.split, exam.judge, exam.errors_before, (SCALES, WHOLE))
    record: dict[str, object] = {"adaptation": found.recipe, "reason": found.reason}
    if found.model and pool:
        record["pool_weight"] = weight
    folds = found.folds or [base.model] * len(exam.split.folds)
    return exam.study(folds, partial(NnetDelta.between, base.model), found.model, record)


def network_sample(base: NnetBase, pools: _Pools, own: list[Utterance]) -> Study:
    rest, judged = rehearsal(base, own)
    if not (taught := [base.take(said) for said in rest]):
        return Study({})
    model = base.tutor.taught(_start(base, pools[own[0].speaker], taught)[0], taught, WHOLE)
    lattices = list(map(base.ear(Fitted(model)), map(base.take, judged)))
    return sampled(NnetDelta.between(base.model, model), judged, lattices, [None] * len(judged))
