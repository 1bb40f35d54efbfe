"""How many takes of each command to record, and in what order."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.spatial.distance import cdist

from kaldi_ec.report.prompts import Prompt
from kaldi_ec.scoring.wer import count_errors

TAKES = 3
TAKES_IF_ALIKE = 5
MAX_COMMANDS = 2000
_SMALL_TEMPLATE = 12  # sentences, all of which are recorded
_MOST_EDITS = 2  # between commands that are alike, and no more than half of the longer one


def worth_recording(sentences: Sequence[Prompt]) -> list[Prompt]:
    """Of the sentences of one template: all if they are few, or else a few that have all of its words."""
    if len(sentences) <= _SMALL_TEMPLATE:
        return list(sentences)
    missing = {word for each in sentences for word in each.words}
    chosen = []
    for wanted in range(max(len(each.words) for each in sentences), 0, -1):
        for each in sentences:
            if len(missing.intersection(each.words)) >= wanted:
                chosen.append(each)
                missing.difference_update(each.words)
    return chosen


def _alike(spellings: Sequence[Sequence[str]]) -> np.ndarray:
    """Pairs of indices. An edit changes two counts of symbols at most, which rules out most pairs quickly."""
    symbols = sorted({symbol for each in spellings for symbol in each})
    bags = [[own[symbol] for symbol in symbols] for own in map(Counter, spellings)]
    is_near = cdist(bags, bags, "cityblock") <= 2 * _MOST_EDITS if symbols else np.zeros((0, 0))
    pairs = []
    for first, second in np.argwhere(np.triu(is_near, 1)).tolist():
        longer = max(len(spellings[first]), len(spellings[second]))
        if longer and count_errors(spellings[first], spellings[second]).total <= min(_MOST_EDITS, longer / 2):
            pairs.append((first, second))
    return np.array(pairs, int).reshape(-1, 2)


def takes_needed(commands: Sequence[Prompt], phones: Mapping[str, Sequence[str]]) -> list[int]:
    """More for a command that sounds like another. One with an unknown word is compared by its letters."""
    is_known = np.array([all(word in phones for word in each.words) for each in commands])
    known = np.flatnonzero(is_known)
    needed = np.full(len(commands), TAKES)
    sounds = [[phone for word in commands[at].words for phone in phones[word]] for at in known.tolist()]
    needed[known[_alike(sounds)]] = TAKES_IF_ALIKE
    if not is_known.all():
        by_letters = _alike([list("".join(each.words).casefold()) for each in commands])
        needed[by_letters[~is_known[by_letters].all(axis=1)]] = TAKES_IF_ALIKE
    return needed.tolist()


def spread_takes(needed: Sequence[int], recorded: Sequence[int]) -> list[int]:
    """The command of each take that is still needed.

    The one with the least share of its takes done comes next, so stopping early leaves none far behind.
    None comes twice in a row unless there is no other way.
    """
    done = np.minimum(recorded, needed)
    left = np.subtract(needed, done)
    order: list[int] = []
    while left.any():
        progress = np.where(left > 0, 1 - left / needed, np.inf)
        if 2 * left.max() > left.sum():  # any later, and its takes could not be kept apart
            progress[left.argmax()] = -1
        if order and left[order[-1]]:
            progress[order[-1]] = 2
        order.append(int(progress.argmin()))
        left[order[-1]] -= 1
    return order
