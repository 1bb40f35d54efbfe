"""Learns a prior from a pool, and speakers on top of a prior."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kaldi_ec.confusion.counts import Counts
from kaldi_ec.confusion.estimator import Estimator, Speaker
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.confusion.settings import Settings, Weights
from kaldi_ec.correct.corrector import Corrector
from kaldi_ec.correct.training.examples import Example, TrainingSet
from kaldi_ec.correct.training.held_out import Fold, HeldOut
from kaldi_ec.correct.training.learning import Learner, make_folds
from kaldi_ec.correct.training.realignment import Realigner, if_alignable
from kaldi_ec.correct.training.selection import choose_policy, most_likely
from kaldi_ec.errors import warn_count
from kaldi_ec.progress import progress
from kaldi_ec.search.edit_transducer import EditTransducer

log = logging.getLogger(__name__)


_FOLDS = 5


def learn_prior(
    training: TrainingSet,
    learner: Learner,
    lm_weight: float | None = None,
    realigner: Realigner | None = None,
    nj: int = 1,
) -> ConfusionModel:
    """What the speakers of ``training`` share, with weights from held-out speakers."""
    examples, speakers, corrector, inventory = (
        training.examples,
        training.speakers,
        training.corrector,
        learner.inventory,
    )
    pool: dict[str, Counts] = {}
    for _ in progress(range(learner.iterations), "EM"):
        edits = Estimator(inventory, list(pool.values())).transducer(Speaker(), Settings(doubt=0.02))
        pool = {name: learner.count(own, edits) for name, own in speakers.items()}

    if len(speakers) > 1:
        parts = [[e for name in list(speakers)[k::_FOLDS] for e in speakers[name]] for k in range(_FOLDS)]
    else:
        log.warning("The pool is one speaker, so its weights may be too trusting for others")
        parts = make_folds(examples, _FOLDS, _prompts_are_new(examples, corrector))
    parts = [part for part in parts if part]
    part_counts = [learner.count(part, edits) for part in parts]
    others = [Estimator(inventory, part_counts[:k] + part_counts[k + 1 :]) for k in range(len(parts))]
    folds = [Fold(part, partial(other.transducer, Speaker())) for part, other in zip(parts, others)]
    held_out = HeldOut(folds, training, Estimator(inventory).transducer(Speaker(), Settings()), nj)
    policy, report = choose_policy(held_out, Settings(), ["context"], None, lm_weight)
    if realigner is not None:
        with if_alignable(realigner.required):
            for name, aligned in realigner.counts(
                speakers, edits, Estimator(inventory), Settings(doubt=0.0)
            ).items():
                pool[name] += aligned
    log.info("Learned from %d utterances of %d speakers", len(examples), len(speakers))
    return ConfusionModel(inventory, pool, {}, policy, policy, report)


def learn_speakers(
    start: ConfusionModel,
    training: TrainingSet,
    learner: Learner,
    settings: Settings,
    methods: Sequence[str],
    lm_weight: float | None = None,
    realigner: Realigner | None = None,
    nj: int = 1,
) -> ConfusionModel:
    """The pool of ``start`` with every speaker of ``training``, by the best of ``methods``."""
    examples, speakers, corrector = training.examples, training.speakers, training.corrector
    inventory, estimator = start.inventory, start.estimator
    warn_count(
        log, speakers.keys() & start.pool.keys(), "speakers are in the pool too, so held-out gains mislead"
    )
    by_prompt = _prompts_are_new(examples, corrector)
    edits = estimator.transducer(Speaker(), Settings())
    folds = [
        fold
        for own in speakers.values()
        for fold in _speaker_folds(make_folds(own, _FOLDS, by_prompt), edits, estimator, learner)
    ]
    held_out = HeldOut(folds, training, edits, nj)
    settings = most_likely(held_out, settings, bool(start.pool))
    policy, report = choose_policy(held_out, settings, methods, start.unseen, lm_weight)
    learned = {
        name: Speaker(
            learner.learn(speakers[name], estimator, policy.settings), [e.utt for e in speakers[name]]
        )
        for name in progress(speakers, "learning speakers")
    }
    if realigner is not None:
        with if_alignable(realigner.required):
            learned = _realigned(learned, speakers, start, policy.settings, realigner)
    unseen = start.unseen
    if unseen.first_pass is None and policy.first_pass is not None:
        unseen = replace(unseen, first_pass=Weights(lm_weight=round(policy.first_pass.lm_weight) or 1))
    return ConfusionModel(inventory, start.pool, learned, unseen, policy, report)


def _realigned(
    learned: Mapping[str, Speaker],
    examples: Mapping[str, Sequence[Example]],
    start: ConfusionModel,
    settings: Settings,
    realigner: Realigner,
) -> dict[str, Speaker]:
    """The speakers with their counts from forced alignment too."""
    found = {}
    for name, speaker in progress(learned.items(), "forced alignment"):
        own = start.estimator.rates(speaker.counts, settings).transducer(start.inventory)
        aligned = realigner.counts({name: examples[name]}, own, start.aligned_estimator, settings)[name]
        found[name] = replace(speaker, counts=speaker.counts + aligned)
    return found


def _prompts_are_new(examples: Sequence[Example], corrector: Corrector) -> bool:
    """Whether later speech will mostly hold words that these utterances lack, as in an open vocabulary."""
    grammar = set(np.unique(corrector.lang.grammar.arcs["olabel"]).tolist()) - {0}
    return 2 * len(grammar & {word for example in examples for word in example.words}) < len(grammar)


def _speaker_folds(
    parts: list[list[Example]], edits: EditTransducer, estimator: Estimator, learner: Learner
) -> list[Fold]:
    """The parts are aligned with the prior alone, so that none shapes the counts of another."""
    counts = [learner.count(part, edits, patterns=True) for part in parts]

    def transducer(held: int, settings: Settings) -> EditTransducer:
        rest = [example for index, part in enumerate(parts) if index != held for example in part]
        known = learner.refine(Counts.total(counts[:held] + counts[held + 1 :]), rest, estimator, settings)
        return estimator.transducer(Speaker(known), settings)

    return [Fold(part, partial(transducer, held)) for held, part in enumerate(parts)]
