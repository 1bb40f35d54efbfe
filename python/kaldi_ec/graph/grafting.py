"""Adds pronunciations to a compiled HCL, and leaves its other paths and their costs as they are.

HCL is a tree of the words' beginnings, in which a word's label comes out once it is the only one left. A
new pronunciation follows that tree as far as it can, goes on through new states, and ends in a state where
other words end. It costs what the cheapest word with its beginning does, however the weights were pushed.
If no word ends as it does, another word's last state is copied, with the right contexts for what follows.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy  # its csgraph, in version 1.11, misreads a csr_array

from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import Lang, Pronunciation
from kaldi_ec.formats.lattice import gather_strings
from kaldi_ec.graph.hmm import Hmms

_MOST_EPSILONS = 10  # in a row
_LONGEST_WORD = 100  # arcs
_PAUSE_OR_NOT = math.log(2)  # what the words of an imported lexicon pay as they end
_PLACES = {"_B": "begin", "_E": "end", "_I": "internal", "_S": "singleton"}


class Graft(NamedTuple):
    label: int
    phones: tuple[int, ...]
    cost: float = 0.0  # beyond that of a usual pronunciation


class _Branch(NamedTuple):
    """A state that is reached by some beginning of a word."""

    state: int
    left: int  # the phone before it
    cost: float  # of leaving it for a new state


class _Copy(NamedTuple):
    """A new state that goes on as another does, but after its own phone."""

    original: int
    left: int  # the phone before it
    leave: float  # the cost of leaving its self-loop


def takes_grafts(hmms: Hmms) -> bool:
    """Whether a phone is one state that depends on its left neighbour alone, as in most chain models."""
    is_plain = all(len(states) == 2 for states in hmms.transitions.topology.values())
    return is_plain and (hmms.tree.width, hmms.tree.centre) == (2, 1)


def word_boundaries(lang: Lang) -> dict[int, str]:
    """Each phone's place in a word, by its position tag."""
    return {phone: _PLACES.get(name[-2:], "nonword") for phone, name in lang.phones.items()}


def variant_grafts(variants: Iterable[Pronunciation], label_of: Callable[[int], int]) -> list[Graft]:
    """``variants`` have their costs in an imported L, and ``label_of`` gives a word's label in HCL."""
    return [Graft(label_of(word), phones, max(cost - _PAUSE_OR_NOT, 0.0)) for word, phones, cost in variants]


def _can_end(graph: Fst) -> np.ndarray:
    """Whether each state can reach the end of an utterance with no word still to come out."""
    silent = graph.arcs["olabel"] == 0
    finals = np.flatnonzero(np.isfinite(graph.final))
    end = graph.num_states
    rows = np.r_[graph.arcs["dst"][silent], np.full(len(finals), end)]
    columns = np.r_[graph.src[silent], finals]
    backwards = scipy.sparse.csr_matrix((np.ones(len(rows), bool), (rows, columns)), (end + 1, end + 1))
    found = np.zeros(end + 1, bool)
    found[scipy.sparse.csgraph.breadth_first_order(backwards, end, return_predecessors=False)] = True
    return found[:-1]


def _last_phones(graph: Fst, phone: np.ndarray) -> np.ndarray:
    """The phone before each state. ``phone`` is each arc's, or 0."""
    last = np.zeros(graph.num_states, int)
    last[graph.arcs["dst"][phone > 0]] = phone[phone > 0]
    src = graph.src[phone == 0]
    dst = graph.arcs["dst"][phone == 0]
    for _ in range(_MOST_EPSILONS):
        is_new = (last[dst] == 0) & (last[src] > 0)
        last[dst[is_new]] = last[src[is_new]]
    return last


def _distances(known: np.ndarray, src: np.ndarray, dst: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each state's least cost of following arcs to some state and paying what is ``known`` there."""
    found = known.copy()
    for _ in range(_LONGEST_WORD):
        through = weight + found[dst]
        if not (is_less := through < found[src] - 1e-4).any():
            break
        np.minimum.at(found, src[is_less], through[is_less])
    return found


class _Grafter:
    def __init__(self, graph: Fst, hmms: Hmms, boundaries: Mapping[int, str]) -> None:
        self._graph = graph
        self._hmms = hmms
        self._first_id = cache(hmms.first_id)
        model = hmms.transitions
        src = graph.src
        dst = graph.arcs["dst"]
        self._tids = np.where(graph.arcs["ilabel"] <= model.num_ids, graph.arcs["ilabel"], 0)
        self._is_loop = (self._tids > 0) & model.is_self_loop[self._tids]
        self._phone = np.where((self._tids > 0) & ~self._is_loop, model.phone[self._tids], 0)
        self._can_end = _can_end(graph)
        self._in_degree = np.bincount(dst[~self._is_loop], minlength=graph.num_states)
        # Every arc out of a state with a self-loop pays for leaving the loop.
        self._leave = np.zeros(graph.num_states)
        self._leave[src[self._is_loop]] = self._leave_cost(self._tids[self._is_loop])

        def at_edge(edge: str) -> np.ndarray:
            return np.isin(self._phone, [p for p, kind in boundaries.items() if kind in (edge, "singleton")])

        # Between words, an arc that begins none may still have a label: that of the grammar's back-off.
        is_of_word = at_edge("begin") | ~self._can_end[src]
        self._to_end, self._through_word = self._lexicon_costs(is_of_word)
        starts = np.unique(src[at_edge("begin") & self._can_end[src]])
        self._branches: dict[tuple[int, ...], list[_Branch]] = {
            (): self._old_branches(starts, _last_phones(graph, self._phone)[starts])
        }
        self._closing = np.flatnonzero(at_edge("end") & self._can_end[dst])
        self._ends = dict(zip(self._tids[self._closing].tolist(), dst[self._closing].tolist()))
        self._copies: dict[int, _Copy] = {}  # by new state
        self._rows: list[tuple[int, int, int, int, float]] = []
        self._size = graph.num_states

    def _leave_cost(self, loop: np.ndarray) -> np.ndarray:
        return -self._hmms.self_loop_scale * self._hmms.transitions.non_self_loop_log_probs[loop]

    def _lexicon_costs(self, is_of_word: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each state's least cost to the end without the HMMs' own: with no more words, and with one."""
        graph = self._graph
        src = graph.src
        dst = graph.arcs["dst"]
        weight = graph.arcs["weight"] - self._leave[src]
        silent = (graph.arcs["olabel"] == 0) & ~self._is_loop
        after = silent & self._can_end[dst]
        to_end = _distances(graph.final - self._leave, src[after], dst[after], weight[after])
        at_label = np.full(graph.num_states, np.inf)
        labelled = (graph.arcs["olabel"] > 0) & is_of_word
        np.minimum.at(at_label, src[labelled], weight[labelled] + to_end[dst[labelled]])
        before = silent & ~self._can_end[dst]
        return to_end, _distances(at_label, src[before], dst[before], weight[before])

    def _old_branches(self, states: np.ndarray, lefts: np.ndarray) -> list[_Branch]:
        costs = self._leave[states] + self._through_word[states]
        return [_Branch(*each) for each in zip(states.tolist(), lefts.tolist(), costs.tolist())]

    def _followed(self, branches: list[_Branch], phone: int) -> list[_Branch]:
        """The graph's own states after one more phone, if no other beginning leads to them."""
        graph = self._graph
        if branches[0].state >= graph.num_states:
            return []
        states = np.array([each.state for each in branches])
        arcs = gather_strings(graph.first, self._arc_numbers, states)[1]
        arcs = arcs[(self._phone[arcs] == phone) & (graph.arcs["olabel"][arcs] == 0)]
        targets = np.unique(graph.arcs["dst"][arcs])
        if not len(arcs) == len(states) == self._in_degree[targets].sum() or self._can_end[targets].any():
            return []
        return self._old_branches(targets, np.full(len(targets), phone))

    @cached_property
    def _arc_numbers(self) -> np.ndarray:
        return np.arange(len(self._graph.arcs))

    def _new_state(self, tid: int) -> _Branch:
        """The state after a transition-id, with its self-loop."""
        model = self._hmms.transitions
        state = self._size
        self._size += 1
        if not (loop := model.self_loop[tid]):
            return _Branch(state, int(model.phone[tid]), 0.0)
        self._rows.append((state, state, loop, 0, -self._hmms.self_loop_scale * model.log_probs[loop]))
        return _Branch(state, int(model.phone[tid]), float(self._leave_cost(loop)))

    def _after(self, phones: tuple[int, ...]) -> list[_Branch]:
        """The states after a word's beginning. A first phone leads to several, by its left context."""
        if phones not in self._branches:
            before = self._after(phones[:-1])
            if not (found := self._followed(before, phones[-1])):
                by_tid: dict[int, _Branch] = {}
                for state, left, cost in before:
                    if (tid := self._first_id((left, phones[-1]))) not in by_tid:
                        by_tid[tid] = self._new_state(tid)
                    self._rows.append((state, by_tid[tid].state, tid, 0, cost))
                found = list(by_tid.values())
            self._branches[phones] = found
        return self._branches[phones]

    def _word_end(self, tid: int, phone: int) -> tuple[int, float]:
        """The state after a word's last transition-id, and its least cost to the end."""
        if tid not in self._ends:
            alike = self._closing[self._phone[self._closing] == phone]
            endings = self._graph.arcs["dst"][alike if len(alike) else self._closing]
            self._ends[tid] = self._new_copy(int(np.bincount(endings).argmax()), tid, phone)
        state = self._ends[tid]
        return state, float(self._to_end[self._original(state)])

    def _original(self, state: int) -> int:
        return self._copies[state].original if state in self._copies else state

    def _new_copy(self, state: int, tid: int, left: int) -> int:
        """A state to stand for ``state`` after a transition-id or an epsilon. It gets its arcs last."""
        new, _, leave = self._new_state(tid)
        self._copies[new] = _Copy(self._original(state), left, leave)
        return new

    def cheapest_word(self) -> float:
        """What one more word adds to the cost of an utterance at least, without the HMMs' own."""
        starts = [each.state for each in self._branches[()]]
        return float(np.median(self._through_word[starts] - self._to_end[starts]))

    def add(self, label: int, phones: tuple[int, ...], extra: float) -> None:
        for state, left, cost in self._after(phones[:-1]):
            tid = self._first_id((left, phones[-1]))
            end, still_to_pay = self._word_end(tid, phones[-1])
            self._rows.append((state, end, tid, label, cost + extra - still_to_pay))

    def _with_rows(self, final: np.ndarray) -> Fst:
        old = self._graph
        new = Fst.from_arcs(self._rows, {})
        return Fst.from_arrays(
            old.start, np.r_[old.src, new.src], np.concatenate([old.arcs, new.arcs]), final
        )

    def _old_finals(self) -> np.ndarray:
        return np.r_[self._graph.final, np.full(self._size - self._graph.num_states, math.inf)]

    def _fill_copies(self, grown: Fst) -> dict[int, float]:
        """Gives each copy its original's arcs in ``grown``, and returns the copies' final costs.

        A next phone with another transition-id needs another self-loop, so its state is copied in turn.
        """
        model = self._hmms.transitions
        waiting = list(self._copies)
        finals = {}

        @cache
        def copy_of(state: int, tid: int, left: int) -> int:
            waiting.append(self._new_copy(state, tid, left))
            return waiting[-1]

        for state in waiting:
            original, left, leave = self._copies[state]
            arcs = grown.arcs[grown.first[original] : grown.first[original + 1]].tolist()
            loops = {tid for tid, *_ in arcs if 0 < tid <= model.num_ids and model.is_self_loop[tid]}
            change = leave - sum(float(self._leave_cost(tid)) for tid in loops)
            finals[state] = float(grown.final[original]) + change
            for tid, word, weight, dst in arcs:
                if tid in loops:
                    continue
                if not 0 < tid <= model.num_ids:
                    dst = copy_of(dst, 0, left)
                elif (in_context := self._first_id((left, phone := int(model.phone[tid])))) != tid:
                    tid = in_context
                    dst = copy_of(dst, tid, phone)
                self._rows.append((state, dst, tid, word, weight + change))
        return finals

    def graph(self) -> Fst:
        """The graph with all that was added."""
        grown = self._with_rows(self._old_finals())
        if not self._copies:
            return grown
        finals = self._fill_copies(grown)
        final = self._old_finals()
        final[list(finals)] = list(finals.values())
        return self._with_rows(final)


def grafted(
    graph: Fst,
    hmms: Hmms,
    boundaries: Mapping[int, str],
    grafts: Iterable[Graft],
    has_whole_costs: bool = False,
) -> Fst:
    """HCL with more pronunciations. ``boundaries`` is each phone's place in a word.

    With ``has_whole_costs``, a graft's cost is its whole cost in the L that ``graph`` was compiled from.
    """
    grafter = _Grafter(graph, hmms, boundaries)
    usual = grafter.cheapest_word() if has_whole_costs else 0.0
    for label, phones, cost in grafts:
        grafter.add(label, phones, cost - usual)
    return grafter.graph()
