"""Adapts the acoustic model to some speech, and decodes each utterance with a model that never heard it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kaldi_ec.adapt.cross_validation import Adapter, CvResult, Errors, Model, cross_validate
from kaldi_ec.data.utterance import Utterance, speaker_cmvn
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.heldout.folds import Split
from kaldi_ec.profile.base import Base, ModelDelta
from kaldi_ec.profile.first_pass import FirstPass
from kaldi_ec.profile.held_out import (
    LM_WEIGHTS,
    Sentence,
    best_words,
    falls_within,
    judged_weights,
)
from kaldi_ec.scoring.wer import count_errors

_MOST_SAMPLED = 8  # utterances that are decoded of a speaker of the pool


class SpeakerTask(NamedTuple):
    """One speaker to adapt to."""

    recorded: list[Utterance]  # at their own pace, as the unchanged recogniser hears them
    utterances: list[Utterance]  # sped up
    pool: ModelDelta | None  # to lean on


class HeldOutDecode(NamedTuple):
    delta: ModelDelta
    lattice: Lattice
    baseline: list[Sentence]  # what the unchanged model finds, at each of ``LM_WEIGHTS``


class SpeakerAdaptation(NamedTuple):
    decodes: dict[str, list[HeldOutDecode]]  # by utterance: one for each round of the speaker's own split
    strict_share: float = 0.0  # the weight of the second round
    delta: ModelDelta | None = None  # None if adapting was not found safe
    record: Mapping[str, object] = {}
    is_proven: bool = False  # ``delta`` gains by more than chance

    def decode(self, utt: str, wanted_round: int | None) -> HeldOutDecode:
        """With no round wanted, they are mixed as in use."""
        if wanted_round is None:
            wanted_round = falls_within(utt, self.strict_share)
        return self.decodes[utt][-1 if wanted_round else 0]


def adapt(
    base: Base[Model],
    adapter: Adapter[Model],
    utterances: Sequence[Utterance],
    split: Split,
    baseline: Sequence[Lattice],
    first_pass: FirstPass,
) -> CvResult[Model]:
    """Cross-validation with the first pass of use. ``baseline`` is by the unchanged model."""

    def decode(model: Model, held_out: Sequence[Utterance]) -> list[Lattice]:
        return first_pass.lattices(base.speaker_model(model), held_out)

    def errors_of(utterance: Utterance, lattice: Lattice) -> Errors:
        found = [best_words(lattice, weight) for weight in judged_weights(base)]
        said = base.phones.spelled(utterance.words)
        errors = {
            words: (
                count_errors(utterance.words, words).total,
                count_errors(said, base.phones.spelled(words)).total,
            )
            for words in set(found)
        }
        return Errors(*np.mean([errors[words] for words in found], axis=0))

    return cross_validate(adapter, utterances, split, baseline, decode, errors_of)


def _at_each_weight(lattice: Lattice) -> list[Sentence]:
    return [best_words(lattice, weight) for weight in LM_WEIGHTS]


def baseline_lattices(
    base: Base[Model], first_pass: FirstPass, unchanged: Model, utterances: list[Utterance]
) -> list[Lattice]:
    """By the unchanged recogniser, whose online CMVN starts from its own statistics."""
    if base.front_end.is_online:
        features = base.front_end.of_speaker([each.raw for each in utterances], speaker_cmvn(utterances))
        utterances = [each._replace(features=own) for each, own in zip(utterances, features)]
    return first_pass.lattices(base.speaker_model(unchanged), utterances)


def adapt_speaker(base: Base, _: None, task: SpeakerTask) -> SpeakerAdaptation:
    """Work for an executor."""
    utterances = task.utterances
    unchanged = base.baseline(task.recorded)
    baseline = baseline_lattices(base, base.first_pass(), unchanged, task.recorded)
    adapter = base.adapter(task.pool, utterances)
    split = base.splitter.split(utterances, base.config.folds)
    found = adapt(base, adapter, utterances, split, baseline, base.first_pass(is_adapted=True))
    decodes: dict[str, list[HeldOutDecode]] = {}
    lattices = iter(found.lattices)
    for model, fold in zip(found.fold_models or [unchanged] * len(split.folds), split.folds):
        delta = base.delta(model)
        for at in fold.held:
            decode = HeldOutDecode(delta, next(lattices), _at_each_weight(baseline[at]))
            decodes.setdefault(utterances[at].utt, []).append(decode)
    record: dict[str, Any] = {
        "utterances": len(utterances),
        "adaptation": found.recipe,
        "reason": found.reason,
    }
    if found.model is None:
        return SpeakerAdaptation(decodes, split.rounds[-1].weight, None, record)
    if (pool_weight := adapter.pool_weight(found.model)) is not None:
        record["pool_weight"] = pool_weight
    return SpeakerAdaptation(
        decodes, split.rounds[-1].weight, base.delta(found.model), record, found.is_proven
    )


def sample_speaker(base: Base, _: None, task: SpeakerTask) -> SpeakerAdaptation:
    """The same for a speaker of the pool, who needs no model: it adapts to one half, and decodes a few."""
    utterances = task.utterances
    held, rest = max(base.splitter.split(utterances, 2).rounds, key=lambda each: each.weight).folds[0]
    training = [utterances[at] for at in rest]
    held_out = [utterances[at] for at in held[:_MOST_SAMPLED]]
    if not training:
        return SpeakerAdaptation({})
    adapter = base.adapter(task.pool, training)
    start = adapter.start(training)
    coverage = base.splitter.coverage([[word for each in training for word in each.words]])
    model = adapter.adapted(start, training, adapter.usual_recipe(start, training, coverage))
    delta = base.delta(model)
    lattices = base.first_pass(is_adapted=True).lattices(base.speaker_model(model), held_out)
    return SpeakerAdaptation(
        {each.utt: [HeldOutDecode(delta, own, _at_each_weight(own))] for each, own in zip(held_out, lattices)}
    )
