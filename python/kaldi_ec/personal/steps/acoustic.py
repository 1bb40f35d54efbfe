"""Adapts the model to each speaker, and decodes each utterance with a model that never heard it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.bench import Recording
from kaldi_ec.adapt.speaker.adapter import BOLD, Adapted, Take
from kaldi_ec.adapt.speaker.choice import choose_adaptation
from kaldi_ec.adapt.speaker.pool import Pool
from kaldi_ec.adapt.weights.learned import Contest, Referee
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.personal.base import WORD_BEAMS, Base
from kaldi_ec.personal.difference import Difference
from kaldi_ec.personal.speech import Said
from kaldi_ec.personal.trials import Sentence, falls_within, sentences, word_errors

FOLDS = 5
_MOST_SAMPLED = 8  # utterances judged of a speaker of the pool

Pools = Mapping[str, Pool | None]  # by speaker


class Attempt(NamedTuple):
    difference: Difference
    lattice: Lattice
    contest: Contest | None
    before: list[Sentence]  # what the unchanged model finds, at each of ``LM_WEIGHTS``


class Study(NamedTuple):
    """``attempts`` has one for each round of the speaker's own split, by utterance."""

    attempts: dict[str, list[Attempt]]
    strict_share: float = 0.0  # the weight of the second round
    difference: Difference | None = None
    record: Mapping[str, object] = {}

    def attempt(self, utt: str, wanted_round: int | None) -> Attempt:
        """With no round wanted, they are mixed as in use."""
        if wanted_round is None:
            wanted_round = falls_within(utt, self.strict_share)
        return self.attempts[utt][-1 if wanted_round else 0]


def _attempts(
    base: Base, adapted: Adapted, own: Sequence[Said], lattices: Sequence[Lattice], before: Sequence[Lattice]
) -> list[Attempt]:
    model, difference = base.weighted(adapted.model), Difference.between(base.family.target, adapted)
    referee = Referee(
        base.decoder(model, base.graph), base.parts, model, model, base.units, 1 / WORD_BEAMS.acwt
    )
    recordings = (Recording(*said[:3], adapted.features(base.take(said).features)) for said in own)
    return [
        Attempt(difference, lattice, referee.contest(recording, lattice), sentences(old))
        for recording, lattice, old in zip(recordings, lattices, before)
    ]


def study_speaker(base: Base, pools: Pools, own: list[Said]) -> Study:
    adapter, takes = base.adapter.leaning_on(pools[own[0].speaker]), [base.take(said) for said in own]
    split, today = base.splitter.split(own, FOLDS), base.as_today(takes)
    before, decodes = list(map(base.ear(today), takes)), {}

    def errors(held: Sequence[int] | np.ndarray, lattices: Sequence[Lattice]) -> np.ndarray:
        """The mean over LM weights: the best one of so few words would be chance."""
        return np.array([np.mean(word_errors(own[at], sentences(each))) for at, each in zip(held, lattices)])

    def judge(adapted: Adapted, held: np.ndarray) -> np.ndarray:
        ear = base.ear(adapted)
        decodes[id(adapted), held[0]] = [ear(takes[at]) for at in held]
        return errors(held, decodes[id(adapted), held[0]])

    found = choose_adaptation(adapter, takes, split, judge, errors(range(len(own)), before), True)
    attempts: dict[str, list[Attempt]] = {}
    for adapted, (held, _) in zip(found.folds or [today] * len(split.folds), split.folds):
        old, judged = [before[at] for at in held], [own[at] for at in held]
        for said, each in zip(
            judged, _attempts(base, adapted, judged, decodes.get((id(adapted), held[0]), old), old)
        ):
            attempts.setdefault(said.utt, []).append(each)
    record: dict[str, object] = {"utterances": len(own), "adaptation": found.recipe, "reason": found.reason}
    if found.adapted and adapter.pool:
        record["pool_weight"] = round(found.adapted.pool_weight, 2)
    difference = found.adapted and Difference.between(base.family.target, found.adapted)
    return Study(attempts, split.rounds[-1].weight, difference, record)


def sample_speaker(base: Base, pools: Pools, own: list[Said]) -> Study:
    """For a speaker of the pool, who needs no model: half of the speech adapts, and some more is decoded."""
    split, adapter = base.splitter.split(own, 2), base.adapter.leaning_on(pools[own[0].speaker])
    held, rest = max(split.rounds, key=lambda each: each.weight).folds[0]
    if not len(rest):
        return Study({})
    taught: list[Take] = [base.take(own[at]) for at in rest]
    start, coverage = (
        adapter.transformed(taught),
        base.splitter.coverage([[word for at in rest for word in own[at].words]]),
    )
    recipe = BOLD if coverage.is_complete else adapter.as_free_as_needed(taught, start)
    adapted, judged = adapter.refined(taught, start, recipe), [own[at] for at in held[:_MOST_SAMPLED]]
    lattices = list(map(base.ear(adapted), map(base.take, judged)))
    return Study(
        {said.utt: [each] for said, each in zip(judged, _attempts(base, adapted, judged, lattices, lattices))}
    )
