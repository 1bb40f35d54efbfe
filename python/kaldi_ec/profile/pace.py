"""How slowly a speaker talks, and how long they pause, measured in forced alignments."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kaldi_ec.confusion.settings import check_range
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.frontend.tempo import at_tempo
from kaldi_ec.profile.base import Base
from kaldi_ec.profile.nnet_base import NnetBase

_USUAL_PHONE = 8.5  # frames, at the pace that published networks recognise best
_ENDING_PHONES = 2  # the end of an utterance is drawn out by as long as this many phones take
_TEMPO_STEP = 0.05
_LEAST_TEMPO = 1.2  # a smaller change gains nothing
_MOST_TEMPO = 3.0
_PAUSE_QUANTILE = 0.9
_MOST_TRIED = 40  # utterances, at each tempo


class Pace(NamedTuple):
    tempo: float = 1.0  # the speaker's speech is sped up by this factor
    pause: float = 0.0  # the seconds of a long pause within their sentences


USUAL_PACE = Pace()


def stored_pace(entry: Mapping[str, Any], profile: Path) -> Pace:
    """From an entry of a profile's index, which in version 1 has none."""
    pace = Pace(**{key: entry[key] for key in Pace._fields if key in entry})
    check_range(f"a tempo in {profile}", pace.tempo, 1, 10)
    check_range(f"a pause in {profile}", pace.pause, 0, 100)
    return pace


def _timing(base: Base, utterances: Sequence[Utterance]) -> tuple[float, float]:
    """The frames of a phone, with the pauses between words shared out; and the seconds of a long pause."""
    model = base.hmms.transitions
    is_speech = ~np.isin(model.phone, list(base.lang.silence))
    frame_seconds = base.frame_seconds * base.subsampling
    frames = 0
    phones = 0
    longest_pauses = []
    for each in utterances:
        tids = base.aligner(each.utt, each.features, each.alignable).tids
        spoken = np.flatnonzero(is_speech[tids])
        if not len(spoken):
            continue
        frames += spoken[-1] + 1 - spoken[0]
        phones += int(model.is_final[tids[spoken]].sum()) + _ENDING_PHONES
        if len(each.alignable) > 1:
            longest_pauses.append(np.diff(spoken).max(initial=1) - 1)
    pause = np.quantile(longest_pauses or [0], _PAUSE_QUANTILE)
    return frames * base.subsampling / max(phones, 1), float(pause) * frame_seconds


def measure_pace(base: Base, _: None, utterances: list[Utterance]) -> Pace:
    """Work for an executor, on one speaker's utterances. Only a chain model's speech is sped up.

    It may have been trained on slow speech, so less than the whole tempo is taken if that fits it better.
    """
    if not (isinstance(base, NnetBase) and base.model.is_chain):
        return USUAL_PACE
    phone, pause = _timing(base, utterances)
    slowness = min(phone / _USUAL_PHONE, _MOST_TEMPO)
    rounded = (round(round(each / _TEMPO_STEP) * _TEMPO_STEP, 2) for each in (slowness**0.5, slowness))
    tempos = [1.0, *(each for each in rounded if each >= _LEAST_TEMPO)]
    tried = utterances[:: math.ceil(len(utterances) / _MOST_TRIED)]
    losses = [base.loss(sped_up(base, tried, each)) for each in tempos] if tempos[1:] else [0.0]
    return Pace(tempos[int(np.nan_to_num(losses, nan=np.inf).argmin())], round(pause, 2))


def sped_up(base: Base, utterances: list[Utterance], tempo: float) -> list[Utterance]:
    """One speaker's utterances at a tempo, with their features made anew."""
    if tempo == 1:
        return utterances
    return base.with_features(
        [each._replace(raw=at_tempo(each.raw, tempo), recorded=each.features) for each in utterances]
    )
