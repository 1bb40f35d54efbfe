"""Goes on adapting to a speaker's new speech, taking the recogniser's own words as its transcripts.

A model that has learned a guess is sure of it, right or wrong. So each part of the speech gets a model
that learned only from the other parts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.gmm.adapter import AdaptedGmm, Take
from kaldi_ec.adapt.gmm.pool import Pool
from kaldi_ec.adapt.gmm.statistics import GaussianStats
from kaldi_ec.profile.gmm_base import QUICK_BEAMS, GmmBase
from kaldi_ec.profile.held_out import sentence
from kaldi_ec.profile.profile import Stack

_PARTS = 5
_FEWEST_FRAMES = 500
_MANY = 20  # utterances: enough for a second round, and to add to what transcripts taught


class Part(NamedTuple):
    adapted: AdaptedGmm
    takes: Sequence[Take]


def continued(
    base: GmmBase, pool: Pool | None, own: AdaptedGmm | None, stack: Stack, takes: Sequence[Take]
) -> list[Part]:
    """``own`` is the speaker's model, if there is one. Too little speech changes nothing."""
    adapter, start = base.adapter.leaning_on(pool), own or base.as_today(takes)
    if sum(len(take.features) for take in takes) < _FEWEST_FRAMES or (own and len(takes) < _MANY):
        return [Part(start, takes)]

    def guessed(part: Part) -> list[Take]:
        scoring = base.scoring(part.adapted, stack.feature_weights)
        ear = base.ear(scoring, stack.variation and stack.variation.graph, QUICK_BEAMS)
        return [take._replace(words=sentence(ear(take), stack.lm_weight)) for take in part.takes]

    if own is None:
        start = adapter.transformed(guessed(Part(start, takes)))
    # Shuffled, since recordings are often in the order of their prompts.
    mixed = [takes[at] for at in np.random.default_rng(0).permutation(len(takes))]
    parts = [Part(start, mixed[first::_PARTS]) for first in range(min(_PARTS, len(takes)))]
    for _ in range(1 + (len(takes) >= _MANY)):
        stats = [adapter.statistics(guessed(part), part.adapted) for part in parts]
        total = [sum(each) for each in zip(*stats)]
        others = (GaussianStats(*(whole - less for whole, less in zip(total, each))) for each in stats)
        parts = [
            Part(adapter.estimated(each, start, adapter.cautious), part.takes)
            for each, part in zip(others, parts)
        ]
    return parts
