"""L composed with G: for each state of G, a prefix tree of the words that leave it.

G may be an n-gram model, a hand-written grammar or a first-pass lattice. Costs are pushed towards
the roots, so that a beam sees a word's language-model cost from its first phone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lattice import Lattice, gather_strings
from kaldi_ec.jit import kernel
from kaldi_ec.search.paths import distances

MAX_NODES = 400_000_000
# Unsigned fields spare the kernel its checks for negative indices. ``step`` is the cost of entering.
NODE = np.dtype([("child", "u4"), ("exit", "u4"), ("unit", "u4"), ("step", "f4")])
# A token early in a long word has paid for several phones to come, and its rivals have not. So some
# cost is put off to each of those phones. Totals do not change, and a narrower beam is enough.
_DEFERRED_COST, _DEFERRED_PHONES = 0.6, 8


class Spellings:
    """Pronunciations as strings of units, indexed for building trees. Word 0 has the empty one."""

    def __init__(self, entries: Sequence[tuple[int, Sequence[int], float]], num_words: int) -> None:
        """``entries`` are (word, units, cost)."""
        ordered = sorted([(0, (), 0.0), *entries], key=lambda entry: tuple(entry[1]))
        words = np.array([word for word, _, _ in ordered])
        self.cost = np.array([cost for _, _, cost in ordered])
        self.first = np.cumsum([0, *(len(units) for _, units, _ in ordered)])
        self.units = np.array([unit for _, units, _ in ordered for unit in units], np.int32)
        self.by_word = np.argsort(words, kind="stable")
        self.word_first = np.searchsorted(words[self.by_word], np.arange(num_words + 1))

    def of(self, word: int) -> list[tuple[np.ndarray, float]]:
        """The units and cost of each pronunciation of a word."""
        found = self.by_word[self.word_first[word] : self.word_first[word + 1]]
        return [(self.units[self.first[i] : self.first[i + 1]], self.cost[i]) for i in found]


@dataclass(frozen=True)
class WordTree:
    """Node ``s`` is the root of state ``s``; the node after the roots is where a search starts.

    A node's children are ``nodes[n].child:nodes[n + 1].child``, cheapest first, and likewise its
    *exits*, which end a word (or take an epsilon arc of G) and lead to a root.
    """

    nodes: np.ndarray
    exit_dst: np.ndarray
    exit_word: np.ndarray
    exit_step: np.ndarray
    exit_arc: np.ndarray  # the arc of G; -1 for the exit of the start node
    exit_total: np.ndarray  # that arc's cost and the pronunciation's
    final: np.ndarray
    order: np.ndarray  # rises along epsilon arcs, as far as they have no cycles


@kernel
def _grow(
    state_first: np.ndarray,
    spelling: np.ndarray,
    cost: np.ndarray,
    first: np.ndarray,
    units: np.ndarray,
    deferred: float,
    nodes: Any,
    room: Any,
) -> int:
    """Breadth first. A node is a range of the entries, which are sorted by state and spelling."""
    roots = len(state_first) - 1
    unit, low, high, depth, paid, exit_entry, exit_step = room
    for root in range(roots):
        low[root], high[root] = state_first[root], state_first[root + 1]
    node, size, exits = 0, roots, 0
    while node < size:
        nodes[node].child, nodes[node].exit, eldest = size, exits, size
        at, level = np.int64(low[node]), depth[node]
        while at < high[node] and first[spelling[at]] + level == first[spelling[at] + 1]:
            exit_entry[exits], exit_step[exits] = at, cost[at] - paid[node]
            exits, at = exits + 1, at + 1
        while at < high[node]:
            begin, here, least = at, units[first[spelling[at]] + level], np.inf
            while at < high[node] and units[first[spelling[at]] + level] == here:
                to_come = min(first[spelling[at] + 1] - first[spelling[at]] - level - 1, _DEFERRED_PHONES)
                least, at = min(least, cost[at] - deferred * to_come), at + 1
            slot = size
            while slot > eldest and paid[slot - 1] > least:
                unit[slot], paid[slot] = unit[slot - 1], paid[slot - 1]
                low[slot], high[slot] = low[slot - 1], high[slot - 1]
                slot -= 1
            unit[slot], paid[slot], low[slot], high[slot] = here, least, begin, at
            size += 1
        for child in range(eldest, size):
            depth[child], nodes[child].unit, nodes[child].step = (
                level + 1,
                unit[child],
                paid[child] - paid[node],
            )
        node += 1
    nodes[size].child, nodes[size].exit = size, exits
    return size


def _build(
    spellings: Spellings,
    start: int,
    arcs: Sequence[np.ndarray],
    final: np.ndarray,
    order: np.ndarray,
    deferred: float,
) -> WordTree:
    # The start node is one more root, with an epsilon arc to G's start state.
    src, dst, word, cost = (np.append(*pair) for pair in zip(arcs, (len(final), start, 0, 0.0)))
    usable = np.flatnonzero(np.isfinite(cost))
    per_arc, spelling = gather_strings(spellings.word_first, spellings.by_word, word[usable])
    arc = np.repeat(usable, np.diff(per_arc))
    rank = np.argsort(src[arc] * len(spellings.cost) + spelling, kind="stable")
    arc, spelling = arc[rank], spelling[rank]
    total = cost[arc] + spellings.cost[spelling]
    room = len(final) + 1 + int((spellings.first[spelling + 1] - spellings.first[spelling]).sum())
    if room > MAX_NODES:
        raise KaldiEcError(f"G.fst expands to over {MAX_NODES} phones. Use a pruned language model.")
    state_first = np.searchsorted(src[arc], np.arange(len(final) + 2))
    nodes = np.zeros(room + 1, NODE)
    entry, exit_step = np.empty(len(total), np.int32), np.empty(len(total), np.float32)
    work = [np.zeros(room + 1, kind) for kind in (np.int32, np.int32, np.int32, np.int16, np.float32)]
    tables = state_first, spelling, total, spellings.first, spellings.units
    size = _grow(*tables, deferred, nodes, (*work, entry, exit_step))
    del work
    arc = arc[entry]
    return WordTree(
        nodes[: size + 1],
        dst[arc].astype(np.uint32),
        word[arc].astype(np.int32),
        exit_step,
        np.where(arc == len(src) - 1, -1, arc).astype(np.int32),
        total[entry].astype(np.float32),
        final.astype(np.float64),
        np.append(order, -1).astype(np.int32),
    )


def grammar_tree(spellings: Spellings, grammar: Fst) -> WordTree:
    src, dst, word = grammar.src, grammar.arcs["dst"], grammar.arcs["olabel"]
    order = np.zeros(grammar.num_states, np.int32)
    above, below = src[word == 0], dst[word == 0]
    for _ in range(8):  # the depth of backing off
        np.maximum.at(order, below, order[above] + 1)
    arcs = (src, dst, word, grammar.arcs["weight"].astype(np.float64))
    return _build(spellings, grammar.start, arcs, grammar.final, order, _DEFERRED_COST)


def lattice_tree(spellings: Spellings, lattice: Lattice, cost: np.ndarray) -> WordTree:
    """A lattice as G. Costs are relative to its best path, so that all its states compare fairly."""
    ahead = distances(lattice, cost)[1]
    final = np.full(lattice.num_states, np.inf)
    final[-1] = 0.0
    # A label with no pronunciation, such as <s>, is passed over like an epsilon.
    word = np.where(
        spellings.word_first[lattice.label + 1] > spellings.word_first[lattice.label], lattice.label, 0
    )
    arcs = (lattice.src, lattice.dst, word, cost + ahead[lattice.dst] - ahead[lattice.src])
    return _build(spellings, 0, arcs, final, np.arange(lattice.num_states), 0.0)
