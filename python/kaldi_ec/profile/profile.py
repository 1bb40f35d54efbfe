"""A profile: the base recogniser, and the list of steps that its speakers taught it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from kaldi_ec.data.utterance import Cohort
from kaldi_ec.formats.phrase_list import Phrase
from kaldi_ec.heldout.folds import Learners, Split
from kaldi_ec.jobs.executor import Executor
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.held_out import HeldOutDecodes
from kaldi_ec.profile.params import SpeakerParams
from kaldi_ec.profile.results import StepResult
from kaldi_ec.profile.steps.acoustic import AcousticStep
from kaldi_ec.profile.steps.commands import CommandsStep
from kaldi_ec.profile.steps.confusions import ConfusionsStep
from kaldi_ec.profile.steps.correction import CorrectionStep
from kaldi_ec.profile.steps.feature_weights import FeatureWeightsStep
from kaldi_ec.profile.steps.operating_point import OperatingPointStep
from kaldi_ec.profile.steps.step import MANY_SPEAKERS, Membership, Run, Step
from kaldi_ec.profile.steps.variants import VariantsStep
from kaldi_ec.profile.steps.verification import VerificationStep

# In the order in which they are learned.
STEPS: tuple[type[Step], ...] = (
    AcousticStep,
    FeatureWeightsStep,
    OperatingPointStep,
    ConfusionsStep,
    VariantsStep,
    CorrectionStep,
    VerificationStep,
    CommandsStep,
)

SomeStep = TypeVar("SomeStep", bound=Step)


@dataclass(frozen=True)
class Profile:
    base: Base
    steps: Sequence[Step]
    speakers: Sequence[str] = ()
    pool_speakers: Sequence[str] = ()  # whose speech later speakers lean on: a pool's, or else its own
    results: Sequence[StepResult] = ()
    spellings: Mapping[str, str] = field(default_factory=dict)  # the user's own, of some of the model's words

    def step(self, kind: type[SomeStep]) -> SomeStep:
        return next(step for step in self.steps if isinstance(step, kind))

    def params(self, speaker: str | None) -> SpeakerParams:
        """What decodes one of its speakers, or anyone else."""
        who = Membership(
            speaker if speaker in self.speakers else None, len(self.pool_speakers) >= MANY_SPEAKERS
        )
        params = SpeakerParams(who.speaker, spellings=self.spellings)
        for step in self.steps:
            params = step.apply(params, who)
        return params


def plain_profile(base: Base) -> Profile:
    """The recogniser as it is, with steps that have learned nothing."""
    return Profile(base, [kind.blank(base) for kind in STEPS])


def make_profile(
    executor: Executor[Base],
    cohort: Cohort,
    start: Profile,
    is_pool: bool = False,
    mistranscribed: Collection[str] = (),
    phrases: Sequence[Phrase] = (),
) -> tuple[Profile, HeldOutDecodes]:
    """Fits the steps in turn, each on top of those that held-out speech agreed to.

    ``start`` is a pool's profile, or a plain one. The speakers of a pool get no part in the result.
    Nothing is learned from the speakers who are ``mistranscribed``.
    """
    base = executor.base
    run = Run(executor, cohort, len(start.pool_speakers), is_pool, mistranscribed, phrases)
    decodes = HeldOutDecodes(Split([], [], base.splitter.coverage([[]]), Learners.SHARED))
    speakers = [] if is_pool else list(cohort)
    profile = Profile(base, [], speakers, start.pool_speakers or list(cohort))
    for step in (each.as_pool() for each in start.steps):
        reason = step.why_not(run, decodes)
        if reason is None:
            step, decodes = step.fit(replace(run, params_so_far=profile.params), decodes)
        elif step.name:
            decodes = decodes.noting(StepResult(step.name, None, False, reason))
        profile = replace(profile, steps=[*profile.steps, step], results=decodes.results)
    return profile, decodes
