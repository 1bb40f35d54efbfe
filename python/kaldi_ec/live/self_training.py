"""Goes on adapting to a speaker's new speech, taking the recogniser's own words as its transcripts.

A model that has learned a guess is sure of it, right or wrong. So each part of the speech gets a model
that learned only from the other parts.
"""

from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from kaldi_ec.adapt.gmm.adapter import AdaptedGmm
from kaldi_ec.adapt.gmm.delta import GmmDelta
from kaldi_ec.adapt.gmm.pool import Pool
from kaldi_ec.adapt.gmm.statistics import GaussianStats
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.profile.first_pass import FirstPass
from kaldi_ec.profile.gmm_base import QUICK_BEAMS, GmmBase
from kaldi_ec.profile.held_out import best_words
from kaldi_ec.profile.params import SpeakerParams

_PARTS = 5
_FEWEST_FRAMES = 500
_MANY = 20  # utterances: enough for a second round, and to add to what transcripts taught


class Part(NamedTuple):
    model: AdaptedGmm
    utterances: Sequence[Utterance]


def self_trained(base: GmmBase, params: SpeakerParams, utterances: Sequence[Utterance]) -> list[Part]:
    """The utterances in parts, each with its model. Too little speech changes nothing."""
    adapter = base.adapter(cast(Pool | None, params.pool), utterances)
    start = base.applied(cast(GmmDelta, params.delta)) if params.delta else base.baseline(utterances)
    is_many = len(utterances) >= _MANY
    if sum(len(each.features) for each in utterances) < _FEWEST_FRAMES or (params.delta and not is_many):
        return [Part(start, utterances)]
    decoder = base.graphs.decoder(params.variation)
    first_pass = FirstPass(decoder, QUICK_BEAMS, base.hmms.transitions, widens=False)

    def guessed(part: Part) -> list[Utterance]:
        lattices = first_pass.lattices(
            base.speaker_model(part.model, params.feature_weights), part.utterances
        )
        return [
            each._replace(alignable=best_words(lattice, params.lm_weight))
            for each, lattice in zip(part.utterances, lattices)
        ]

    if params.delta is None:
        start = adapter.start(guessed(Part(start, utterances)))
    # Shuffled, since recordings are often in the order of their prompts.
    mixed = [utterances[at] for at in np.random.default_rng(0).permutation(len(utterances))]
    parts = [Part(start, mixed[first::_PARTS]) for first in range(min(_PARTS, len(utterances)))]
    for _ in range(2 if is_many else 1):
        stats = [adapter.statistics(guessed(part), part.model) for part in parts]
        total = [sum(each) for each in zip(*stats)]
        others = (GaussianStats(*(whole - own for whole, own in zip(total, each))) for each in stats)
        parts = [
            Part(adapter.estimated(each, start, adapter.cautious), part.utterances)
            for each, part in zip(others, parts)
        ]
    return parts
