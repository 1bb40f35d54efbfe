"""The units that get a vector of feature weights: phones, or the states of phones.

A unit gathers all contexts, word positions and stress variants of its phone. Each of its HMM
states has the even mixture of the pdfs that the state takes in any of them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_ec.formats.transitions import TransitionModel

FRAMES = 50  # for how long a phone is followed through its HMM: T in Buzo et al.


@dataclass(frozen=True)
class Units:
    """The units of a model, and how they map to its HMM states and pdfs."""

    names: list[str]
    phones: list[str]  # the base phone of each unit
    state_pdfs: np.ndarray  # [state, pdf]: the share of each pdf in a state's distribution
    unit_of_state: np.ndarray
    evolution: np.ndarray  # [frame, state]: the chance that the state emits that frame of its unit

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _uses(self) -> np.ndarray:
        """[unit, pdf]: 1 if some state of the unit has the pdf."""
        uses = np.zeros((len(self), self.state_pdfs.shape[1]))
        np.maximum.at(uses, self.unit_of_state, self.state_pdfs > 0)
        return uses

    @cached_property
    def owners(self) -> np.ndarray:
        """[pdf, unit]: averages over the units that share a pdf, since it can have only one weight vector."""
        return (self._uses / np.maximum(self._uses.sum(axis=0), 1)).T

    @cached_property
    def separable(self) -> np.ndarray:
        """[unit, unit]: whether weights could tell the first unit from the second.

        They must be of different phones, and share at most half of the first one's pdfs.
        """
        shared = self._uses @ self._uses.T
        return (2 * shared <= np.diag(shared)[:, None]) & np.not_equal.outer(self.phones, self.phones)

    def of_pdfs(self, weights: np.ndarray) -> np.ndarray:
        """Convert weights from [unit, feature] to [pdf, feature].

        If the units remove features, a pdf that several of them share removes as many: those with its lowest
        mean weights.
        """
        result = 1 + self.owners @ (weights - 1)
        removed = int((weights == 0).sum(axis=1).min())
        shared = np.flatnonzero((self.owners > 0).sum(axis=1) > 1)
        weakest = np.argsort(result[shared], axis=1, kind="stable")
        result[shared[:, None], weakest[:, :removed]] = 0
        if removed and np.isin(weights, (0, 1)).all():
            result[shared[:, None], weakest[:, removed:]] = 1
        return result


def make_units(
    model: TransitionModel, num_pdfs: int, phones: dict[int, str], per_state: bool = False
) -> Units:
    """A unit for each base phone, or for each of its HMM states. ``phones`` maps phone ids to base names."""
    rows = [(phones[phone], state) for phone, state in model.tuples[:, :2].tolist()]
    number = {state: index for index, state in enumerate(sorted(set(rows)))}
    state_of_row = np.array([number[row] for row in rows])
    state_pdfs = np.zeros((len(number), num_pdfs))
    state_pdfs[state_of_row[:, None], model.tuples[:, 2:]] = 1
    state_pdfs /= state_pdfs.sum(axis=1, keepdims=True)
    if per_state:
        names = [f"{phone}:{state}" for phone, state in number]
        bases = [phone for phone, _ in number]
        return Units(names, bases, state_pdfs, np.arange(len(number)), np.ones((1, len(number))))
    # Equation 3 of Buzo et al., with each state's transition probabilities averaged over its contexts.
    moves = np.zeros((len(number), len(number) + 1))  # the last column leaves the phone
    row_of_id = model.transition_state[1:] - 1
    targets = [
        number.get((rows[row][0], target), -1) for row, target in zip(row_of_id, model.target_state[1:])
    ]
    np.add.at(moves, (state_of_row[row_of_id], targets), np.exp(model.log_probs[1:]))
    moves /= np.maximum(moves.sum(axis=1, keepdims=True), 1e-30)
    evolution = [np.array([state == 0 for _, state in number], np.float64)]
    while len(evolution) < FRAMES:
        evolution.append(evolution[-1] @ moves[:, :-1])
    bases = sorted({phone for phone, _ in number})
    return Units(bases, bases, state_pdfs, np.array([bases.index(p) for p, _ in number]), np.array(evolution))
