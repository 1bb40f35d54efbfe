"""Metamodels: for each phone, a discrete HMM over heard symbols, with states for insertions.

The chapter gives the central state a DELETION symbol. Here a deletion skips the central state, with
the probability that symbol would have, so neither the dictionary nor the input needs to hold it.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kaldi_ec.confusion.context_model import normalised
from kaldi_ec.confusion.counts import MAX_CONTEXT, Counts, Event
from kaldi_ec.confusion.inventory import Inventory
from kaldi_ec.search.edit_alignment import DELETE, SUBSTITUTE, Alignment
from kaldi_ec.search.edit_transducer import ARC, NONE, EditTransducer

_LAST_RESORT = 15.0  # the cost of an insertion that no state explains, so that a path always exists
_SHARED_COUNT = 10.0  # a phone's insertion rates lean on those of all phones as on this many visits


@dataclass(frozen=True)
class Metamodels:
    """``transitions[phone]`` is over the entry, the emitting states and the exit, in that order.

    ``emissions[phone, state]`` is over the outcomes. The middle emitting state is the central one.
    """

    transitions: np.ndarray
    emissions: np.ndarray

    def compile(self, inventory: Inventory) -> tuple[EditTransducer, np.ndarray]:
        """The transducer, and for each of its arcs the HMM's (state left, state that emits)."""
        phones, states, outcomes = self.emissions.shape
        centre = 1 + states // 2
        moves, deletion = self.transitions.copy(), self.emissions[:, centre - 1, -1]
        moves += moves[:, :, centre, None] * deletion[:, None, None] * moves[:, None, centre, :]
        moves[0] = 0.0
        # Each move into an emitting state is two arcs: one stays in the HMM, and one leaves it.
        phone, src, dst = np.nonzero(moves[:, :-1, 1:-1])
        dst = dst + 1
        stays = moves[phone, dst, 1:-1].any(axis=1)
        leaves = (moves[phone, dst, -1] > 0) & ((src > 0) | (dst != centre))
        chosen = np.concatenate([np.flatnonzero(stays), np.flatnonzero(leaves)])
        leaving = np.arange(len(chosen)) >= stays.sum()
        phone, src, dst = phone[chosen], src[chosen], dst[chosen]
        arcs = np.empty(len(chosen), ARC)
        arcs["src"] = np.where(src > 0, phone * states + src, 0)
        arcs["dst"] = np.where(leaving, 0, phone * states + dst)
        arcs["phone"] = np.where(src > 0, NONE, phone)
        arcs["emission"] = phone * states + dst - 1
        arcs["cost"] = -np.log(moves[phone, src, dst] * np.where(leaving, moves[phone, dst, -1], 1.0))
        order = np.lexsort((arcs["phone"], arcs["src"]))
        plain = moves[:, 0, centre, None] * self.emissions[:, centre - 1, :-1] * moves[:, centre, -1, None]
        with np.errstate(divide="ignore"):
            substitute, delete = -np.log(plain.T), -np.log(moves[:, 0, -1])
            emissions = -np.log(self.emissions[:, :, :-1].reshape(-1, outcomes - 1).T)
        insert = np.full((outcomes - 1, phones), _LAST_RESORT)
        tables = (substitute, delete, insert, arcs[order], emissions)
        return EditTransducer(inventory.phone, inventory.phone, *tables), np.column_stack([src, dst])[order]


def _rate(hits: np.ndarray, visits: np.ndarray, default: float) -> np.ndarray:
    overall = (hits.sum() + default) / (visits.sum() + 1)
    return np.clip((hits + _SHARED_COUNT * overall) / (visits + _SHARED_COUNT), 1e-4, 0.9)


def plain_metamodels(
    counts: dict[Event, np.ndarray], central: np.ndarray, before: np.ndarray, after: np.ndarray
) -> Metamodels:
    """Three states: insertions before, the phone, insertions after. Both insertion states loop."""
    total = {event: matrix.sum(axis=1) for event, matrix in counts.items()}
    moves = np.zeros((len(central), 5, 5))
    for first, again, source, state in (
        (Event.BEFORE, Event.BEFORE_AGAIN, 0, 1),
        (Event.AFTER, Event.AFTER_AGAIN, 2, 3),
    ):
        enter = _rate(total[first], total[Event.CENTRAL], 0.04)
        loop = _rate(total[again], total[first] + total[again], 0.15)
        moves[:, source, state], moves[:, source, state + 1] = enter, 1 - enter
        moves[:, state, state], moves[:, state, state + 1] = loop, 1 - loop
    return Metamodels(moves, np.stack([before, central, after], axis=1))


def initial_state_counts(counts: Counts, inventory: Inventory) -> Counts:
    """Where Baum-Welch starts: the counts of an ordinary alignment, given to the three states."""
    sources = {
        Event.CENTRAL: [Event.HEARD],
        Event.BEFORE: [Event.BEFORE1],
        Event.BEFORE_AGAIN: [Event.BEFORE2, Event.BEFORE3],
        Event.AFTER: [Event.AFTER1],
        Event.AFTER_AGAIN: [Event.AFTER2, Event.AFTER3],
    }
    return Counts.total(
        Counts.of_matrix(
            state, counts.matrix(event, inventory) * (np.arange(len(inventory.phones)) > 0)[:, None]
        )
        for state, events in sources.items()
        for event in events
    )


def expected_state_counts(
    alignments: Iterable[Alignment], edits: EditTransducer, moves: np.ndarray, inventory: Inventory
) -> Counts:
    """The E step of Baum-Welch for plain metamodels. ``edits`` and ``moves`` are from ``compile``."""
    src, dst = moves.T
    events = np.select(
        [dst == 2, (dst == 1) & (src == 0), dst == 1, src != 3],
        [Event.CENTRAL, Event.BEFORE, Event.BEFORE_AGAIN, Event.AFTER],
        Event.AFTER_AGAIN,
    )
    # An arc deletes its phone if it passes the central state without emitting there.
    deletes = ((src < 2) & (dst == 3)) | ((dst == 1) & (edits.arcs["dst"] == 0))
    parts = []
    for found in alignments:
        phone, on_arc, arc = inventory.phone[found.unit], found.kind >= 0, np.maximum(found.kind, 0)
        emits, deleted = on_arc | (found.kind == SUBSTITUTE), (found.kind == DELETE) | (on_arc & deletes[arc])
        event = np.where(on_arc, events[arc], Event.CENTRAL)
        parts.append(Counts.of(event[emits], phone[emits], found.heard[emits], found.weight[emits]))
        parts.append(Counts.of(Event.CENTRAL, phone[deleted], inventory.nothing, found.weight[deleted]))
    return Counts.total(parts).merged()


def extended_transitions(central: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The chapter's formulas. ``before[phone, j - 1]`` is C(B_j), and likewise ``after`` and C(A_k)."""
    depth = before.shape[1]
    centre, none = depth + 1, np.zeros(len(central))
    moves = np.zeros((len(central), 2 * depth + 3, 2 * depth + 3))
    b, a = (np.column_stack([central, counts, none]) for counts in (before, after))
    for step in range(depth + 1):
        moves[:, 0, centre - step] = (b[:, step] - b[:, step + 1]) / b[:, 0]
        if step:
            moves[:, centre - step, centre - step + 1] = b[:, step] > 0
        onward = np.divide(a[:, step + 1], a[:, step], out=none.copy(), where=a[:, step] > 0)
        moves[:, centre + step, centre + step + 1] = onward
        moves[:, centre + step, -1] = (1 - onward) * (a[:, step] > 0)
    return moves


def extended_metamodels(
    visits: np.ndarray, central: np.ndarray, totals: np.ndarray, inserted: np.ndarray, lengths: np.ndarray
) -> Metamodels:
    """``totals[side, order, phone]`` counts insertions and ``inserted`` holds their distributions, with
    side 0 before the phone. ``lengths[phone]`` is (J, K)."""
    smoothed = np.zeros(totals.shape)
    for side in range(2):
        above, mass = visits, np.ones(len(visits))
        for order in range(MAX_CONTEXT):
            mass = mass * _rate(totals[side, order], above, 0.15 if order else 0.04)
            smoothed[side, order], above = mass * (lengths[:, side] > order), totals[side, order]
    moves = extended_transitions(np.ones(len(visits)), smoothed[0].T, smoothed[1].T)
    return Metamodels(moves, normalised(np.stack([*inserted[0, ::-1], central, *inserted[1]], axis=1)))
