"""Decodes each of a speaker's utterances with a model that never heard it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from kaldi_ec.adapt.gmm.adapter import Take
from kaldi_ec.adapt.weights.learned import DiscriminativeStats
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.profile.base import Base, Fitted, ModelDelta
from kaldi_ec.profile.held_out import LM_WEIGHTS, Sentence, falls_within, sentence, sentences, word_errors

FOLDS = 5
_MOST_SAMPLED = 8  # utterances judged of a speaker of the pool

Model = TypeVar("Model")


class Attempt(NamedTuple):
    difference: ModelDelta
    lattice: Lattice
    contest: DiscriminativeStats | None
    before: list[Sentence]  # what the unchanged model finds, at each of ``LM_WEIGHTS``


class Study(NamedTuple):
    """``attempts`` has one for each round of the speaker's own split, by utterance."""

    attempts: dict[str, list[Attempt]]
    strict_share: float = 0.0  # the weight of the second round
    difference: ModelDelta | None = None
    record: Mapping[str, object] = {}

    def attempt(self, utt: str, wanted_round: int | None) -> Attempt:
        """With no round wanted, they are mixed as in use."""
        if wanted_round is None:
            wanted_round = falls_within(utt, self.strict_share)
        return self.attempts[utt][-1 if wanted_round else 0]


class Examination(Generic[Model]):
    """Of one speaker. ``before`` has the lattices of today, and ``scoring`` makes a model ready for use."""

    def __init__(
        self,
        base: Base,
        own: Sequence[Utterance],
        takes: Sequence[Take],
        before: Sequence[Lattice],
        scoring: Callable[[Model], Fitted],
    ) -> None:
        self._base, self._own, self._takes, self._before, self._scoring = base, own, takes, before, scoring
        self._decodes: dict[tuple[int, int], list[Lattice]] = {}
        self.split, self.errors_before = base.splitter.split(own, FOLDS), self._errors(own, before)

    def _errors(self, judged: Sequence[Utterance], lattices: Sequence[Lattice]) -> np.ndarray:
        weights = [weight for weight in LM_WEIGHTS if weight in self._base.habits.judged_weights]
        found = ([sentence(lattice, weight) for weight in weights] for lattice in lattices)
        return np.array([np.mean(word_errors(said, each)) for said, each in zip(judged, found)])

    def judge(self, model: Model, held: np.ndarray) -> np.ndarray:
        """The errors in some takes, given by index. Their lattices are kept for as long as the model is."""
        ear = self._base.ear(self._scoring(model))
        self._decodes[id(model), held[0]] = lattices = [ear(self._takes[at]) for at in held]
        return self._errors([self._own[at] for at in held], lattices)

    def study(
        self,
        folds: Sequence[Model],
        change_of: Callable[[Model], ModelDelta],
        whole: Model | None,
        record: Mapping[str, object],
        contests: Callable[
            [Model, Sequence[Utterance], Sequence[Lattice]], Sequence[DiscriminativeStats | None]
        ]
        | None = None,
    ) -> Study:
        """``folds`` has each fold's model. One that was never judged is today's."""
        attempts: dict[str, list[Attempt]] = {}
        for model, (held, _) in zip(folds, self.split.folds):
            old, judged, change = (
                [self._before[at] for at in held],
                [self._own[at] for at in held],
                change_of(model),
            )
            new = self._decodes.get((id(model), held[0]), old)
            rivals = contests(model, judged, new) if contests else [None] * len(new)
            for said, lattice, contest, before in zip(judged, new, rivals, old):
                attempts.setdefault(said.utt, []).append(Attempt(change, lattice, contest, sentences(before)))
        change_of_whole = None if whole is None else change_of(whole)
        return Study(
            attempts, self.split.rounds[-1].weight, change_of_whole, {"utterances": len(self._own), **record}
        )


def sampled(
    change: ModelDelta,
    judged: Sequence[Utterance],
    lattices: Sequence[Lattice],
    contests: Sequence[DiscriminativeStats | None],
) -> Study:
    """Of a ``rehearsal``."""
    found = zip(judged, lattices, contests)
    return Study({said.utt: [Attempt(change, each, rivals, sentences(each))] for said, each, rivals in found})


def rehearsal(base: Base, own: Sequence[Utterance]) -> tuple[list[Utterance], list[Utterance]]:
    """For a speaker of the pool, who needs no model: half of the speech to adapt to, and some to decode."""
    held, rest = max(base.splitter.split(own, 2).rounds, key=lambda each: each.weight).folds[0]
    return [own[at] for at in rest], [own[at] for at in held[:_MOST_SAMPLED]]
