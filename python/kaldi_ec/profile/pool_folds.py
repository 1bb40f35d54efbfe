"""What each speaker of a cohort may learn from other speakers, in trials and in use."""

from collections.abc import Mapping
from typing import NamedTuple

from kaldi_ec.data.utterance import Cohort
from kaldi_ec.heldout.folds import Learners, Level
from kaldi_ec.jobs.executor import Executor
from kaldi_ec.profile.kinds import tuition
from kaldi_ec.profile.profile import Taught

_SIDES = 4


class PoolFolds(NamedTuple):
    """Speakers who lean on each other are dealt into sides, and each side has the pool of the others."""

    pool: Taught | None  # for any other speaker
    side: Mapping[str, int] = {}
    pools: tuple[Taught, ...] = ()

    def pool_of(self, speaker: str) -> Taught | None:
        return self.pools[self.side[speaker]] if self.side else None

    def others(self, speaker: str) -> list[str]:
        return [name for name, side in self.side.items() if side != self.side[speaker]]


def learn_company(crew: Executor, cohort: Cohort) -> PoolFolds:
    split = crew.base.splitter.split(
        [said for own in cohort.values() for said in own], 2, Learners.NEW_SPEAKERS
    )
    if split.coverage.is_thin:  # it would draw the next speaker's other words to these
        return PoolFolds(None)
    stats = crew.run("comparing voices", tuition(crew.base).contribution, None, list(cohort.values()))
    # If all read the same few prompts, no held-out utterance is as new to the others as use will be.
    is_fair = len(cohort) > 1 and [each.level for each in split.rounds] == [Level.UTTERANCE]
    everyone, sides = list(range(len(cohort))), min(len(cohort), _SIDES) * is_fair
    groups = [everyone, *([at for at in everyone if at % sides != side] for side in range(sides))]
    pool, *pools = crew.run("finding what the voices share", tuition(crew.base).pool, stats, groups)
    return PoolFolds(pool, {name: at % sides for at, name in enumerate(cohort) if sides}, tuple(pools))
