"""What each speaker of a cohort may learn from the other speakers, on held-out speech and in use."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from kaldi_ec.data.utterance import Cohort, Utterance
from kaldi_ec.heldout.folds import Learners, Level
from kaldi_ec.jobs.executor import Executor
from kaldi_ec.profile.base import Base, ModelDelta

log = logging.getLogger(__name__)

_FOLDS = 4


class PoolFolds(NamedTuple):
    """The speakers are dealt into folds, and each leans on the pool of the other folds."""

    whole: ModelDelta | None = None  # the pool of all of them, for any other speaker
    pools: Mapping[str, ModelDelta] = {}  # by speaker; none if they are too few for this kind of model
    leans_on: Mapping[str, Sequence[str]] = {}  # the members of the other folds, whose confusions count too


def warn_if_small(base: Base, pool_size: int) -> None:
    """For a pool that the user gave, of ``pool_size`` speakers."""
    if 0 < pool_size < base.config.fewest_in_pool:
        log.warning(
            "With this kind of model, a pool of fewer than %d speakers can be worse than none. "
            "Add speakers to it, or leave --pool out",
            base.config.fewest_in_pool,
        )


def _statistics(base: Base, _: None, utterances: list[Utterance]) -> Any:
    return base.pool_statistics(utterances)


def _pool(base: Base, statistics: list[Any], members: list[int]) -> ModelDelta:
    return base.learn_pool([statistics[at] for at in members])


def learn_pool_folds(executor: Executor[Base], cohort: Cohort) -> PoolFolds:
    utterances = [each for own in cohort.values() for each in own]
    split = executor.base.splitter.split(utterances, 2, Learners.NEW_SPEAKERS)
    if split.coverage.has_few_words:  # such a pool would draw the next speaker's other words to these
        return PoolFolds()
    statistics = executor.run("comparing voices", _statistics, None, list(cohort.values()))
    # If all read the same few prompts, no held-out utterance is as new to the others as use will be.
    is_fair = len(cohort) > 1 and [each.level for each in split.rounds] == [Level.UTTERANCE]
    count = min(len(cohort), _FOLDS) if is_fair else 0
    names = list(cohort)
    everyone = list(range(len(names)))
    others = [[at for at in everyone if at % count != fold] for fold in range(count)]
    are_enough = all(len(members) >= executor.base.config.fewest_in_pool for members in others)
    wanted = others if are_enough else []
    whole, *pools = executor.run("finding what the voices share", _pool, statistics, [everyone, *wanted])
    fold_of = {name: at % count for at, name in enumerate(names) if count}
    return PoolFolds(
        whole,
        {name: pools[fold] for name, fold in fold_of.items() if pools},
        {name: [names[at] for at in others[fold]] for name, fold in fold_of.items()},
    )
