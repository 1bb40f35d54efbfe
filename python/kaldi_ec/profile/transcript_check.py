"""Tells wrong transcripts from unclear speech: however unclear, it fits its own better than shuffled ones."""

from collections.abc import Iterable, Sequence

import numpy as np

from kaldi_ec.data.utterance import Utterance
from kaldi_ec.profile.base import Base

SHUFFLED = (
    "the transcripts fit the recordings no better than shuffled ones do, "
    "so check that the transcripts belong to the recordings"
)
_MOST_CHECKED = 40  # utterances of a speaker
_OTHERS = 6  # transcripts of other recordings that each is tried with
_FEWEST_PAIRS = 12
_BY_CHANCE = 1 / 3  # a wrong transcript loses to half of the others, and a right one to far fewer
_MADE_UP = 12  # sentences that a doubted transcript is set against
_LEAD = 1.5  # the standard deviations of their costs by which a right sentence leads them
_SENTENCE = 3  # words. A shorter transcript need only fit better than the average


def _costs(base: Base, utterance: Utterance, transcripts: Iterable[Sequence[int]]) -> np.ndarray:
    """The cost of the utterance's alignment to each transcript; infinite if it is too long to be said."""
    scores = base.unadapted.scorer()(utterance.features)
    paths = (base.aligner.of_scores(utterance.utt, scores, words) for words in transcripts)
    return np.array(
        [path.costs(base.config.plain_lm_weight).sum() if len(path) else np.inf for path in paths]
    )


def are_shuffled(base: Base, utterances: Sequence[Utterance]) -> bool:
    """Whether one speaker's recordings fit each other's transcripts about as well as their own."""
    rng = np.random.default_rng(0)
    transcripts = sorted({tuple(each.alignable) for each in utterances if each.alignable})
    losses = []
    for at in rng.permutation(len(utterances))[:_MOST_CHECKED]:
        own = tuple(utterances[at].alignable)
        others = [each for each in transcripts if each != own]
        tried = [others[index] for index in rng.permutation(len(others))[:_OTHERS]]
        if own and tried:
            cost, *costs = _costs(base, utterances[at], [own, *tried])
            losses += [other < cost for other in costs if other != cost]
    return len(losses) >= _FEWEST_PAIRS and float(np.mean(losses)) > _BY_CHANCE


def fits_its_transcript(base: Base, utterance: Utterance, utterances: Sequence[Utterance]) -> bool:
    """Whether it fits better than sentences of as many words, drawn from the speaker's transcripts."""
    rng = np.random.default_rng(0)
    words = [word for each in utterances for word in each.alignable]
    size = len(utterance.alignable)
    made_up = {tuple(each) for each in rng.choice(words, (_MADE_UP, size)).tolist()}
    costs = _costs(base, utterance, [utterance.alignable, *sorted(made_up - {tuple(utterance.alignable)})])
    others = costs[1:][np.isfinite(costs[1:])]
    if len(others) < 2:
        return False
    return bool(costs[0] < others.mean() - (_LEAD * others.std() if size >= _SENTENCE else 0.0))
