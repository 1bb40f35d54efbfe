"""Leaves out of a cohort the recordings that do not say their transcripts."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.screening import UNLIKE
from kaldi_ec.data.utterance import Cohort, Utterance
from kaldi_ec.jobs.executor import Executor
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.held_out import Sentence, errors_by_weight, judged_weights
from kaldi_ec.profile.steps.verification import blank_verifier
from kaldi_ec.profile.transcript_check import are_shuffled, fits_better, fits_its_transcript
from kaldi_ec.verify.commands import Command, Recordings, template
from kaldi_ec.verify.features import moments

_SHORT_COMMAND = 2  # words
_REPEATS = 3  # the fewest recordings of a prompt for them to be compared
_COMPARED = 5  # the most recordings of a prompt that another is compared with
_NEARER = 0.8  # a wrong recording is nearer to another prompt's than this share of the way to its own


class _Distances(NamedTuple):
    """From one recording to the speaker's others."""

    to_own: float  # of the same prompt
    to_other: float  # of the nearest other prompt
    other: Command


def misfits(base: Base, utterances: Sequence[Utterance]) -> dict[str, str]:
    """Those of one speaker's utterances that the acoustic model finds wrong, each with the reason.

    Impaired speech aligns badly too, and teaches the most. But some of its words are recognised, or at
    least they fit it better than other words do.
    """
    faults = base.misfits(utterances)
    trusted = [each for each in utterances if each.utt not in faults]
    doubted = [each for each in utterances if faults.get(each.utt) == UNLIKE]
    if trusted and doubted:
        model = base.speaker_model(base.screening_model(trusted))
        for each, lattice in zip(doubted, base.first_pass().lattices(model, doubted)):
            errors = min(errors_by_weight(each, lattice, judged_weights(base)))
            if errors < base.config.recognised_below * len(each.words) or fits_its_transcript(
                base, each, utterances
            ):
                del faults[each.utt]
    return faults


def _distances(base: Base, utterances: Sequence[Utterance]) -> dict[str, _Distances]:
    """For each recording of a prompt that the speaker repeated."""
    front_end = blank_verifier(base).front_end
    repeats = Counter(tuple(each.reference) for each in utterances)
    repeated = [each for each in utterances if repeats[tuple(each.reference)] >= _REPEATS]
    frames = [base.cepstra.frames(each.raw, front_end.kind) for each in repeated]
    templates = [template(each) for each in frames]
    commands: dict[Command, list[np.ndarray]] = {}
    for each, own in zip(repeated, templates):
        commands.setdefault(tuple(each.reference), []).append(own)
    if len(commands) < 2:
        return {}
    seen = np.sum([moments(each) for each in frames], axis=0)
    compared = {name: each[:: math.ceil(len(each) / _COMPARED)] for name, each in commands.items()}
    recordings = Recordings(compared, replace(front_end, prior=seen / seen[0]), seen)
    found = {}
    for each, own in zip(repeated, templates):
        apart = {name: recordings.distance(own, name) or math.inf for name in commands}
        to_own = apart.pop(tuple(each.reference))
        nearest = min(apart, key=apart.__getitem__)
        found[each.utt] = _Distances(to_own, apart[nearest], nearest)
    return found


def _faults(base: Base, commands: Collection[Sentence], utterances: list[Utterance]) -> dict[str, str] | None:
    """Work for an executor, on one speaker's utterances. None if the transcripts as a whole are wrong.

    The model finds wrong sentences. A wrong word is one that the speaker's other recordings and the model
    both take for another prompt: takes of unclear speech differ too much for those alone to judge.
    They also vouch for a prompt that is always said in a way that the model does not know. One of the
    short ``commands`` may be said in any way, since it will be compared with its recordings.
    """
    if are_shuffled(base, utterances):
        return None
    faults = misfits(base, utterances)
    for each in utterances:
        if each.words in commands and len(each.words) <= _SHORT_COMMAND and faults.get(each.utt) == UNLIKE:
            del faults[each.utt]
    by_id = {each.utt: each for each in utterances}
    by_prompt = {tuple(each.reference): each.alignable for each in utterances}
    for utt, (to_own, to_other, other) in _distances(base, utterances).items():
        if to_other < _NEARER * to_own and fits_better(base, by_id[utt], by_prompt[other]):
            faults[utt] = f"more like the recordings of '{' '.join(other)}' than those of its own transcript"
        elif to_own < _NEARER * to_other and faults.get(utt) == UNLIKE:
            del faults[utt]
    return faults


class Screened(NamedTuple):
    cohort: Cohort  # the usable recordings, with their features
    faults: dict[str, str]  # why each of the others was left out
    mistranscribed: list[str]  # the speakers of the cohort whose transcripts are not of their recordings


def screened(executor: Executor[Base], cohort: Cohort, commands: Collection[Sentence] = ()) -> Screened:
    base = executor.base
    cohort = {name: base.with_features(own) for name, own in cohort.items()}
    found = executor.run("checking the recordings", _faults, commands, list(cohort.values()))
    faults = {utt: fault for own in filter(None, found) for utt, fault in own.items()}
    kept = {}
    for name, own in cohort.items():
        if usable := [each for each in own if each.utt not in faults]:
            kept[name] = base.with_features(usable) if len(usable) < len(own) else own
    return Screened(kept, faults, [name for name, own in zip(cohort, found) if own is None])
