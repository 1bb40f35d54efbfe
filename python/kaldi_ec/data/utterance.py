"""Transcribed speech in memory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.frontend.pipeline import cmvn_stats


class Utterance(NamedTuple):
    """A ``Transcribed``."""

    utt: str
    speaker: str
    words: tuple[int, ...]
    reference: list[str]  # spelled as in the lexicon
    alignable: list[int]  # with the lang dir's OOV word for unknown ones
    raw: np.ndarray  # its features before CMVN
    cmvn: np.ndarray | None = None  # its speaker's statistics


Cohort = dict[str, list[Utterance]]  # by speaker


def with_cmvn(own: Sequence[Utterance]) -> list[Utterance]:
    """One speaker's utterances, normalised together."""
    stats = np.sum([cmvn_stats(each.raw) for each in own], axis=0)
    return [each._replace(cmvn=stats) for each in own]


def count_frames(own: Sequence[Utterance]) -> int:
    return sum(len(each.raw) for each in own)
