"""What each speaker of a cohort may learn from other speakers, in trials and in use."""

from collections.abc import Mapping
from typing import NamedTuple

from kaldi_ec.heldout.folds import Learners, Level
from kaldi_ec.personal.crew import Crew
from kaldi_ec.personal.kinds import tuition
from kaldi_ec.personal.profile import Taught
from kaldi_ec.personal.speech import Cohort

_SIDES = 4


class Company(NamedTuple):
    """Speakers who lean on each other are dealt into sides, and each side has the pool of the others."""

    pool: Taught | None  # for any other speaker
    side: Mapping[str, int] = {}
    pools: tuple[Taught, ...] = ()

    def pool_of(self, speaker: str) -> Taught | None:
        return self.pools[self.side[speaker]] if self.side else None

    def others(self, speaker: str) -> list[str]:
        return [name for name, side in self.side.items() if side != self.side[speaker]]


def learn_company(crew: Crew, cohort: Cohort) -> Company:
    split = crew.base.splitter.split(
        [said for own in cohort.values() for said in own], 2, Learners.NEW_SPEAKERS
    )
    if split.coverage.is_thin:  # it would draw the next speaker's other words to these
        return Company(None)
    stats = crew.run("comparing voices", tuition(crew.base).contribution, None, list(cohort.values()))
    # If all read the same few prompts, no held-out utterance is as new to the others as use will be.
    is_fair = len(cohort) > 1 and [each.level for each in split.rounds] == [Level.UTTERANCE]
    everyone, sides = list(range(len(cohort))), min(len(cohort), _SIDES) * is_fair
    groups = [everyone, *([at for at in everyone if at % sides != side] for side in range(sides))]
    pool, *pools = crew.run("finding what the voices share", tuition(crew.base).pool, stats, groups)
    return Company(pool, {name: at % sides for at, name in enumerate(cohort) if sides}, tuple(pools))
