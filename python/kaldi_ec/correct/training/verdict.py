"""The held-out guard of ``tune``: a result must also hold on utterances that the search never saw."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kaldi_ec.confusion.counts import Event
from kaldi_ec.confusion.estimator import Speaker
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.correct.training.examples import Example
from kaldi_ec.correct.training.learning import Learner
from kaldi_ec.optimize.space import Block, Fitness, SearchResult
from kaldi_ec.scoring.significance import is_better

log = logging.getLogger(__name__)

GUARD_SHARE = 4  # one utterance in this many is kept from the search, to judge its result
_GUARD_LEVEL = 0.2

Searcher = Callable[[np.ndarray, Sequence[Block], Fitness], SearchResult]


@dataclass(frozen=True)
class Verdict:
    """What a search found, and the word errors of the kept-back utterances before and after."""

    name: str
    result: SearchResult
    before: Sequence[int]
    after: Sequence[int]

    @property
    def accepted(self) -> bool:
        return is_better(self.after, self.before, _GUARD_LEVEL)

    def report(self) -> dict[str, Any]:
        log.info(
            "%s: accuracy %.1f to %.1f in the search; %d errors to %d in %d kept-back utterances: %s",
            self.name,
            self.result.history[0][0],
            self.result.fitness,
            sum(self.before),
            sum(self.after),
            len(self.before),
            "accepted" if self.accepted else "refused, so this is left as it was",
        )
        return {"errors_before": sum(self.before), "errors_after": sum(self.after), "accepted": self.accepted}


def without(model: ConfusionModel, name: str, examples: Sequence[Example]) -> Speaker:
    """The speaker as if these utterances had not been trained on; otherwise they would look too easy."""
    speaker, policy = model.speaker(name)
    if not (seen := [example for example in examples if example.utt in speaker.utterances]):
        return speaker
    edits = model.estimator.rates(speaker.counts, policy.settings).transducer(model.inventory)
    left = speaker.counts - Learner(model.inventory).count(seen, edits, patterns=True)
    # A metamodel's own counts are dropped, and start again from the single edits.
    kept = (event for event in Event if not Event.CENTRAL <= event <= Event.AFTER_AGAIN)
    return replace(speaker, counts=left.only(*kept))
