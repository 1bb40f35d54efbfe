"""The default error model: phone confusions that depend on neighbours and word position, with back-off.

Its tables have a row for each unit (a phone with its two neighbours in the word) and a column for each
outcome (a recognised symbol or, last, nothing).

The same estimator adapts the articulatory default to the pool, and the pool to a speaker. It goes through
``STAGES`` from coarse to fine. Each stage groups the (unit, outcome) cells, and multiplies a group by
(observed + a) / (expected + a), where *expected* is what the stages before it predict. So k→t raises
velar→alveolar, and with it g→d; and the starting model yields as counts grow.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from kaldi_ec.confusion import articulation
from kaldi_ec.confusion.counts import Counts, Event
from kaldi_ec.confusion.inventory import Inventory
from kaldi_ec.jit import kernel
from kaldi_ec.search.edit_transducer import EditTransducer

# What a group's units share, what its outcomes share, and its strength: ``a`` is the strength times
# the square root of the group's probability. Chosen for held-out likelihood on all three packs.
STAGES = (
    ((), "symbol", 30),
    (("manner",), "manner", 60),
    (("place",), "place", 60),
    (("voice",), "voice", 30),
    (("manner",), "symbol", 80),
    (("phone",), "symbol", 20),
    (("manner", "position"), "manner", 50),
    (("left",), "symbol", 40),
    (("right",), "symbol", 40),
    (("phone", "position"), "symbol", 40),
    (("phone", "left manner"), "symbol", 40),
    (("phone", "right manner"), "symbol", 15),
    (("phone", "left"), "symbol", 25),
    (("phone", "right"), "symbol", 25),
    (("phone", "left", "right"), "symbol", 15),
)
_EXPONENT_PRECISION = 100.0  # of the Gaussian prior that holds ``_best_exponent`` at 1
_INSERTION_PRIOR_STRENGTH = 2.0  # relative to that of substitutions and deletions
_DEFAULT_DELETION = 0.1
_DEFAULT_INSERTION = 0.08
_TINY = 1e-12


@dataclass(frozen=True)
class Rates:
    """The probabilities of a context model, with a row for each unit and a column for each outcome."""

    recognised: np.ndarray  # what the unit is recognised as; the last column is a deletion
    inserted: np.ndarray  # what is inserted after it; the last column ends the insertions

    def blended(self, other: "Rates", share: float) -> "Rates":
        """Linear interpolation, in which ``other`` has the weight ``share``."""
        pairs = ((self.recognised, other.recognised), (self.inserted, other.inserted))
        return Rates(*((1 - share) * ours + share * theirs for ours, theirs in pairs))

    def transducer(self, inventory: Inventory, column: np.ndarray | None = None) -> EditTransducer:
        """The edit transducer. If the rows here are not the units, ``column`` gives each unit's row."""
        recognised, inserted = (
            -np.log(np.maximum(table, _TINY)) for table in (self.recognised, self.inserted)
        )
        recognised += inserted[:, -1:]  # every unit ends one run of insertions
        column = np.arange(len(recognised)) if column is None else column
        return EditTransducer(
            inventory.phone, column, recognised[:, :-1].T, recognised[:, -1], inserted[:, :-1].T
        )


def default_rates(inventory: Inventory) -> Rates:
    """The rates before any data, with a row for each phone.

    A phone is mostly recognised correctly, and a confusion is likelier the nearer it is in articulation.
    """
    near = np.exp(-2.0 * inventory.distance) + 0.002
    correct = inventory.correct / np.maximum(inventory.correct.sum(axis=1, keepdims=True), 1)
    recognised = normalised(0.4 * correct + 0.6 * normalised(near))
    num_phones, num_symbols = recognised.shape
    inserted = np.append(np.full(num_symbols, _DEFAULT_INSERTION / num_symbols), 1 - _DEFAULT_INSERTION)
    recognised = np.column_stack(
        [(1 - _DEFAULT_DELETION) * recognised, np.full(num_phones, _DEFAULT_DELETION)]
    )
    return Rates(recognised.astype(np.float32), np.tile(inserted, (num_phones, 1)).astype(np.float32))


def normalised(table: np.ndarray) -> np.ndarray:
    """Each row scaled to sum to 1. A row of zeros stays so."""
    return table / np.maximum(table.sum(axis=-1, keepdims=True), _TINY)


@partial(kernel, fastmath=True)
def _apply_stages(
    stages: Any,
    prior_strength: float,
    observed: np.ndarray,
    units: np.ndarray,
    table: np.ndarray,
    scratch: Any,
) -> None:
    """Multiply ``table`` in place by the factors of each of ``STAGES`` in turn.

    ``table`` has a row for each of ``units``, and its first rows match those of the counts ``observed``. For
    each stage, ``stages`` has the key that groups the units, the class of each outcome, and the strength.
    """
    keys, classes, strengths = stages
    # ``slot`` maps a key to its group, and is all -1 between stages. ``sums`` is (observed, expected).
    slot, sums, ratio = scratch
    num_outcomes = table.shape[1]
    for stage in range(len(keys)):
        key = keys[stage]
        outcome_class = classes[stage]
        num_groups = 0
        for row in range(len(observed)):
            if slot[key[units[row]]] < 0:
                slot[key[units[row]]] = num_groups
                num_groups = num_groups + 1
                for i in range(num_outcomes):
                    sums[num_groups - 1, 0, i] = sums[num_groups - 1, 1, i] = 0.0
            group = slot[key[units[row]]]
            visits = 0.0
            mass = _TINY
            for i in range(num_outcomes):
                visits = visits + observed[row, i]
                mass = mass + table[row, i]
            for i in range(num_outcomes):
                sums[group, 0, outcome_class[i]] += observed[row, i]
                sums[group, 1, outcome_class[i]] += visits / mass * table[row, i]
        for group in range(num_groups):
            total = _TINY
            for i in range(num_outcomes):
                total += sums[group, 1, i]
            for i in range(num_outcomes):
                count = sums[group, 0, outcome_class[i]]
                expected = sums[group, 1, outcome_class[i]]
                damping = prior_strength * strengths[stage] * np.sqrt(expected / total + _TINY)
                ratio[group, i] = (count + damping) / (expected + damping)
        for row in range(len(units)):
            if slot[key[units[row]]] >= 0:
                probabilities = table[row]
                factors = ratio[slot[key[units[row]]]]
                for i in range(num_outcomes):
                    probabilities[i] *= factors[i]
        for row in range(len(observed)):
            slot[key[units[row]]] = -1


def _best_exponent(observed: np.ndarray, predicted: np.ndarray, precision: float) -> float:
    """The power of the ``predicted`` probabilities that, renormalised, fits the counts best.

    It measures severity: it is below 1 for a speaker who makes more errors than were predicted.
    """
    logs = np.log(np.maximum(predicted, _TINY))
    visits = observed.sum(axis=1)
    power = 1.0
    log_likelihood = np.vdot(observed, logs)
    squares = logs * logs
    for _ in range(3):  # Newton's method
        model = np.exp(power * logs)
        mass = model.sum(axis=1)
        mean, square = (np.einsum("ij,ij->i", model, each) / mass for each in (logs, squares))
        gradient = log_likelihood - visits @ mean - precision * (power - 1)
        curvature = visits @ (square - mean**2) + precision
        power += min(max(float(gradient / curvature), -0.3), 0.3)
    return power


class ContextEstimator:
    """Adapts ``Rates`` to counts. ``default`` holds the articulatory default for every unit."""

    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory
        left = inventory.left
        phone = inventory.phone
        right = inventory.right
        classes = articulation.classes(inventory.phone_sounds)
        manner = np.append(classes["manner"].max() + 1, classes["manner"][1:])
        features = {name: values[phone] for name, values in classes.items()} | {
            "phone": phone,
            "left": left,
            "right": right,
            "position": (left == 0) + 2 * (right == 0),
            "left manner": manner[left],
            "right manner": manner[right],
        }
        outcomes = articulation.classes(inventory.recognised_sounds)
        keys = []
        outcome_classes = []
        for shared, outcome, _ in STAGES:
            key = np.zeros(len(phone), np.int64)
            for name in shared:
                key = key * (features[name].max() + 1) + features[name]
            key[0] = -1 if shared else 0  # the start of an utterance is like no phone
            keys.append(np.unique(key, return_inverse=True)[1])
            class_of = np.arange(inventory.nothing) if outcome == "symbol" else outcomes[outcome]
            outcome_classes.append(np.unique(np.append(class_of, -1), return_inverse=True)[1])
        strengths = np.array([strength for _, _, strength in STAGES], np.float64)
        self._stages = np.array(keys, np.uint32), np.array(outcome_classes, np.uint32), strengths
        by_phone = default_rates(inventory)
        self.default = Rates(by_phone.recognised[phone], by_phone.inserted[phone])

    def adapt(
        self, start: Rates, counts: Counts, prior_strength: float = 1.0, units: np.ndarray | None = None
    ) -> Rates:
        """The rows ``units`` of ``start`` (by default all), adapted to the counts.

        ``prior_strength`` scales every ``a``: the higher it is, the more counts it takes to leave ``start``.
        """
        units = np.arange(len(start.recognised)) if units is None else units
        counts = counts.only(Event.HEARD, Event.INSERTED)
        counted_units, row = np.unique(counts.rows[:, 1], return_inverse=True)
        observed = np.zeros((2, len(counted_units), self.inventory.nothing + 1))
        np.add.at(observed, (counts.rows[:, 0], row, counts.rows[:, 2]), counts.weight)
        observed[Event.INSERTED, :, -1] = observed[Event.HEARD].sum(axis=1)  # each visit ends one run
        observed[Event.HEARD, counted_units == 0] = 0.0  # the start of an utterance is not a phone
        insertion_strength = _INSERTION_PRIOR_STRENGTH * prior_strength
        return Rates(
            self._fit(start.recognised, counted_units, observed[Event.HEARD], prior_strength, units),
            self._fit(start.inserted, counted_units, observed[Event.INSERTED], insertion_strength, units),
        )

    def _fit(
        self,
        start: np.ndarray,
        counted_units: np.ndarray,
        observed: np.ndarray,
        prior_strength: float,
        units: np.ndarray,
    ) -> np.ndarray:
        is_visited = observed.sum(axis=1) > 0
        counted_units = counted_units[is_visited]
        observed = observed[is_visited]
        if not len(counted_units):
            return start[units]
        power = _best_exponent(observed, start[counted_units], prior_strength * _EXPONENT_PRECISION)
        rows = np.append(counted_units, units)
        table = np.log(np.maximum(start[rows], 1e-30))
        table *= power
        np.exp(table, out=table)
        sums = np.empty((len(counted_units), 2, table.shape[1]))
        ratio = np.empty(observed.shape, table.dtype)
        _apply_stages(
            self._stages, float(prior_strength), observed, rows, table, (np.full(len(start), -1), sums, ratio)
        )
        return normalised(table[len(counted_units) :])
