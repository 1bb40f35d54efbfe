"""Builds a profile: the stages in turn, each kept only if held-out speech agrees."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from kaldi_ec.adapt.weights.learned import DiscriminativeStats
from kaldi_ec.confusion.counts import Counts
from kaldi_ec.confusion.estimator import Speaker
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.data.utterance import Cohort
from kaldi_ec.heldout.folds import Learners, Split
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.jobs.executor import Executor
from kaldi_ec.profile.base import Base, DecodeConfig, Origin
from kaldi_ec.profile.gmm_base import GmmBase
from kaldi_ec.profile.held_out import LM_WEIGHTS, HeldOutDecodes, Sentence, TrialRow, sentences, word_errors
from kaldi_ec.profile.kinds import tuition
from kaldi_ec.profile.pool_folds import PoolFolds, learn_company
from kaldi_ec.profile.profile import (
    ACOUSTIC,
    BEFORE,
    FEATURE_WEIGHTS,
    STAGES,
    Person,
    Profile,
    SpeakerParams,
    SpeakerPrior,
    Stack,
    Step,
)
from kaldi_ec.profile.steps.confusions import Confusions, Priming
from kaldi_ec.profile.steps.correction import try_correction
from kaldi_ec.profile.steps.feature_weights import try_feature_weights
from kaldi_ec.profile.steps.variants import Varied, plan_variants, try_variants
from kaldi_ec.profile.steps.verification import blank_verifier, try_verifier
from kaldi_ec.profile.study import FOLDS, Study

log = logging.getLogger(__name__)

T = TypeVar("T")
_ABRIDGED = "with a unigram of the commonest words, in place of the large grammar"
_POOL_SPREAD = 0.1  # how far the log LM weight strays from the pool's for half an error


class Made(NamedTuple):
    """A profile, and the held-out words of each utterance without it and, if they are known, with it."""

    profile: Profile
    before: dict[str, Sentence]
    after: dict[str, Sentence]


def _given(value: T) -> Callable[[], T]:
    return lambda: value


def _lm_weight(guard: Guard, errors: np.ndarray, common: SpeakerPrior, habits: DecodeConfig) -> int:
    """``errors`` has a column for each of ``LM_WEIGHTS``. Neighbours count too, since the curve is rough."""
    usual = common.stack.lm_weight if common.vouches else habits.adapted_weight
    spread = _POOL_SPREAD if common.vouches else habits.spread
    near = np.exp(-0.5 * (np.subtract.outer(LM_WEIGHTS, LM_WEIGHTS) / 2) ** 2)
    strayed = 0.5 * (np.log(np.divide(LM_WEIGHTS, usual)) / spread) ** 2
    return LM_WEIGHTS[int((guard.split.weights @ errors @ (near / near.sum(axis=0)) + strayed).argmin())]


def _begin(
    crew: Executor, cohort: Cohort, studies: Mapping[str, Study], split: Split, common: SpeakerPrior
) -> tuple[HeldOutDecodes, list[Sentence], list[DiscriminativeStats | None]]:
    """The trials after acoustic adaptation, with each row's words before that and its contest."""
    said = {each.utt: each for own in cohort.values() for each in own}
    folds = np.repeat(np.arange(len(split.folds)), [len(held) for held, _ in split.folds]).tolist()
    rows, attempts = [], []
    for item, fold, round_ in zip(split.rows, folds, split.round_of.tolist()):
        each = said[split.items[item].utt]
        attempts.append(studies[each.speaker].attempt(each.utt, round_ if split.rounds[1:] else None))
        rows.append(TrialRow(each, fold, attempts[-1].difference))
    guard, habits = Guard(split), crew.base.habits
    old = np.array([word_errors(row.said, each.before) for row, each in zip(rows, attempts)])
    new = np.array([word_errors(row.said, sentences(each.lattice)) for row, each in zip(rows, attempts)])
    trials = HeldOutDecodes(
        crew, split, rows, [each.lattice for each in attempts], _lm_weight(guard, new, common, habits)
    )
    at = LM_WEIGHTS.index(_lm_weight(guard, old, common, habits))
    before = [each.before[at] for each in attempts]
    adapted = sum(study.difference is not None for study in studies.values())
    note = f"for {adapted} of {len(studies)} speakers" if 0 < adapted < len(studies) else ""
    trials.record(
        Step(
            BEFORE, guard.wer(trials.errors(before)), True, _ABRIDGED * (crew.base.origin is Origin.ABRIDGED)
        )
    )
    trials.record(Step(ACOUSTIC, guard.wer(trials.errors(trials.found)), bool(adapted), note))
    if adapted and split.is_stricter_than_use:
        trials.steps[-1] = Step(ACOUSTIC, None, True, "each word was said once, so none can be held out")
    return trials, before, [each.contest for each in attempts]


def plain_profile(base: Base, lm_weight: float | None = None) -> Profile:
    """The recogniser as it is."""
    return Profile(
        base, blank_verifier(base), SpeakerPrior(stack=Stack(lm_weight or base.habits.plain_weight))
    )


def make_profile(crew: Executor, cohort: Cohort, start: Profile, is_pool: bool = False) -> Made:
    """``start`` is a pool's profile, or a plain one. A pool's own speakers get no part in the result."""
    base, common = crew.base, start.common
    company = PoolFolds(None) if common.speakers else learn_company(crew, cohort)
    pools = {name: common.pool or company.pool_of(name) for name in cohort}
    work = tuition(base).sample if is_pool else tuition(base).study
    studies = dict(zip(cohort, crew.run("adapting to the speakers", work, pools, list(cohort.values()))))
    judged = [said for name, own in cohort.items() for said in own if said.utt in studies[name].attempts]
    if not judged:
        return Made(replace(start, common=SpeakerPrior(list(cohort), company.pool, common.stack)), {}, {})
    split = base.splitter.split(judged, FOLDS, Learners.EACH_SPEAKER)
    if not is_pool:
        base.splitter.tell(split.coverage)
    trials, before, contests = _begin(crew, cohort, studies, split, common)
    pool = Counts.total(start.confusions().pool.values()) if start.confusions else Counts()
    stack, varied, counts = Stack(trials.lm_weight), Varied(None, {}), dict[str, Counts]()
    verifier, is_abridged = start.shared_verifier, base.origin is Origin.ABRIDGED
    phone_graph = None if is_abridged else start.phone_graph or base.phonology.phone_graph()
    if len(judged) < 2 or split.is_stricter_than_use or phone_graph is None:
        note = "the grammar is too large" if is_abridged else "record each word twice" * (len(judged) > 1)
        trials.steps += [Step(name, None, False, note) for name in STAGES[2:]]
    else:
        trials.record(Step(FEATURE_WEIGHTS, None, False, "a network's are part of its adaptation"))
        weights = try_feature_weights(base, trials, contests, common) if isinstance(base, GmmBase) else None
        plan = plan_variants(trials, common, is_pool)
        confusions = Confusions(trials, Priming(phone_graph, pool, plan.learns), company)
        varied, counts = try_variants(trials, confusions, common, plan), confusions.speakers
        stack = Stack(stack.lm_weight, weights, varied.shared, try_correction(trials, confusions, common))
        verifier = try_verifier(trials, cohort, verifier)
    shared = replace(verifier, speakers={})
    if not common.speakers:
        common, pool = (
            SpeakerPrior(list(cohort), company.pool, stack, _given(shared)),
            Counts.total(counts.values()).merged(),
        )
    speakers = {
        name: Speaker(own, [said.utt for said in cohort[name]]) for name, own in counts.items() if not is_pool
    }
    cmvn = {name: own[0].cmvn for name, own in cohort.items() if own[0].cmvn is not None}
    people = {
        name: Person(
            _given(SpeakerParams(cmvn[name], study.difference, *varied.own.get(name, ()))), study.record
        )
        for name, study in studies.items()
        if not is_pool
    }
    total = np.sum(list(cmvn.values()), axis=0)
    profile = Profile(
        base,
        shared if is_pool else verifier,
        common,
        stack,
        people,
        _given(ConfusionModel(base.phonology.inventory, {"pool": pool} if len(pool.rows) else {}, speakers)),
        phone_graph,
        total / total[0, -1] if start.cmvn is None else start.cmvn,
        trials.steps,
    )
    after = trials.like_use(trials.found) if trials.steps[1].wer is not None else {}
    return Made(profile, trials.like_use(before), after)
