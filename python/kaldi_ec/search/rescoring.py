"""Replaces the language model in a word lattice's graph costs: ``G.fst`` out, a ConstArpaLm in.

The costs are those of Vosk, and of Kaldi's ``lattice-lmrescore --lm-scale=-1`` followed by
``lattice-lmrescore-const-arpa``. The old grammar's back-off arcs count as plain epsilons, as they do in
the decoding graph, so a word sequence gets back the cost of its cheapest path through the grammar, even
where that backs off past an n-gram that exists. The new model backs off only where it has no n-gram.

Each lattice state is copied once for each *context* in which paths reach it. A context is a row of
integers: the new model's history, and then the old grammar's states that the words so far can lead to,
each with how much dearer it is than the cheapest (a weighted subset, as in determinization).
"""

from typing import Any

import numpy as np

from kaldi_ec.formats.const_arpa import ConstArpaLm, extend_history, log_probability
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.jit import kernel, routine, wide
from kaldi_ec.search.heap import HEAP, heap_pop, heap_push

MAX_ARCS = 200_000
_MIN_COPIES = 4  # of one lattice state, whatever the limit on arcs
_MAX_COPIES = 200
_SUBSET_SIZE = 8  # the dearest states beyond this are dropped; an n-gram grammar needs at most n
_GRID = 4096.0  # a context holds costs in units of 1 / _GRID
_MEMBER = np.dtype([("state", "i8"), ("cost", "f8")])
# A copy of the lattice's arc ``arc``, and what is added to its graph cost.
_ARC_COPY = np.dtype([("arc", "i8"), ("src", "i8"), ("dst", "i8"), ("change", "f8")])


class DamagedLmError(ValueError):
    """A look-up in the new model met data that cannot be right."""


@routine
def _add_member(subset: Any, size: int, state: int, cost: float) -> tuple[int, bool]:
    """Adds a grammar state to ``subset[:size]``, or lowers its cost. Returns the size, and if it did."""
    slot = 0
    while slot < size and subset[slot].state != state:
        slot += 1
    if slot == len(subset):  # it is full, so the dearest member may give way
        slot = 0
        for other in range(size):
            if subset[other].cost > subset[slot].cost:
                slot = other
    if cost >= (subset[slot].cost if slot < size else np.inf):
        return size, False
    subset[slot].state = state
    subset[slot].cost = cost
    return max(size, slot + 1), True


@routine
def _add_successors(old: Any, subset: Any, size: int, state: int, cost: float, word: int) -> tuple[int, bool]:
    """``_add_member`` for each arc of ``state`` with the label ``word``."""
    first, arcs, _ = old
    low = first[state]
    high = first[state + 1] if word else low  # epsilons come first, and need no search
    while low < high:
        middle = (low + high) >> 1
        if arcs[middle].olabel < word:
            low = middle + 1
        else:
            high = middle
    any_added = False
    while low < first[state + 1] and arcs[low].olabel == word:
        size, added = _add_member(subset, size, wide(arcs[low].dst), cost + arcs[low].weight)
        any_added |= added
        low += 1
    return size, any_added


@routine
def _store_closure(old: Any, subset: Any, size: int, context: np.ndarray) -> float:
    """Follows epsilons from ``subset[:size]``, and writes the result into the end of ``context``.

    It is stored as (state, cost) pairs sorted by state and padded with -1, so that equal subsets give
    equal rows. Returns the least cost, which has been subtracted from all.
    """
    for _ in range(_SUBSET_SIZE):  # enough for any path without a cycle
        changed = False
        slot = 0
        while slot < size:
            size, added = _add_successors(old, subset, size, subset[slot].state, subset[slot].cost, 0)
            changed |= added
            slot += 1
        if not changed:
            break
    least = np.inf
    for slot in range(size):
        least = min(least, subset[slot].cost)
    pairs = context[len(context) - 2 * _SUBSET_SIZE :]
    for at in range(len(pairs)):
        pairs[at] = -1
    for slot in range(size):
        rank = 0
        for other in range(size):
            if subset[other].state < subset[slot].state:
                rank += 1
        pairs[2 * rank] = subset[slot].state
        pairs[2 * rank + 1] = wide(min(subset[slot].cost - least, 1e9) * _GRID + 0.5)
    return least


@routine
def _read_word(old: Any, new: ConstArpaLm, subset: Any, context: np.ndarray, word: int) -> float:
    """Moves ``context`` past ``word``. Returns the new cost less the old, or inf if a model forbids it."""
    history = context[: new.order - 1]
    size = 0
    for at in range(len(history), len(context), 2):
        if context[at] >= 0:
            size = _add_successors(old, subset, size, context[at], context[at + 1] / _GRID, word)[0]
    if not size:
        return np.inf
    new_cost = -log_probability(new, history, word)
    extend_history(new, history, word)
    return new_cost - _store_closure(old, subset, size, context)


@routine
def _end_sentence(old: Any, new: ConstArpaLm, context: np.ndarray) -> float:
    """The same as ``_read_word``, for the end of the sentence. It clears ``context``."""
    final = old[2]
    old_cost = np.inf
    for at in range(new.order - 1, len(context), 2):
        if context[at] >= 0:
            old_cost = min(old_cost, context[at + 1] / _GRID + final[context[at]])
    new_cost = -log_probability(new, context[: new.order - 1], new.eos)
    for at in range(len(context)):
        context[at] = 0
    return new_cost - old_cost if old_cost < np.inf else np.inf


@routine
def _copy_row(source: np.ndarray, target: np.ndarray) -> None:
    for at in range(len(source)):
        target[at] = source[at]


@routine
def _find_or_insert(table: np.ndarray, rows: np.ndarray, row: int) -> int:
    """The earlier row in the hash table that equals ``rows[row]``; or ``row``, which is then inserted."""
    slot = 0
    for value in rows[row]:
        slot = (slot * 7853 + value) & 0x7FFFFFFF
    while True:
        slot = (slot + 1) % len(table)
        if table[slot] < 0:
            table[slot] = row
        is_equal = True
        for at in range(rows.shape[1]):
            is_equal &= rows[table[slot], at] == rows[row, at]
        if is_equal:
            return table[slot]


@kernel
def _compose(lattice: Any, old: Any, start: int, new: ConstArpaLm, max_copies: int, work: Any) -> int:
    """Fills ``arc_copies``, and returns their number; or -1 if the new model is damaged.

    States are visited in topological order. The distinct contexts that arrive at one are its
    candidates, and the ``max_copies`` with the best forward costs become its copies, which are numbered
    ``first_copy[state]:first_copy[state + 1]``. Arcs into the other candidates get a ``dst`` of -1.
    """
    first_incoming, incoming, src, label, cost = lattice
    arc_copies, first_copy, contexts, forward, candidates, candidate_cost, copy_of, table, heap, subset = work
    for at in range(new.order - 1):
        contexts[0, at] = new.bos if at == new.order - 2 else 0
    size = _add_member(subset, 0, start, 0.0)[0]
    start_cost = _store_closure(old, subset, size, contexts[0])
    forward[0] = 0.0
    first_copy[0] = 0
    first_copy[1] = 1
    num_arcs = 0
    end = len(first_copy) - 2
    for state in range(1, end + 1):
        arcs = incoming[first_incoming[state] : first_incoming[state + 1]]
        num_slots = 1
        for arc in arcs:
            num_slots += 2 * (first_copy[src[arc] + 1] - first_copy[src[arc]])
        for slot in range(num_slots):
            table[slot] = -1

        first_arc = num_arcs
        num_candidates = 0
        for arc in arcs:
            for source in range(first_copy[src[arc]], first_copy[src[arc] + 1]):
                context = candidates[num_candidates]
                _copy_row(contexts[source], context)
                change = 0.0 if source else -start_cost
                if label[arc]:
                    change += _read_word(old, new, subset, context, wide(label[arc]))
                if state == end:
                    change += _end_sentence(old, new, context)
                if not change > -1e9:
                    return -1
                if change > 1e9:
                    continue
                candidate = _find_or_insert(table[:num_slots], candidates, num_candidates)
                if candidate == num_candidates:
                    candidate_cost[candidate] = np.inf
                    num_candidates += 1
                path_cost = forward[source] + cost[arc] + change
                candidate_cost[candidate] = min(candidate_cost[candidate], path_cost)
                arc_copy = arc_copies[num_arcs]
                arc_copy.arc = arc
                arc_copy.src = source
                arc_copy.dst = candidate
                arc_copy.change = change
                num_arcs += 1

        waiting = 0
        for candidate in range(num_candidates):
            copy_of[candidate] = -1
            waiting = heap_push(heap, waiting, candidate_cost[candidate], candidate)
        first_copy[state + 1] = first_copy[state] + min(num_candidates, max_copies)
        for copy in range(first_copy[state], first_copy[state + 1]):
            candidate = heap[0].value
            waiting = heap_pop(heap, waiting)
            copy_of[candidate] = copy
            forward[copy] = candidate_cost[candidate]
            _copy_row(candidates[candidate], contexts[copy])
        for at in range(first_arc, num_arcs):
            arc_copies[at].dst = copy_of[arc_copies[at].dst]
    return num_arcs


def rescore(
    lattice: Lattice, old: Fst, new: ConstArpaLm, lm_weight: float, max_arcs: int = MAX_ARCS
) -> Lattice:
    """The lattice with the costs of ``new`` in place of those of ``old``.

    Alignments and acoustic costs stay. A path that either model forbids is dropped, so the result may
    be empty. Raises ``DamagedLmError``.

    Args:
        old: The grammar, with its arcs sorted by ``olabel``. Input labels are ignored.
        lm_weight: Divides acoustic costs when paths are compared, which is only to bound the size.
        max_arcs: The most arcs in the result, though any lattice may grow ``_MIN_COPIES``-fold. Where a
            state has too many contexts, those with the worst forward costs are dropped.
    """
    if not len(lattice):
        return lattice
    max_copies = min(max(max_arcs // len(lattice), _MIN_COPIES), _MAX_COPIES)
    incoming = np.argsort(lattice.dst, kind="stable")
    first_incoming = np.searchsorted(lattice.dst[incoming], np.arange(lattice.num_states + 1))
    max_candidates = max_copies * int(np.diff(first_incoming).max())
    width = new.order - 1 + 2 * _SUBSET_SIZE
    arc_copies = np.empty(max_copies * len(lattice), _ARC_COPY)
    first_copy = np.empty(lattice.num_states + 1, np.int64)
    work = (
        arc_copies,
        first_copy,
        np.empty((max_copies * lattice.num_states, width), np.int64),  # contexts
        np.empty(max_copies * lattice.num_states),  # forward
        np.empty((max_candidates, width), np.int64),  # candidates
        np.empty(max_candidates),  # candidate_cost
        np.empty(max_candidates, np.int64),  # copy_of
        np.empty(2 * max_candidates + 1, np.int64),  # table
        np.empty(max_candidates, HEAP),
        np.empty(_SUBSET_SIZE, _MEMBER),
    )
    arrays = (first_incoming, incoming, lattice.src, lattice.label, lattice.costs(lm_weight))
    num_arcs = _compose(arrays, (old.first, old.arcs, old.final), old.start, new, max_copies, work)
    if num_arcs < 0:
        raise DamagedLmError
    kept = arc_copies[:num_arcs]
    kept = kept[kept["dst"] >= 0]
    graph = lattice.graph[kept["arc"]] + kept["change"]
    return lattice.with_arc_copies(kept["arc"], kept["src"], kept["dst"], int(first_copy[-2]), graph)
