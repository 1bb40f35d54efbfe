"""Tells wrong transcripts from unclear speech: however unclear, it fits its own better than shuffled ones."""

from collections.abc import Iterable, Sequence

import numpy as np

from kaldi_ec.am.speaker_model import SpeakerModel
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


def _costs(
    base: Base, model: SpeakerModel, utterance: Utterance, transcripts: Iterable[Sequence[int]]
) -> np.ndarray:
    """The cost of the utterance's alignment to each transcript; infinite if it is too long to be said."""
    scores = model.scorer()(utterance.features)
    paths = (base.aligner.of_scores(utterance.utt, scores, words) for words in transcripts)
    return np.array(
        [path.costs(base.config.plain_lm_weight).sum() if len(path) else np.inf for path in paths]
    )


def _losses(
    base: Base, model: SpeakerModel, tried: Sequence[Utterance], transcripts: Sequence[tuple[int, ...]]
) -> list[bool]:
    """For each utterance and a few other ``transcripts``, whether that one fits it better than its own."""
    rng = np.random.default_rng(0)
    losses = []
    for each in tried:
        own = tuple(each.alignable)
        others = [words for words in transcripts if words != own]
        if drawn := [others[at] for at in rng.permutation(len(others))[:_OTHERS]]:
            cost, *costs = _costs(base, model, each, [own, *drawn])
            losses += [other < cost for other in costs if other != cost]
    return losses


def _adapted(base: Base, utterances: Sequence[Utterance]) -> SpeakerModel:
    adapter = base.adapter(None, utterances)
    start = adapter.start(utterances)
    coverage = base.splitter.coverage([[word for each in utterances for word in each.words]])
    recipe = adapter.recipes(start, utterances, coverage)[-1]
    return base.speaker_model(adapter.adapted(start, utterances, recipe))


def are_shuffled(base: Base, utterances: Sequence[Utterance]) -> bool:
    """Whether one speaker's recordings fit each other's transcripts about as well as their own.

    If the unadapted model says so, it may know none of their sounds. So each half of the recordings is
    then tried again, with a model that was adapted to the other half.
    """
    usable = [each for each in utterances if each.alignable]
    transcripts = sorted({tuple(each.alignable) for each in usable})
    tried = [usable[at] for at in np.random.default_rng(0).permutation(len(usable))[:_MOST_CHECKED]]
    losses = _losses(base, base.unadapted, tried, transcripts)
    if len(losses) < _FEWEST_PAIRS or np.mean(losses) <= _BY_CHANCE:
        return False
    losses = []
    for training, held_out in ((tried[::2], tried[1::2]), (tried[1::2], tried[::2])):
        losses += _losses(base, _adapted(base, training), held_out, transcripts)
    return bool(np.mean(losses) > _BY_CHANCE)


def fits_better(base: Base, utterance: Utterance, other: Sequence[int]) -> bool:
    """Whether it fits another transcript better than its own."""
    own, rival = _costs(base, base.unadapted, utterance, [utterance.alignable, other])
    return bool(rival < own)


def fits_its_transcript(base: Base, utterance: Utterance, utterances: Sequence[Utterance]) -> bool:
    """Whether it fits better than sentences of as many words, drawn from the speaker's transcripts."""
    rng = np.random.default_rng(0)
    words = [word for each in utterances for word in each.alignable]
    size = len(utterance.alignable)
    made_up = {tuple(each) for each in rng.choice(words, (_MADE_UP, size)).tolist()}
    costs = _costs(
        base,
        base.unadapted,
        utterance,
        [utterance.alignable, *sorted(made_up - {tuple(utterance.alignable)})],
    )
    others = costs[1:][np.isfinite(costs[1:])]
    if len(others) < 2:
        return False
    return bool(costs[0] < others.mean() - (_LEAD * others.std() if size >= _SENTENCE else 0.0))
