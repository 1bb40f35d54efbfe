"""What the searches of ``tune`` share: their held-out check, and taking utterances out of a model."""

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

# A genetic or tabu search, given the starting genes, their ranges and the fitness.
Searcher = Callable[[np.ndarray, Sequence[Block], Fitness], SearchResult]


@dataclass(frozen=True)
class Verdict:
    """The result of a search on all the utterances, and the cross-validation that says whether to keep it."""

    name: str
    result: SearchResult
    guard: Guard
    before: np.ndarray  # the word errors of each held-out row, untuned
    after: np.ndarray  # and after a search without that row's fold
    unchecked: bool  # keep the result whatever they show

    @property
    def accepted(self) -> bool:
        return self.unchecked or self.guard.accepts(self.before, self.after)

    def _outcome(self) -> str:
        if self.guard.accepts(self.before, self.after):
            return "accepted"
        if self.unchecked:
            return "no clear gain, but kept because of --unchecked"
        if self.before.any() and not self.guard.accepts(self.before, np.zeros_like(self.before)):
            return (
                "too few utterances to prove any gain, so this is left as it was. "
                "Give more, or keep the result with --unchecked true"
            )
        return "refused, so this is left as it was"

    def report(self) -> dict[str, Any]:
        """Log the verdict, and return it for the model's record."""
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


def without_utterances(
    model: ConfusionModel, examples: Sequence[Example], kept: Sequence[Example]
) -> ConfusionModel:
    """The model as if, of ``examples``, it had been trained only on ``kept``.

    The counts of the others are subtracted, so that they can serve as held-out data.
    """
    speakers = dict(model.speakers)
    pool = dict(model.pool)
    kept_utts = {each.utt for each in kept}
    kept_speakers = {each.speaker for each in kept}

    def without(counts: Counts, name: str, removed: Sequence[Example]) -> Counts:
        speaker, policy = model.speaker(name)
        edits = model.estimator.rates(speaker.counts, policy.settings).transducer(model.inventory)
        remaining = counts - ConfusionCounter(model.inventory).count(removed, edits, patterns=True)
        # A metamodel's own counts are dropped, and start again from the single edits.
        return remaining.only(*(event for event in Event if not Event.CENTRAL <= event <= Event.AFTER_AGAIN))

    for name, removed in group_by_speaker(each for each in examples if each.utt not in kept_utts).items():
        if name in speakers:
            counted = [each for each in removed if each.utt in speakers[name].utterances]
            if counted:
                speakers[name] = replace(speakers[name], counts=without(speakers[name].counts, name, counted))
        if name in pool:  # a pool does not list its utterances, so any of its speakers' may be in it
            pool[name] = without(pool[name], name, removed) if name in kept_speakers else Counts()
    same_pool = all(pool[name] is counts for name, counts in model.pool.items())
    return (model if same_pool else replace(model, pool=pool)).with_speakers(speakers)
