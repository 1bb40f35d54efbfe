"""Metamodels: for each phone, a discrete HMM over recognised symbols, with states for insertions.

Their source (*the chapter* of docs/methods.md) gives the central state a DELETION symbol. Here a deletion
skips the central state, with the probability that symbol would have, so neither the dictionary nor the input
needs to hold it.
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
_SHARED_COUNT = 10.0  # pseudo-counts with which a phone's insertion rates back off to those of all phones


@dataclass(frozen=True)
class Metamodels:
    """An HMM for each phone.

    ``transitions[phone]`` is a matrix over the entry state, the emitting states and the exit state, in that
    order. ``emissions[phone, state]`` is over the outcomes. The middle emitting state is the central one.
    """

    transitions: np.ndarray
    emissions: np.ndarray

    def compile(self, inventory: Inventory) -> tuple[EditTransducer, np.ndarray]:
        """The edit transducer, and for each of its arcs the HMM's (source state, emitting state)."""
        num_phones, num_states, num_outcomes = self.emissions.shape
        centre = 1 + num_states // 2
        transitions = self.transitions.copy()
        deletion = self.emissions[:, centre - 1, -1]
        # A deletion joins each transition into the central state to each one out of it.
        transitions += (
            transitions[:, :, centre, None] * deletion[:, None, None] * transitions[:, None, centre, :]
        )
        transitions[0] = 0.0
        # Each transition into an emitting state is two arcs: one stays in the HMM, and one leaves it.
        phone, src, dst = np.nonzero(transitions[:, :-1, 1:-1])
        dst = dst + 1
        stays = transitions[phone, dst, 1:-1].any(axis=1)
        leaves = (transitions[phone, dst, -1] > 0) & ((src > 0) | (dst != centre))
        chosen = np.concatenate([np.flatnonzero(stays), np.flatnonzero(leaves)])
        leaving = np.arange(len(chosen)) >= stays.sum()
        phone = phone[chosen]
        src = src[chosen]
        dst = dst[chosen]
        arcs = np.empty(len(chosen), ARC)
        arcs["src"] = np.where(src > 0, phone * num_states + src, 0)
        arcs["dst"] = np.where(leaving, 0, phone * num_states + dst)
        arcs["phone"] = np.where(src > 0, NONE, phone)
        arcs["emission"] = phone * num_states + dst - 1
        arcs["cost"] = -np.log(
            transitions[phone, src, dst] * np.where(leaving, transitions[phone, dst, -1], 1.0)
        )
        order = np.lexsort((arcs["phone"], arcs["src"]))
        # The path entry, centre, exit is an ordinary substitution, and needs no arc.
        direct = (
            transitions[:, 0, centre, None]
            * self.emissions[:, centre - 1, :-1]
            * transitions[:, centre, -1, None]
        )
        with np.errstate(divide="ignore"):
            substitute = -np.log(direct.T)
            delete = -np.log(transitions[:, 0, -1])
            emissions = -np.log(self.emissions[:, :, :-1].reshape(-1, num_outcomes - 1).T)
        insert = np.full((num_outcomes - 1, num_phones), _LAST_RESORT)
        tables = (substitute, delete, insert, arcs[order], emissions)
        return EditTransducer(inventory.phone, inventory.phone, *tables), np.column_stack([src, dst])[order]


def _rate(hits: np.ndarray, visits: np.ndarray, default: float) -> np.ndarray:
    """Each phone's hits / visits, backed off to the rate over all phones, and that to ``default``."""
    overall = (hits.sum() + default) / (visits.sum() + 1)
    return np.clip((hits + _SHARED_COUNT * overall) / (visits + _SHARED_COUNT), 1e-4, 0.9)


def plain_metamodels(
    counts: dict[Event, np.ndarray], central: np.ndarray, before: np.ndarray, after: np.ndarray
) -> Metamodels:
    """HMMs of three states: insertions before, the phone, insertions after. Both insertion states loop.

    ``counts`` give the transition probabilities, and the other arguments are the states' emissions.
    """
    total = {event: matrix.sum(axis=1) for event, matrix in counts.items()}
    transitions = np.zeros((len(central), 5, 5))
    for first, again, source, state in (
        (Event.BEFORE, Event.BEFORE_AGAIN, 0, 1),
        (Event.AFTER, Event.AFTER_AGAIN, 2, 3),
    ):
        enter = _rate(total[first], total[Event.CENTRAL], 0.04)
        loop = _rate(total[again], total[first] + total[again], 0.15)
        transitions[:, source, state], transitions[:, source, state + 1] = enter, 1 - enter
        transitions[:, state, state], transitions[:, state, state + 1] = loop, 1 - loop
    return Metamodels(transitions, np.stack([before, central, after], axis=1))


def initial_state_counts(counts: Counts, inventory: Inventory) -> Counts:
    """Where Baum-Welch starts: the counts of an ordinary alignment, given to the three states."""
    sources = {
        Event.CENTRAL: [Event.HEARD],
        Event.BEFORE: [Event.BEFORE1],
        Event.BEFORE_AGAIN: [Event.BEFORE2, Event.BEFORE3],
        Event.AFTER: [Event.AFTER1],
        Event.AFTER_AGAIN: [Event.AFTER2, Event.AFTER3],
    }
    is_phone = (np.arange(len(inventory.phones)) > 0)[:, None]
    return Counts.total(
        Counts.of_matrix(state, np.where(is_phone, counts.matrix(event, inventory), 0.0))
        for state, events in sources.items()
        for event in events
    )


def expected_state_counts(
    alignments: Iterable[Alignment], edits: EditTransducer, arc_states: np.ndarray, inventory: Inventory
) -> Counts:
    """The E step of Baum-Welch for plain metamodels. ``edits`` and ``arc_states`` are from ``compile``."""
    src, dst = arc_states.T  # 0 is the entry, 1 inserts before, 2 is central, and 3 inserts after
    events = np.select(
        [dst == 2, (dst == 1) & (src == 0), dst == 1, src != 3],
        [Event.CENTRAL, Event.BEFORE, Event.BEFORE_AGAIN, Event.AFTER],
        Event.AFTER_AGAIN,
    )
    # An arc deletes its phone if it passes the central state without emitting there.
    deletes = ((src < 2) & (dst == 3)) | ((dst == 1) & (edits.arcs["dst"] == 0))
    parts = []
    for alignment in alignments:
        phone = inventory.phone[alignment.unit]
        on_arc = alignment.kind >= 0
        arc = np.maximum(alignment.kind, 0)
        emits = on_arc | (alignment.kind == SUBSTITUTE)
        deleted = (alignment.kind == DELETE) | (on_arc & deletes[arc])
        event = np.where(on_arc, events[arc], Event.CENTRAL)
        parts.append(
            Counts.of(event[emits], phone[emits], alignment.recognised[emits], alignment.weight[emits])
        )
        parts.append(Counts.of(Event.CENTRAL, phone[deleted], inventory.nothing, alignment.weight[deleted]))
    return Counts.total(parts).merged()


def extended_transitions(central: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The transition matrices of extended metamodels, by the chapter's formulas (3.2.1).

    ``central`` counts each phone. ``before[phone, j - 1]`` is C(B_j), the count of insertions j places before
    it, and likewise ``after`` holds C(A_k).
    """
    depth = before.shape[1]
    centre = depth + 1
    zeros = np.zeros(len(central))
    transitions = np.zeros((len(central), 2 * depth + 3, 2 * depth + 3))
    b, a = (np.column_stack([central, counts, zeros]) for counts in (before, after))
    for step in range(depth + 1):
        transitions[:, 0, centre - step] = (b[:, step] - b[:, step + 1]) / b[:, 0]
        if step:
            transitions[:, centre - step, centre - step + 1] = b[:, step] > 0
        onward = np.divide(a[:, step + 1], a[:, step], out=zeros.copy(), where=a[:, step] > 0)
        transitions[:, centre + step, centre + step + 1] = onward
        transitions[:, centre + step, -1] = np.where(a[:, step] > 0, 1 - onward, 0.0)
    return transitions


def extended_metamodels(
    visits: np.ndarray, central: np.ndarray, totals: np.ndarray, inserted: np.ndarray, lengths: np.ndarray
) -> Metamodels:
    """HMMs with a chain of insertion states on each side of the centre.

    Args:
        visits: The count of each phone.
        central: The emissions of the central states.
        totals: Counts of insertions, by [side (0 is before the phone), distance - 1, phone].
        inserted: The emissions of the insertion states, indexed in the same way.
        lengths: For each phone, the number of states (J, K) before and after the centre.
    """
    smoothed = np.zeros(totals.shape)
    for side in range(2):
        nearer = visits
        mass = np.ones(len(visits))
        for distance in range(MAX_CONTEXT):
            mass = mass * _rate(totals[side, distance], nearer, 0.15 if distance else 0.04)
            smoothed[side, distance] = np.where(lengths[:, side] > distance, mass, 0.0)
            nearer = totals[side, distance]
    transitions = extended_transitions(np.ones(len(visits)), smoothed[0].T, smoothed[1].T)
    return Metamodels(transitions, normalised(np.stack([*inserted[0, ::-1], central, *inserted[1]], axis=1)))
