"""Counts of how each intended phone was recognised: the sufficient statistics of every error model.

A *unit* is a phone with its two neighbours in the word, and an *outcome* is a recognised symbol or nothing.
``Inventory`` numbers both.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from kaldi_ec.confusion.inventory import Inventory
from kaldi_ec.search.edit_alignment import DELETE, INSERT, Alignment

MAX_CONTEXT = 3  # insertions on either side of a phone, and extra phones in a rule

Rule = tuple[tuple[int, ...], tuple[int, ...]]  # a multi-phone confusion: intended phones, recognised symbols


class Event(IntEnum):
    """What a count is of. The names, in lower case, are stored in ``counts.tsv``."""

    HEARD = 0  # the unit was recognised as a symbol, or deleted; for unit 0, an utterance began
    INSERTED = 1  # a symbol was inserted after the unit
    # The same insertions, by their distance from the nearest phone. Used by extended metamodels.
    BEFORE1 = 2
    BEFORE2 = 3
    BEFORE3 = 4
    AFTER1 = 5
    AFTER2 = 6
    AFTER3 = 7
    # Emissions of a metamodel's states, from Baum-Welch. AGAIN marks those after a self-loop.
    CENTRAL = 8
    BEFORE = 9
    BEFORE_AGAIN = 10
    AFTER = 11
    AFTER_AGAIN = 12
    TUNED = 13  # a confusion matrix found by ``tune``, in place of the counted one
    # As HEARD and INSERTED, but chosen by the acoustic model in forced alignment. Used by make-lang.
    ALIGNED = 14
    ALIGNED_INSERTED = 15


TO_ALIGNED = {Event.HEARD: Event.ALIGNED, Event.INSERTED: Event.ALIGNED_INSERTED}
FROM_ALIGNED = {aligned: plain for plain, aligned in TO_ALIGNED.items()}


@dataclass(frozen=True)
class Counts:
    """Sparse counts: rows of (event, unit, outcome), which may repeat, with a fractional count for each."""

    rows: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), np.int32))
    weight: np.ndarray = field(default_factory=lambda: np.zeros(0))
    rules: Counter[Rule] = field(default_factory=Counter)

    @staticmethod
    def of(event: Any, unit: Any, outcome: Any, weight: Any) -> "Counts":
        """From four arrays or scalars, which are broadcast together."""
        *columns, weight = np.broadcast_arrays(event, unit, outcome, weight)
        return Counts(
            np.stack(columns, axis=-1).reshape(-1, 3).astype(np.int32), weight.ravel().astype(float)
        )

    @staticmethod
    def of_matrix(event: Event, matrix: np.ndarray) -> "Counts":
        """From a matrix of phones by outcomes, without context."""
        phone, outcome = np.nonzero(matrix)
        return Counts.of(event, phone, outcome, matrix[phone, outcome])

    @staticmethod
    def total(parts: Iterable["Counts"]) -> "Counts":
        parts = [Counts(), *parts]
        rules: Counter[Rule] = Counter()
        for part in parts:
            rules.update(part.rules)
        return Counts(
            np.concatenate([p.rows for p in parts]), np.concatenate([p.weight for p in parts]), rules
        )

    def __add__(self, other: "Counts") -> "Counts":
        return Counts.total([self, other])

    def __sub__(self, other: "Counts") -> "Counts":
        difference = (self + other.scaled(-1.0)).merged()
        return Counts(difference.rows, difference.weight, self.rules - other.rules)

    def scaled(self, factor: float) -> "Counts":
        """The counts times ``factor``. The rules are dropped, since their counts must be whole numbers."""
        return Counts(self.rows, factor * self.weight)

    def merged(self, min_count: float = 1e-9) -> "Counts":
        """The same counts sorted, with each row once, and without those under ``min_count``."""
        keys = self.rows.astype(np.int64) @ [1 << 56, 1 << 24, 1]
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        weight = np.bincount(group, self.weight)
        kept = weight >= min_count
        return Counts(self.rows[first][kept], weight[kept], self.rules)

    def only(self, *events: Event) -> "Counts":
        kept = np.isin(self.rows[:, 0], events)
        return Counts(self.rows[kept], self.weight[kept], self.rules)

    def renamed(self, events: dict[Event, Event]) -> "Counts":
        """The counts of the keys of ``events`` only, each relabelled as its value."""
        kept = self.only(*events)
        table = np.array([events.get(event, event) for event in Event], np.int32)
        return Counts(np.column_stack([table[kept.rows[:, 0]], kept.rows[:, 1:]]), kept.weight)

    def matrix(self, event: Event, inventory: Inventory) -> np.ndarray:
        """One event's counts as a matrix of phones by outcomes, summed over contexts."""
        kept = self.rows[:, 0] == event
        shape = (len(inventory.phones), inventory.nothing + 1)
        cells = inventory.phone[self.rows[kept, 1]] * shape[1] + self.rows[kept, 2]
        return np.bincount(cells, self.weight[kept], shape[0] * shape[1]).reshape(shape).astype(float)


def count_edits(alignment: Alignment, inventory: Inventory) -> Counts:
    """Count the substitutions, deletions and insertions of an alignment, and one start of an utterance."""
    outcome = np.where(alignment.recognised < 0, inventory.nothing, alignment.recognised)
    return Counts.of(
        np.append(np.where(alignment.kind == INSERT, Event.INSERTED, Event.HEARD), Event.HEARD),
        np.append(alignment.unit, 0),
        np.append(outcome, inventory.nothing),
        np.append(alignment.weight, 1.0),
    )


def count_patterns(best: Alignment, inventory: Inventory) -> Counts:
    """Count the multi-phone rules of a Viterbi alignment, and its insertions by distance from a phone."""
    steps = list(zip(best.kind.tolist(), inventory.phone[best.unit].tolist(), best.recognised.tolist()))
    rules: Counter[Rule] = Counter()
    # A rule is a recognised phone together with the insertions and deletions that follow it.
    anchors = [at for at, (kind, _, _) in enumerate(steps) if kind not in (INSERT, DELETE)]
    for begin, end in zip(anchors, [*anchors[1:], len(steps)]):
        if 1 < end - begin <= 1 + MAX_CONTEXT:
            intended = tuple(phone for kind, phone, _ in steps[begin:end] if kind != INSERT)
            rules[intended, tuple(symbol for kind, _, symbol in steps[begin:end] if kind != DELETE)] += 1
    # The phones on either side of a run of insertions take half of it each.
    rows = []
    centres = [at for at, (kind, _, _) in enumerate(steps) if kind != INSERT]
    for left, right in zip([-1, *centres], [*centres, len(steps)]) if centres else ():
        run = [symbol for _, _, symbol in steps[left + 1 : right]]
        if left < 0:
            cut = 0
        elif right == len(steps):
            cut = len(run)
        else:
            cut = (len(run) + 1) // 2
        for event, centre, part in ((Event.AFTER1, left, run[:cut]), (Event.BEFORE1, right, run[cut:][::-1])):
            rows += [(event + k, steps[centre][1], symbol) for k, symbol in enumerate(part[:MAX_CONTEXT])]
    return Counts(np.array(rows, np.int32).reshape(-1, 3), np.ones(len(rows)), rules)
