"""Trains error models: a prior from a pool of speakers, and speakers' own models on top of a prior."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from kaldi_ec.confusion.counts import Counts
from kaldi_ec.confusion.estimator import Estimator, Speaker
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.confusion.settings import Settings, Weights
from kaldi_ec.correct.training.examples import Example, TrainingSet
from kaldi_ec.correct.training.held_out import HeldOut, Transducers
from kaldi_ec.correct.training.learning import ConfusionCounter
from kaldi_ec.correct.training.realignment import Realigner, if_alignable
from kaldi_ec.correct.training.selection import choose_policy, most_likely
from kaldi_ec.errors import warn_count
from kaldi_ec.heldout.folds import Learners
from kaldi_ec.progress import progress

log = logging.getLogger(__name__)


_FOLDS = 5


def learn_prior(
    training: TrainingSet,
    counter: ConfusionCounter,
    lm_weight: float | None = None,
    realigner: Realigner | None = None,
    nj: int = 1,
) -> ConfusionModel:
    """A model whose pool is the speakers of ``training``, with weights tuned on held-out speakers.

    With a ``realigner``, counts from forced alignment are added, for ``make-lang``.
    """
    examples = training.examples
    speakers = training.speakers
    inventory = counter.inventory
    pool: dict[str, Counts] = {}
    for _ in progress(range(counter.iterations), "EM"):
        edits = Estimator(inventory, list(pool.values())).transducer(Speaker(), Settings(doubt=0.02))
        counts = {each.utt: counter.count([each], edits) for each in examples}
        pool = {
            name: Counts.total(counts[e.utt] for e in spoken).merged() for name, spoken in speakers.items()
        }

    if len(speakers) == 1:
        log.warning("The pool is one speaker, so its weights may be too trusting for others")
    split = training.splitter.split(examples, _FOLDS, Learners.NEW_SPEAKERS)
    coverage = training.splitter.report(split.coverage)
    untrained = Estimator(inventory).transducer(Speaker(), Settings())

    def train(subset: Sequence[Example], _: str | None) -> Transducers:
        others = Estimator(inventory, [Counts.total(counts[each.utt] for each in subset).merged()])
        return partial(others.transducer, Speaker())

    held_out = HeldOut(training, split, train, untrained, nj)
    policy, report = choose_policy(held_out, Settings(), ["context"], None, lm_weight)
    if realigner is not None:
        with if_alignable(realigner.required):
            aligned = realigner.counts(speakers, edits, Estimator(inventory), Settings(doubt=0.0))
            for name in aligned:
                pool[name] += aligned[name]
    log.info("Learned from %d utterances of %d speakers", len(examples), len(speakers))
    return ConfusionModel(inventory, pool, {}, policy, policy, report | coverage)


def learn_speakers(
    start: ConfusionModel,
    training: TrainingSet,
    counter: ConfusionCounter,
    settings: Settings,
    methods: Sequence[str],
    lm_weight: float | None = None,
    realigner: Realigner | None = None,
    nj: int = 1,
) -> ConfusionModel:
    """``start`` with a model for each speaker of ``training``, by the best of ``methods``."""
    examples = training.examples
    speakers = training.speakers
    inventory = start.inventory
    estimator = start.estimator
    warn_count(
        log, speakers.keys() & start.pool.keys(), "speakers are in the pool too, so held-out gains mislead"
    )
    split = training.splitter.split(examples, _FOLDS, Learners.EACH_SPEAKER)
    coverage = training.splitter.report(split.coverage)
    edits = estimator.transducer(Speaker(), Settings())
    # Aligned with the prior alone, so that no utterance shapes the counts of another.
    counts = {each.utt: counter.count([each], edits, patterns=True) for each in examples}

    def train(subset: Sequence[Example], _: str | None) -> Transducers:
        total = Counts.total(counts[each.utt] for each in subset).merged()
        return lambda candidate, units: estimator.transducer(
            Speaker(counter.refine(total, subset, estimator, candidate)), candidate, units
        )

    held_out = HeldOut(training, split, train, edits, nj)
    settings = most_likely(held_out, settings, bool(start.pool))
    policy, report = choose_policy(
        held_out, settings, methods, start.unseen if start.pool else None, lm_weight
    )
    learned = {
        name: Speaker(
            counter.learn(speakers[name], estimator, policy.settings), [e.utt for e in speakers[name]]
        )
        for name in progress(speakers, "learning speakers")
    }
    if realigner is not None:
        with if_alignable(realigner.required):
            learned = _realigned(learned, speakers, start, policy.settings, realigner)
    unseen = start.unseen
    if unseen.first_pass is None and policy.first_pass is not None:
        unseen = replace(unseen, first_pass=Weights(lm_weight=round(policy.first_pass.lm_weight) or 1))
    return ConfusionModel(inventory, start.pool, learned, unseen, policy, report | coverage)


def _realigned(
    learned: Mapping[str, Speaker],
    examples: Mapping[str, Sequence[Example]],
    start: ConfusionModel,
    settings: Settings,
    realigner: Realigner,
) -> dict[str, Speaker]:
    """The speakers, with counts from forced alignment added to those from the phone decode."""
    realigned = {}
    for name, speaker in progress(learned.items(), "forced alignment"):
        edits = start.estimator.rates(speaker.counts, settings).transducer(start.inventory)
        aligned = realigner.counts({name: examples[name]}, edits, start.aligned_estimator, settings)[name]
        realigned[name] = replace(speaker, counts=speaker.counts + aligned)
    return realigned
