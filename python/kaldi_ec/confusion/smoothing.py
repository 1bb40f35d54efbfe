"""Ways to smooth a sparse matrix of confusion counts, for the wfst, metamodel and extended methods."""

import numpy as np

from kaldi_ec.confusion.context_model import normalised
from kaldi_ec.confusion.counts import Counts, Event
from kaldi_ec.confusion.inventory import Inventory

STOLEN_SHARE = 0.2
PRIOR_COUNT = 10.0  # by default, the pool weighs as much as this many of the speaker's phones in each row
SEEN = 0.25  # an expected count below this is taken as a confusion not seen
_FLOOR = 1e-6


def joint_counts(counts: Counts, inventory: Inventory) -> np.ndarray:
    """A confusion matrix of counts, with a row for each phone and a column for each outcome.

    Row 0 counts insertions. Its last cell counts the times that nothing more was inserted, which is once for
    each phone.
    """
    table = counts.matrix(Event.HEARD, inventory)
    num_phones = table[1:].sum()
    table[0] = counts.matrix(Event.INSERTED, inventory).sum(axis=0)
    table[0, -1] = num_phones
    return table


def diagonal(inventory: Inventory) -> np.ndarray:
    """A mask of the cells of ``joint_counts`` that are not errors."""
    cells = np.column_stack([inventory.correct, np.zeros(len(inventory.phones), bool)])
    cells[0] = False
    cells[0, -1] = True
    return cells


def phone_accuracy(joint: np.ndarray, inventory: Inventory) -> float:
    """The share of phones recognised correctly, with add-one smoothing."""
    return float(((joint * diagonal(inventory))[1:].sum() + 1) / (joint[1:].sum() + 2))


def base_smoothing(counts: np.ndarray, correct: np.ndarray, accuracy: float) -> np.ndarray:
    """The WFST paper's smoothing, which turns rows of counts into probabilities. ``correct`` is the diagonal.

    An unseen diagonal gets the speaker's ``accuracy``, and then a fifth of each diagonal is shared among the
    row's unseen confusions. In a row with no counts, they share all the rest.
    """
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
    """Interpolate the speaker's matrix with the speaker-independent one, which gets ``weight``."""
    return weight * independent + (1 - weight) * speaker


def prior_smoothing(counts: np.ndarray, prior: np.ndarray, prior_strength: float) -> np.ndarray:
    """The posterior mean under a Dirichlet prior, whose pseudo-counts are scaled by ``prior_strength``."""
    return normalised(counts + PRIOR_COUNT * prior_strength * prior)
