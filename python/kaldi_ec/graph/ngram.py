"""Back-off n-gram models over integer labels, as arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

BOUNDARY = 0  # the start of a sentence in a history, and its end as a prediction
NO_LABEL = -1  # pads a short history


def pair_keys(state: np.ndarray, label: np.ndarray) -> np.ndarray:
    """One number for each pair, which sorts by state and then by label."""
    return state.astype(np.int64) << 32 | label


def split_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return keys >> 32, keys & 0xFFFFFFFF


def _positions(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of ``wanted`` are among the sorted ``keys``, and where those are."""
    if not len(keys):
        return np.zeros(len(wanted), bool), np.zeros(0, int)
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    is_found = keys[at] == wanted
    return is_found, at[is_found]


@dataclass(frozen=True, eq=False)
class HistoryTree:
    """The states of an n-gram model. A state's parent is its history without the earliest word.

    State 0 is the empty history. The others are numbered breadth first, as in OpenFst's ``NGramFst``.
    ``keys`` has the ``pair_keys`` of their parents and earliest words.
    """

    keys: np.ndarray

    @staticmethod
    def of(histories: np.ndarray) -> tuple["HistoryTree", np.ndarray]:
        """The tree of some histories, and the state of each. A history is a row, latest word first."""
        states = np.zeros(len(histories), np.int64)
        keys = np.zeros(0, np.int64)
        for labels in histories.T:
            is_longer = labels != NO_LABEL
            level, index = np.unique(pair_keys(states[is_longer], labels[is_longer]), return_inverse=True)
            states[is_longer] = 1 + len(keys) + index
            keys = np.r_[keys, level]
        return HistoryTree(keys), states

    def __len__(self) -> int:
        return 1 + len(self.keys)

    @cached_property
    def parent(self) -> np.ndarray:
        return np.r_[0, split_keys(self.keys)[0]]

    @cached_property
    def histories(self) -> np.ndarray:
        """A row for each state, latest word first. There is at least one column."""
        earliest = split_keys(self.keys)[1]
        rows = np.full((len(self), 0), NO_LABEL, np.int32)
        begin = 1
        while begin < len(self) or not rows.shape[1]:
            end = max(int(np.searchsorted(self.parent, begin)), begin)
            rows[begin:end] = rows[self.parent[begin:end]]
            rows = np.pad(rows, ((0, 0), (0, 1)), constant_values=NO_LABEL)
            rows[begin:end, -1] = earliest[begin - 1 : end - 1]
            begin = end
        return rows

    def longest(self, histories: np.ndarray) -> np.ndarray:
        """For each row, the state that has most of its latest words."""
        states = np.zeros(len(histories), np.int64)
        active = np.arange(len(histories))
        for labels in histories.T:
            is_found, at = _positions(self.keys, pair_keys(states[active], labels[active]))
            active = active[is_found]
            states[active] = at + 1
        return states

    def after(self, states: np.ndarray, words: np.ndarray) -> np.ndarray:
        """The state that each word leads to from its state."""
        return self.longest(np.column_stack([words.astype(np.int32), self.histories[states, :-1]]))


@dataclass(frozen=True, eq=False)
class Ngram:
    """``keys`` are the sorted ``pair_keys`` of the listed n-grams' states and words."""

    tree: HistoryTree
    back_off: np.ndarray  # each state's weight, as a factor
    keys: np.ndarray
    probability: np.ndarray  # of each listed n-gram

    def probabilities(self, states: np.ndarray, words: np.ndarray) -> np.ndarray:
        """Of each word in its state, backing off only where it is not listed. 0 for an unknown word."""
        found = np.ones(len(words))
        active = np.arange(len(words))
        while len(active):
            is_listed, at = _positions(self.keys, pair_keys(states, words[active]))
            found[active[is_listed]] *= self.probability[at]
            found[active[~is_listed & (states == 0)]] = 0
            goes_on = ~is_listed & (states > 0)
            active = active[goes_on]
            found[active] *= self.back_off[states[goes_on]]
            states = self.tree.parent[states[goes_on]]
        return found

    def of_text(self, text: np.ndarray) -> np.ndarray:
        """The probability of each label of ``text`` but the first. See ``text_histories``."""
        histories = text_histories(text, self.tree.histories.shape[1])
        return self.probabilities(self.tree.longest(histories), text[1:])


def text_histories(text: np.ndarray, length: int) -> np.ndarray:
    """The history of each label but the first. ``text`` has ``BOUNDARY`` around and between sentences."""
    columns = np.full((length, len(text) - 1), NO_LABEL, np.int32)
    columns[0] = text[:-1]
    for back in range(1, length):
        columns[back, 1:] = np.where(columns[0, 1:] == BOUNDARY, NO_LABEL, columns[back - 1, :-1])
    return columns.T
