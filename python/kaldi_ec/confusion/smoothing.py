"""Confusion matrices from sparse counts, as the papers' methods use them."""

import numpy as np

from kaldi_ec.confusion.context_model import normalised
from kaldi_ec.confusion.counts import Counts, Event
from kaldi_ec.confusion.inventory import Inventory

STOLEN_SHARE = 0.2
PRIOR_COUNT = 10.0  # at stiffness 1, the pool weighs as much as this many of the speaker's phones
SEEN = 0.25  # an expected count below this is taken as a confusion not seen
_FLOOR = 1e-6


def joint_counts(counts: Counts, inventory: Inventory) -> np.ndarray:
    """Phones by outcomes. Row 0 is for insertions, and its last cell counts the steps with none."""
    table = counts.matrix(Event.HEARD, inventory)
    steps = table[1:].sum()
    table[0] = counts.matrix(Event.INSERTED, inventory).sum(axis=0)
    table[0, -1] = steps
    return table


def diagonal(inventory: Inventory) -> np.ndarray:
    """The cells of ``joint_counts`` that are no error."""
    cells = np.column_stack([inventory.correct, np.zeros(len(inventory.phones), bool)])
    cells[0], cells[0, -1] = False, True
    return cells


def phone_accuracy(joint: np.ndarray, inventory: Inventory) -> float:
    """The share of phones heard right, kept away from 0 and 1."""
    return float(((joint * diagonal(inventory))[1:].sum() + 1) / (joint[1:].sum() + 2))


def base_smoothing(counts: np.ndarray, correct: np.ndarray, accuracy: float) -> np.ndarray:
    """Rows of probabilities. An unseen diagonal gets the speaker's accuracy, and then a fifth of each
    diagonal is shared among the row's unseen confusions. A row with no counts shares all the rest."""
    counts = np.where(counts >= SEEN, counts, 0.0)
    table = normalised(counts)
    lacking = correct.any(axis=1) & ~(counts * correct).any(axis=1)
    table[lacking] += accuracy * normalised(correct[lacking])
    table /= np.maximum(table.sum(axis=1, keepdims=True), 1.0)
    unseen = table == 0
    stolen = STOLEN_SHARE * table * correct * unseen.any(axis=1, keepdims=True)
    spare = 1 - (table - stolen).sum(axis=1, keepdims=True)
    return normalised(table - stolen + np.maximum(spare, _FLOOR) * normalised(unseen))


def si_smoothing(speaker: np.ndarray, independent: np.ndarray, weight: float) -> np.ndarray:
    return weight * independent + (1 - weight) * speaker


def prior_smoothing(counts: np.ndarray, prior: np.ndarray, stiffness: float) -> np.ndarray:
    """The posterior mean under a Dirichlet prior: it yields to the speaker as counts grow."""
    return normalised(counts + PRIOR_COUNT * stiffness * prior)
