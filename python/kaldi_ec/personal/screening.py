"""Leaves out of a cohort the recordings that do not say their transcripts."""

from kaldi_ec.adapt.speaker.screening import mismatches
from kaldi_ec.personal.base import Base
from kaldi_ec.personal.crew import Crew
from kaldi_ec.personal.speech import Cohort, Said, with_cmvn


def _faults(base: Base, _: None, own: list[Said]) -> dict[str, str]:
    return mismatches(base.adapter, [base.take(said) for said in own])


def screened(crew: Crew, cohort: Cohort) -> tuple[Cohort, dict[str, str]]:
    """Also returns what each of those recordings "is"."""
    found = crew.run("checking the recordings", _faults, None, list(cohort.values()))
    faults = {utt: fault for own in found for utt, fault in own.items()}
    kept = {name: [said for said in own if said.utt not in faults] for name, own in cohort.items()}
    return {name: with_cmvn(own) for name, own in kept.items() if own}, faults
