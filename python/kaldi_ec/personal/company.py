"""What each speaker of a cohort may learn from other speakers, in trials and in use."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

from kaldi_ec.adapt.speaker.pool import Pool
from kaldi_ec.adapt.speaker.statistics import GaussianStats
from kaldi_ec.heldout.folds import Learners, Level
from kaldi_ec.personal.base import Base
from kaldi_ec.personal.crew import Crew
from kaldi_ec.personal.speech import Cohort, Said

log = logging.getLogger(__name__)

_SIDES = 4


class Company(NamedTuple):
    """Speakers who lean on each other are dealt into sides, and each side has the pool of the others."""

    pool: Pool | None  # for any other speaker
    side: Mapping[str, int] = {}
    pools: tuple[Pool, ...] = ()

    def pool_of(self, speaker: str) -> Pool | None:
        return self.pools[self.side[speaker]] if self.side else None

    def others(self, speaker: str) -> list[str]:
        return [name for name, side in self.side.items() if side != self.side[speaker]]


def _contribution(base: Base, _: None, own: list[Said]) -> GaussianStats:
    return base.adapter.contribution([base.take(said) for said in own])


def _pool(base: Base, stats: list[GaussianStats], members: list[int]) -> Pool:
    return Pool.learn(base.family.target.mixtures, [stats[at] for at in members], base.adapter.kinship)


def learn_company(crew: Crew, cohort: Cohort) -> Company:
    split = crew.base.splitter.split(
        [said for own in cohort.values() for said in own], 2, Learners.NEW_SPEAKERS
    )
    if split.coverage.is_thin:  # it would draw the next speaker's other words to these
        return Company(None)
    stats = crew.run("learning the pool", _contribution, None, list(cohort.values()))
    # If all read the same few prompts, no held-out utterance is as new to the others as use will be.
    is_fair = len(cohort) > 1 and [each.level for each in split.rounds] == [Level.UTTERANCE]
    everyone, sides = list(range(len(cohort))), min(len(cohort), _SIDES) * is_fair
    groups = [everyone, *([at for at in everyone if at % sides != side] for side in range(sides))]
    pool, *pools = crew.run("the pool's voices", _pool, stats, groups)
    return Company(pool, {name: at % sides for at, name in enumerate(cohort) if sides}, tuple(pools))
