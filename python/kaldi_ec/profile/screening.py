"""Leaves out of a cohort the recordings that do not say their transcripts."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from kaldi_ec.adapt.gmm.screening import UNLIKE
from kaldi_ec.data.utterance import Cohort, Utterance, with_cmvn
from kaldi_ec.jobs.executor import Executor
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.kinds import tuition
from kaldi_ec.profile.steps.verification import blank_verifier
from kaldi_ec.verify.commands import Command, Recordings, outline
from kaldi_ec.verify.features import moments

_REPEATS, _COMPARED = 3, 5  # recordings of a prompt: the fewest to compare, and the most compared with
_NEARER = 0.8  # a wrong recording is nearer to another prompt's than this share of the way to its own


def _distances(base: Base, own: list[Utterance]) -> dict[str, tuple[float, float, Command]]:
    """Of each recording of a repeated prompt: to its like, and to the nearest other prompt, with that."""
    front_end, prompts = blank_verifier(base).front_end, Counter(tuple(said.reference) for said in own)
    repeated = [said for said in own if prompts[tuple(said.reference)] >= _REPEATS]
    frames = [base.cepstra.frames(said.raw, front_end.kind) for said in repeated]
    outlines, commands = [outline(each) for each in frames], dict[Command, list[np.ndarray]]()
    for said, each in zip(repeated, outlines):
        commands.setdefault(tuple(said.reference), []).append(each)
    if len(commands) < 2:
        return {}
    seen, found = np.sum([moments(each) for each in frames], axis=0), {}
    front_end = replace(front_end, prior=seen / seen[0])
    recordings = Recordings(
        {name: each[:: -(-len(each) // _COMPARED)] for name, each in commands.items()}, front_end, seen
    )
    for said, heard in zip(repeated, outlines):
        apart = {name: recordings.distance(heard, name) or math.inf for name in commands}
        to_own, nearest = apart.pop(tuple(said.reference)), min(apart, key=apart.__getitem__)
        found[said.utt] = (to_own, apart[nearest], nearest)
    return found


def _faults(base: Base, _: None, own: list[Utterance]) -> dict[str, str]:
    """The model finds wrong sentences. A wrong word fits it too well, but not the speaker's other takes.

    Those also vouch for a prompt that is always said in a way that the model does not know.
    """
    faults = tuition(base).misfits(base, own)
    for utt, (to_own, to_other, other) in _distances(base, own).items():
        if to_other < _NEARER * to_own:
            faults[utt] = f"more like the recordings of '{' '.join(other)}' than those of its own transcript"
        elif to_own < _NEARER * to_other and faults.get(utt) == UNLIKE:
            del faults[utt]
    return faults


def _extended(base: Base, own: list[Utterance]) -> list[Utterance]:
    return with_cmvn(
        [said._replace(raw=raw) for said, raw in zip(own, base.extended([said.raw for said in own]))]
    )


def screened(crew: Executor, cohort: Cohort) -> tuple[Cohort, dict[str, str]]:
    """With the features ``extended``. Also returns what each recording that was left out "is"."""
    cohort = {name: _extended(crew.base, own) for name, own in cohort.items()}
    found = crew.run("checking the recordings", _faults, None, list(cohort.values()))
    faults = {utt: fault for own in found for utt, fault in own.items()}
    kept = {name: [said for said in own if said.utt not in faults] for name, own in cohort.items()}
    return {name: with_cmvn(own) for name, own in kept.items() if own}, faults
