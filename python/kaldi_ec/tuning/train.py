"""The ``train-prior`` and ``train`` stages."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from kaldi_ec.confusion.counts import Counts
from kaldi_ec.confusion.estimator import Estimator, Speaker
from kaldi_ec.confusion.export import write_transducers
from kaldi_ec.confusion.inventory import Inventory, full_alphabet
from kaldi_ec.confusion.model import ConfusionModel, load_model
from kaldi_ec.confusion.settings import METHODS, Settings, Weights, check_choice
from kaldi_ec.correct.corrector import Corrector
from kaldi_ec.correct.inputs import Example, Inputs
from kaldi_ec.errors import KaldiEcError, PathLike, warn_count
from kaldi_ec.formats.output import output_dir
from kaldi_ec.progress import progress
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.tuning.held_out import Fold, HeldOut
from kaldi_ec.tuning.learning import Learner, group_by_speaker, make_folds
from kaldi_ec.tuning.realignment import Realigner, realigned
from kaldi_ec.tuning.selection import choose_policy, most_likely

log = logging.getLogger(__name__)

_FOLDS = 5


def train_prior(
    data: PathLike,
    lang: PathLike,
    phones: PathLike,
    prior: PathLike,
    *,
    first_pass: PathLike | None = None,
    am: PathLike | None = None,
    counts: str = "best-path",
    iterations: int = 4,
    lm_weight: float | None = None,
    realign: bool | None = None,
    transform_dir: PathLike | None = None,
    nj: int = 1,
) -> None:
    """Learn the confusions that a pool of speakers shares, and weights on its held-out speakers."""
    with output_dir(prior, "train_prior", [data, lang, phones, first_pass, am, transform_dir]) as out:
        inputs = Inputs(data, lang, phones, first_pass, am)
        inventory = _empty_model(inputs).inventory
        corrector, learner = (
            Corrector(inputs.lang, inputs.vocabulary, inventory),
            Learner(inventory, counts, iterations),
        )
        examples = inputs.examples(inventory, corrector.spellings)
        speakers = group_by_speaker(examples)
        pool: dict[str, Counts] = {}
        for _ in progress(range(iterations), "EM"):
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
        held_out = HeldOut(
            folds, inputs, corrector, Estimator(inventory).transducer(Speaker(), Settings()), nj
        )
        policy, report = choose_policy(held_out, Settings(), ["context"], None, lm_weight)

        def align_pool(realigner: Realigner) -> dict[str, Counts]:
            return realigner.counts(speakers, edits, Estimator(inventory), Settings(doubt=0.0))

        for name, aligned in realigned(realign, inputs, corrector, transform_dir, align_pool).items():
            pool[name] += aligned
        log.info("Learned from %d utterances of %d speakers", len(examples), len(speakers))
        _save(ConfusionModel(inventory, pool, {}, policy, policy, report), out)


def train(
    data: PathLike,
    lang: PathLike,
    phones: PathLike,
    model: PathLike,
    *,
    prior: PathLike | None = None,
    first_pass: PathLike | None = None,
    method: str = "auto",
    smoothing: str = "prior",
    si_weight: float = 0.25,
    direction: str = "heard",
    am: PathLike | None = None,
    counts: str = "best-path",
    iterations: int = 2,
    lm_weight: float | None = None,
    realign: bool | None = None,
    transform_dir: PathLike | None = None,
    nj: int = 1,
) -> None:
    """Learn the confusions of every speaker in ``data``, choosing settings by cross-validation."""
    check_choice("method", method, ("auto", *METHODS))
    settings = Settings(smoothing=smoothing, si_weight=si_weight, direction=direction)
    if smoothing == "nmf" and prior is None:
        raise KaldiEcError("--smoothing nmf completes a matrix from the pool's speakers. Give --prior.")
    if method in ("auto", "context") and (smoothing != "prior" or direction != "heard"):
        raise KaldiEcError("--smoothing and --direction are for the papers' methods. Add --method wfst.")
    with output_dir(model, "train", [data, lang, phones, first_pass, am, prior, transform_dir]) as out:
        inputs = Inputs(data, lang, phones, first_pass, am)
        start = (
            _empty_model(inputs)
            if prior is None
            else load_model(prior, inputs.vocabulary, inputs.phones.symbols)
        )
        if not start.pool and start.speakers:  # a model trained with no prior: its speakers are the pool
            start = replace(start, pool={name: speaker.counts for name, speaker in start.speakers.items()})
        inventory, estimator = start.inventory, start.estimator
        corrector, learner = (
            Corrector(inputs.lang, inputs.vocabulary, inventory),
            Learner(inventory, counts, iterations),
        )
        examples = inputs.examples(inventory, corrector.spellings)
        speakers = group_by_speaker(examples)
        warn_count(log, inputs.data.spk2utt.keys() - speakers.keys(), "speakers have no usable utterance")
        warn_count(
            log,
            speakers.keys() & start.pool.keys(),
            "speakers are in the pool too, so held-out gains mislead",
        )

        by_prompt = _prompts_are_new(examples, corrector)
        edits = estimator.transducer(Speaker(), Settings())
        folds = [
            fold
            for own in speakers.values()
            for fold in _speaker_folds(make_folds(own, _FOLDS, by_prompt), edits, estimator, learner)
        ]
        held_out = HeldOut(folds, inputs, corrector, edits, nj)
        settings = most_likely(held_out, settings, bool(start.pool))
        policy, report = choose_policy(
            held_out, settings, METHODS if method == "auto" else [method], start.unseen, lm_weight
        )
        learned = {
            name: Speaker(
                learner.learn(speakers[name], estimator, policy.settings), [e.utt for e in speakers[name]]
            )
            for name in progress(speakers, "learning speakers")
        }

        def align_speakers(realigner: Realigner) -> dict[str, Counts]:
            found: dict[str, Counts] = {}
            for name in progress(speakers, "forced alignment"):
                own = estimator.rates(learned[name].counts, policy.settings).transducer(inventory)
                found |= realigner.counts(
                    {name: speakers[name]}, own, start.aligned_estimator, policy.settings
                )
            return found

        for name, aligned in realigned(realign, inputs, corrector, transform_dir, align_speakers).items():
            learned[name] = replace(learned[name], counts=learned[name].counts + aligned)
        unseen = start.unseen
        if unseen.first_pass is None and policy.first_pass is not None:
            unseen = replace(unseen, first_pass=Weights(lm_weight=round(policy.first_pass.lm_weight) or 1))
        _save(ConfusionModel(inventory, start.pool, learned, unseen, policy, report), out)


def _empty_model(inputs: Inputs) -> ConfusionModel:
    phones = inputs.vocabulary.phones
    return ConfusionModel(
        Inventory(phones, full_alphabet(phones, inputs.phones.symbols), inputs.vocabulary.units)
    )


def _save(model: ConfusionModel, out: Path) -> None:
    model.save(out)
    write_transducers(model, out)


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
