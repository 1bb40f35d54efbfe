"""Utterances in memory."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.frontend.pipeline import cmvn_stats

_NO_FRAMES = np.zeros((0, 0), np.float32)


class Utterance(NamedTuple):
    """A recording's features, with its transcript if it has one."""

    utt: str
    speaker: str = ""
    words: tuple[int, ...] = ()  # for scoring: a word outside the lexicon has a negative id
    reference: Sequence[str] = ()  # the same words, spelled as in the lexicon
    alignable: Sequence[int] = ()  # for alignment: the lang dir's OOV word stands for unknown ones
    raw: np.ndarray = _NO_FRAMES  # MFCCs or filter banks, before CMVN
    features: np.ndarray = _NO_FRAMES  # the model's input, before any fMLLR transform
    recorded: np.ndarray = _NO_FRAMES  # if the speech was sped up, ``features`` as they were before
    batch: int = 0  # the number of times that its profile was learned before it came


Cohort = dict[str, list[Utterance]]  # by speaker


def speaker_cmvn(utterances: Iterable[Utterance]) -> np.ndarray:
    """The CMVN statistics of some utterances together."""
    return np.sum([cmvn_stats(each.raw) for each in utterances], axis=0)


def count_frames(utterances: Iterable[Utterance]) -> int:
    return sum(len(each.raw) for each in utterances)


def prompt_halves(utterances: Sequence[Utterance]) -> list[list[Utterance]]:
    """Two halves that share no prompt, or none if there is only one prompt."""
    prompts = sorted({tuple(each.alignable) for each in utterances})
    halves = [set(prompts[::2]), set(prompts[1::2])] if len(prompts) > 1 else []
    return [[each for each in utterances if tuple(each.alignable) in half] for half in halves]
