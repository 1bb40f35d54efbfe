"""The weighted edit transducer, C, from recognised to intended phones. Every error model compiles to one."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

NONE = -1  # an epsilon, in place of a phone, a recognised symbol or a row of emissions
ARC = np.dtype([("src", "i4"), ("dst", "i4"), ("phone", "i4"), ("emission", "i4"), ("cost", "f8")])


@dataclass(frozen=True)
class EditTransducer:
    """Single edits loop on state 0, the only final one, and are held as dense tables of costs.

    The intended side is a *unit*: a phone with its neighbours in the word. Unit 0 is the start of
    the utterance. ``column[unit]`` picks its entry in the tables, so models that ignore context stay
    small. ``substitute[symbol, column]`` includes correct phones, and ``insert[symbol, column]`` is an
    insertion after the unit, where ``symbol`` is the recognised one.

    Longer patterns, such as multi-phone rules and the states of a metamodel (an HMM of one phone's
    errors), are ``arcs``. An arc takes an intended phone, or a recognised symbol at the cost
    ``emissions[symbol, arc.emission]``, or both.
    """

    phone: np.ndarray
    column: np.ndarray
    substitute: np.ndarray
    delete: np.ndarray
    insert: np.ndarray
    arcs: np.ndarray = field(default_factory=lambda: np.zeros(0, ARC))
    emissions: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def with_arcs(
        self, arcs: Iterable[tuple[int, int, int, int, float]], emissions: np.ndarray
    ) -> "EditTransducer":
        """A copy with these longer patterns, as rows of (src, dst, phone, emission, cost)."""
        table = np.array([arc for arc in arcs if arc[4] < np.inf], ARC)
        return replace(self, arcs=table[np.lexsort((table["phone"], table["src"]))], emissions=emissions)

    @cached_property
    def tables(self) -> tuple[Any, ...]:
        """The arrays that kernels read. A state's arcs on a phone begin at ``index[state, phone + 1]``."""
        width = int(max(self.phone.max(), self.arcs["phone"].max(initial=0))) + 3
        states = int(max(self.arcs["src"].max(initial=0), self.arcs["dst"].max(initial=0))) + 1
        keys = self.arcs["src"].astype(np.int64) * width + self.arcs["phone"] + 1
        index = np.searchsorted(keys, np.arange(states * width)).reshape(states, width)
        integers = (index, self.arcs["dst"], self.arcs["emission"])
        costs = (self.substitute, self.delete, self.insert, self.arcs["cost"], self.emissions)
        return (
            *(table.astype(np.uint32) for table in (self.phone, self.column)),
            *(np.array(table, np.int32, order="C") for table in integers),
            *(np.array(table, np.float32, order="C") for table in costs),
        )
