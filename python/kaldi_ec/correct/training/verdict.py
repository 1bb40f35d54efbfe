"""What the searches of ``tune`` share: their verdict, and a model that forgets held-out utterances."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kaldi_ec.confusion.counts import Counts, Event
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.correct.training.examples import Example, group_by_speaker
from kaldi_ec.correct.training.learning import ConfusionCounter
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.optimize.space import Block, Fitness, SearchResult

log = logging.getLogger(__name__)

SEARCH_FOLDS = 3  # each costs a search

Searcher = Callable[[np.ndarray, Sequence[Block], Fitness], SearchResult]


@dataclass(frozen=True)
class Verdict:
    """What a search of all utterances found, and the errors of each row when it was searched without."""

    name: str
    result: SearchResult
    guard: Guard
    before: np.ndarray
    after: np.ndarray
    unchecked: bool

    @property
    def accepted(self) -> bool:
        return self.unchecked or self.guard.accepts(self.before, self.after)

    def _outcome(self) -> str:
        if self.guard.accepts(self.before, self.after):
            return "accepted"
        if self.unchecked:
            return "no clear gain, but kept because of --unchecked"
        if self.before.any() and not self.guard.accepts(self.before, 0 * self.before):
            return (
                "too few utterances to prove any gain, so this is left as it was. "
                "Give more, or keep the result with --unchecked true"
            )
        return "refused, so this is left as it was"

    def report(self) -> dict[str, Any]:
        before, after = (round(self.guard.total(errors)) for errors in (self.before, self.after))
        log.info(
            "%s: accuracy %.1f to %.1f in the search; %d errors to %d in %d held-out words: %s",
            self.name,
            self.result.history[0][0],
            self.result.fitness,
            before,
            after,
            round(self.guard.words),
            self._outcome(),
        )
        return {"errors_before": before, "errors_after": after, "accepted": self.accepted}


def forgetting(model: ConfusionModel, examples: Sequence[Example], kept: Sequence[Example]) -> ConfusionModel:
    """As if, of ``examples``, it had learned only from ``kept``. The others would look too easy."""
    speakers, pool = dict(model.speakers), dict(model.pool)
    staying, heard_still = {each.utt for each in kept}, {each.speaker for each in kept}

    def less(counts: Counts, name: str, gone: Sequence[Example]) -> Counts:
        speaker, policy = model.speaker(name)
        edits = model.estimator.rates(speaker.counts, policy.settings).transducer(model.inventory)
        left = counts - ConfusionCounter(model.inventory).count(gone, edits, patterns=True)
        # A metamodel's own counts are dropped, and start again from the single edits.
        return left.only(*(event for event in Event if not Event.CENTRAL <= event <= Event.AFTER_AGAIN))

    for name, gone in group_by_speaker(each for each in examples if each.utt not in staying).items():
        if name in speakers and (seen := [each for each in gone if each.utt in speakers[name].utterances]):
            speakers[name] = replace(speakers[name], counts=less(speakers[name].counts, name, seen))
        if name in pool:  # a pool does not list its utterances, so any of its speakers' may be in it
            pool[name] = less(pool[name], name, gone) if name in heard_still else Counts()
    same_pool = all(pool[name] is counts for name, counts in model.pool.items())
    return (model if same_pool else replace(model, pool=pool)).with_speakers(speakers)
