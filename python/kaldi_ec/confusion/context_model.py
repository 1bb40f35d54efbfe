"""The default error model: confusions that depend on neighbours and word position, backed off.

One estimator leads from the articulatory default to the pool, and from the pool to a speaker. It
goes through ``STAGES`` from coarse to fine. Each stage groups the (unit, outcome) cells, and
multiplies a group by (observed + a) / (expected + a), where *expected* is what the stages before it
predict. So k→t raises velar→alveolar, and with it g→d; and the starting model yields as counts grow.
"""

from dataclasses import dataclass

import numpy as np

from kaldi_ec.confusion import articulation
from kaldi_ec.confusion.counts import Counts, Event
from kaldi_ec.confusion.inventory import Inventory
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


def _sum_rows(table: np.ndarray, group: np.ndarray) -> np.ndarray:
    order = np.argsort(group, kind="stable")
    return np.add.reduceat(table[order], np.flatnonzero(np.diff(group[order], prepend=-1)))


def _severity(observed: np.ndarray, predicted: np.ndarray, strength: float) -> float:
    """The power of the starting model that fits best: below 1 for a speaker who errs more than it expects."""
    logs, visits, power = np.log(np.maximum(predicted, _TINY)), observed.sum(axis=1, keepdims=True), 1.0
    for _ in range(3):  # Newton's method
        model = normalised(np.exp(power * logs))
        centred = logs - (model * logs).sum(axis=1, keepdims=True)
        slope = (observed * centred).sum() - strength * (power - 1)
        power += np.clip(slope / ((visits * model * centred**2).sum() + strength), -0.3, 0.3)
    return float(power)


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
        self._stages = []
        for shared, outcome, strength in STAGES:
            key = np.zeros(len(phone), np.int64)
            for name in shared:
                key = key * (features[name].max() + 1) + features[name]
            key[0] = -1 if shared else 0  # the start of an utterance is like no phone
            members = None
            if outcome != "symbol":
                members = np.eye(outcomes[outcome].max() + 2)[np.append(outcomes[outcome], -1)]
            self._stages.append((np.unique(key, return_inverse=True)[1], members, strength))
        by_phone = default_rates(inventory)
        self.default = Rates(by_phone.heard[phone], by_phone.inserted[phone])

    def adapt(self, start: Rates, counts: Counts, stiffness: float = 1.0) -> Rates:
        """``start`` moved towards the counts; the less, the higher the stiffness."""
        counts = counts.only(Event.HEARD, Event.INSERTED)
        seen, row = np.unique(counts.rows[:, 1], return_inverse=True)
        observed = np.zeros((2, len(seen), self.inventory.nothing + 1))
        np.add.at(observed, (counts.rows[:, 0], row, counts.rows[:, 2]), counts.weight)
        observed[1, :, -1] = observed[0].sum(axis=1)
        observed[0, seen == 0] = 0.0
        return Rates(
            self._fit(start.heard, seen, observed[0], stiffness),
            self._fit(start.inserted, seen, observed[1], _INSERTION_STIFFNESS * stiffness),
        )

    def _fit(self, start: np.ndarray, seen: np.ndarray, observed: np.ndarray, stiffness: float) -> np.ndarray:
        visits = observed.sum(axis=1, keepdims=True)
        seen, observed, visits = (table[visits[:, 0] > 0] for table in (seen, observed, visits))
        if not len(seen):
            return start
        result = start ** np.float32(_severity(observed, start[seen], stiffness * _SEVERITY_STRENGTH))
        for key, members, strength in self._stages:
            keys, group = np.unique(key[seen], return_inverse=True)
            found, expected = _sum_rows(observed, group), _sum_rows(visits * normalised(result[seen]), group)
            if members is not None:
                found, expected = found @ members, expected @ members
            damping = stiffness * strength * np.sqrt(normalised(expected) + _TINY)
            ratio = (found + damping) / (expected + damping)
            slot = np.full(key.max() + 1, -1)
            slot[keys] = np.arange(len(keys))
            touched = np.flatnonzero(slot[key] >= 0)
            ratio = (ratio if members is None else ratio @ members.T).astype(np.float32)
            result[touched if len(touched) < len(key) else slice(None)] *= ratio[slot[key[touched]]]
        return normalised(result)
