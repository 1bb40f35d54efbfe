"""The default error model: confusions that depend on neighbours and word position, backed off.

One estimator leads from the articulatory default to the pool, and from the pool to a speaker. It
goes through ``STAGES`` from coarse to fine. Each stage groups the (unit, outcome) cells, and
multiplies a group by (observed + a) / (expected + a), where *expected* is what the stages before it
predict. So k→t raises velar→alveolar, and with it g→d; and the starting model yields as counts grow.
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
_SEVERITY_STRENGTH = 100.0
_INSERTION_STIFFNESS = 2.0
_DEFAULT_DELETION, _DEFAULT_INSERTION = 0.1, 0.08
_TINY = 1e-12


@dataclass(frozen=True)
class Rates:
    """Two tables of probabilities, a row for each unit: what it is heard as, and what is inserted next."""

    heard: np.ndarray
    inserted: np.ndarray

    def blended(self, other: "Rates", share: float) -> "Rates":
        pairs = ((self.heard, other.heard), (self.inserted, other.inserted))
        return Rates(*((1 - share) * ours + share * theirs for ours, theirs in pairs))

    def transducer(self, inventory: Inventory, column: np.ndarray | None = None) -> EditTransducer:
        """``column`` gives each unit's row, where the rows are not the units."""
        heard, inserted = (-np.log(np.maximum(table, _TINY)) for table in (self.heard, self.inserted))
        heard += inserted[:, -1:]  # every unit ends one run of insertions
        column = np.arange(len(heard)) if column is None else column
        return EditTransducer(inventory.phone, column, heard[:, :-1].T, heard[:, -1], inserted[:, :-1].T)


def default_rates(inventory: Inventory) -> Rates:
    """With no data: mostly right, and otherwise the likelier the nearer in articulation. A row a phone."""
    near = np.exp(-2.0 * inventory.distance) + 0.002
    right = inventory.correct / np.maximum(inventory.correct.sum(axis=1, keepdims=True), 1)
    heard = normalised(0.4 * right + 0.6 * normalised(near))
    size, symbols = heard.shape
    inserted = np.append(np.full(symbols, _DEFAULT_INSERTION / symbols), 1 - _DEFAULT_INSERTION)
    heard = np.column_stack([(1 - _DEFAULT_DELETION) * heard, np.full(size, _DEFAULT_DELETION)])
    return Rates(heard.astype(np.float32), np.tile(inserted, (size, 1)).astype(np.float32))


def normalised(table: np.ndarray) -> np.ndarray:
    return table / np.maximum(table.sum(axis=-1, keepdims=True), _TINY)


@partial(kernel, fastmath=True)
def _apply_stages(
    stages: Any, stiffness: float, observed: np.ndarray, units: np.ndarray, table: np.ndarray, room: Any
) -> None:
    """``table`` has a row for each of ``units``, and the first rows are those ``observed``."""
    keys, classes, strengths = stages
    slot, sums, ratio = room  # ``slot`` is -1 for every key, before and after
    size = table.shape[1]
    for stage in range(len(keys)):
        key, member, groups = keys[stage], classes[stage], 0
        for row in range(len(observed)):
            if slot[key[units[row]]] < 0:
                slot[key[units[row]]], groups = groups, groups + 1
                for i in range(size):
                    sums[groups - 1, 0, i] = sums[groups - 1, 1, i] = 0.0
            group, visits, mass = slot[key[units[row]]], 0.0, _TINY
            for i in range(size):
                visits, mass = visits + observed[row, i], mass + table[row, i]
            for i in range(size):
                sums[group, 0, member[i]] += observed[row, i]
                sums[group, 1, member[i]] += visits / mass * table[row, i]
        for group in range(groups):
            total = _TINY
            for i in range(size):
                total += sums[group, 1, i]
            for i in range(size):
                found, expected = sums[group, 0, member[i]], sums[group, 1, member[i]]
                damping = stiffness * strengths[stage] * np.sqrt(expected / total + _TINY)
                ratio[group, i] = (found + damping) / (expected + damping)
        for row in range(len(units)):
            if slot[key[units[row]]] >= 0:
                own, factors = table[row], ratio[slot[key[units[row]]]]
                for i in range(size):
                    own[i] *= factors[i]
        for row in range(len(observed)):
            slot[key[units[row]]] = -1


def _severity(observed: np.ndarray, predicted: np.ndarray, strength: float) -> float:
    """The power of the starting model that fits best: below 1 for a speaker who errs more than it expects."""
    logs, visits, power = np.log(np.maximum(predicted, _TINY)), observed.sum(axis=1), 1.0
    seen, squares = np.vdot(observed, logs), logs * logs
    for _ in range(3):  # Newton's method
        model = np.exp(power * logs)
        mass = model.sum(axis=1)
        mean, square = (np.einsum("ij,ij->i", model, each) / mass for each in (logs, squares))
        slope = seen - visits @ mean - strength * (power - 1)
        power += min(max(float(slope / (visits @ (square - mean**2) + strength)), -0.3), 0.3)
    return power


class ContextEstimator:
    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory
        left, phone, right = inventory.left, inventory.phone, inventory.right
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
        outcomes = articulation.classes(inventory.heard_sounds)
        keys, members = [], []
        for shared, outcome, _ in STAGES:
            key = np.zeros(len(phone), np.int64)
            for name in shared:
                key = key * (features[name].max() + 1) + features[name]
            key[0] = -1 if shared else 0  # the start of an utterance is like no phone
            keys.append(np.unique(key, return_inverse=True)[1])
            alike = np.arange(inventory.nothing) if outcome == "symbol" else outcomes[outcome]
            members.append(np.unique(np.append(alike, -1), return_inverse=True)[1])
        strengths = np.array([strength for _, _, strength in STAGES], np.float64)
        self._stages = np.array(keys, np.uint32), np.array(members, np.uint32), strengths
        by_phone = default_rates(inventory)
        self.default = Rates(by_phone.heard[phone], by_phone.inserted[phone])

    def adapt(
        self, start: Rates, counts: Counts, stiffness: float = 1.0, units: np.ndarray | None = None
    ) -> Rates:
        """The rows ``units`` of ``start``, moved towards the counts; the less, the higher the stiffness."""
        units = np.arange(len(start.heard)) if units is None else units
        counts = counts.only(Event.HEARD, Event.INSERTED)
        seen, row = np.unique(counts.rows[:, 1], return_inverse=True)
        observed = np.zeros((2, len(seen), self.inventory.nothing + 1))
        np.add.at(observed, (counts.rows[:, 0], row, counts.rows[:, 2]), counts.weight)
        observed[1, :, -1] = observed[0].sum(axis=1)
        observed[0, seen == 0] = 0.0
        return Rates(
            self._fit(start.heard, seen, observed[0], stiffness, units),
            self._fit(start.inserted, seen, observed[1], _INSERTION_STIFFNESS * stiffness, units),
        )

    def _fit(
        self, start: np.ndarray, seen: np.ndarray, observed: np.ndarray, stiffness: float, units: np.ndarray
    ) -> np.ndarray:
        is_visited = observed.sum(axis=1) > 0
        seen, observed = seen[is_visited], observed[is_visited]
        if not len(seen):
            return start[units]
        power, rows = _severity(observed, start[seen], stiffness * _SEVERITY_STRENGTH), np.append(seen, units)
        table = np.log(np.maximum(start[rows], 1e-30))
        table *= power
        np.exp(table, out=table)
        sums, ratio = np.empty((len(seen), 2, table.shape[1])), np.empty(observed.shape, table.dtype)
        _apply_stages(
            self._stages, float(stiffness), observed, rows, table, (np.full(len(start), -1), sums, ratio)
        )
        return normalised(table[len(seen) :])
