"""L composed with G: for each state of G, a prefix tree of the words that leave it.

G may be an n-gram model, a hand-written grammar or a first-pass lattice. Costs are pushed towards
the roots, so that a beam sees a word's language-model cost from its first phone. A node gets its
children when a search first reaches it: all those of a large grammar would take a gigabyte.
"""

import threading
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from kaldi_ec.errors import KaldiEcError
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lattice import Lattice, gather_strings
from kaldi_ec.jit import routine, wide
from kaldi_ec.search.paths import distances

MAX_NODES = 400_000_000
_ARCS_AT_ONCE, _KEPT_NODES = 100_000, 700_000
# Unsigned fields spare the kernel its checks for negative indices. ``step`` is the cost of entering, and
# ``paid`` that from the root. Its children are ``child:end``, cheapest first, and its exits ``exit:stop``.
# Until it is grown, ``child`` is 0, and ``exit:end`` are all the exits at and below it.
NODE = np.dtype(
    [(name, "u4") for name in ("child", "end", "exit", "stop", "unit", "level")]
    + [("step", "f4"), ("paid", "f4")]
)
# An arc of G with one pronunciation, at the cost of both. It leads to a root. That of the start is arc -1.
EXIT = np.dtype([("dst", "u4"), ("word", "i4"), ("arc", "i4"), ("spelling", "u4"), ("total", "f4")])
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


class _Grown(threading.local):
    """Each thread's nodes. Memory is taken only as it is written."""

    def __init__(self, first: np.ndarray, size: int) -> None:
        self._first, self._size = first, size
        self.clear()

    def clear(self) -> None:
        first = self._first
        self.nodes, self.used = np.zeros(self._size, NODE), np.array([len(first) - 1])
        roots = self.nodes[: len(first) - 1]
        roots["exit"], roots["stop"], roots["end"] = first[:-1], first[:-1], first[1:]


class WordTree:
    """Node ``s`` is the root of state ``s``; the node after the roots is where a search starts.

    ``order`` rises along epsilon arcs, as far as they have no cycles.
    """

    def __init__(
        self,
        spellings: Spellings,
        start: int,
        grammar: tuple[np.ndarray, ...],
        order: np.ndarray,
        deferred: float,
    ) -> None:
        """``grammar`` has its arcs' sources, in order, targets, words and costs; and its final costs."""
        src, _, word, cost, final = grammar
        counts = np.diff(spellings.word_first).astype(np.int32)[word] * np.isfinite(cost)
        self.exits, first = np.empty(counts.sum() + 1, EXIT), np.zeros(len(final) + 2, np.int64)
        self.size, done = len(final) + 1, 0  # if no words shared their beginnings
        for begin, end in pairwise(np.searchsorted(src, np.append(src[::_ARCS_AT_ONCE], len(final)))):
            found = _exits(spellings, grammar, begin + np.flatnonzero(counts[begin:end]))
            self.exits[done : done + len(found)], done = found, done + len(found)
            first[1:] += np.bincount(src[found["arc"]], minlength=len(final) + 1)
            self.size += int(
                (spellings.first[found["spelling"] + 1] - spellings.first[found["spelling"]]).sum()
            )
        if self.size > MAX_NODES:
            raise KaldiEcError(f"G.fst expands to over {MAX_NODES} phones. Use a pruned language model.")
        self.exits[-1], first[-1] = (start, 0, -1, 0, 0.0), 1
        self._states = final.astype(np.float64), np.append(order, -1).astype(np.int32)
        self._seeds, self._grown = (
            (spellings.first, spellings.units, deferred),
            _Grown(first.cumsum(), self.size),
        )

    @property
    def tables(self) -> tuple[Any, ...]:
        """For kernels. The last is for ``grow``. They are good for one search."""
        if self._grown.used[0] > len(self._states[1]) + _KEPT_NODES:
            self._grown.clear()
        return self._grown.nodes, self.exits, *self._states, (*self._seeds, self._grown.used)


def _exits(spellings: Spellings, grammar: tuple[np.ndarray, ...], arcs: np.ndarray) -> np.ndarray:
    """Sorted by state and spelling."""
    src, dst, word, cost, _ = grammar
    per_arc, spelling = gather_strings(spellings.word_first, spellings.by_word, word[arcs])
    arc, found = np.repeat(arcs, np.diff(per_arc)), np.empty(len(spelling), EXIT)
    found["dst"], found["word"], found["arc"] = dst[arc], word[arc], arc
    found["spelling"], found["total"] = spelling, cost[arc] + spellings.cost[spelling]
    return found.take(np.argsort(src[arc] * np.int64(len(spellings.cost)) + spelling, kind="stable"))


@routine
def grow(nodes: Any, exits: Any, seeds: Any, node: Any) -> None:
    first, units, deferred, used = seeds
    at, high, level, size = wide(node.exit), wide(node.end), wide(node.level), used[0]
    while at < high and first[exits[at].spelling] + level == first[exits[at].spelling + 1]:
        at += 1
    node.stop, node.child = at, size
    while at < high:
        begin, unit, least = at, units[first[exits[at].spelling] + level], np.inf
        while at < high and units[first[exits[at].spelling] + level] == unit:
            to_come = first[exits[at].spelling + 1] - first[exits[at].spelling] - level - 1
            least, at = min(least, exits[at].total - deferred * min(to_come, _DEFERRED_PHONES)), at + 1
        slot, size = size, size + 1
        while slot > used[0] and nodes[slot - 1].paid > least:
            nodes[slot], slot = nodes[slot - 1], slot - 1
        child = nodes[slot]
        child.unit, child.level, child.exit, child.stop, child.end = unit, level + 1, begin, begin, at
        child.paid = least
        child.step = child.paid - node.paid
    node.end = used[0] = size


def grammar_tree(spellings: Spellings, grammar: Fst) -> WordTree:
    src, dst, word = grammar.src, grammar.arcs["dst"], grammar.arcs["olabel"]
    order = np.zeros(grammar.num_states, np.int32)
    above, below = src[word == 0], dst[word == 0]
    for _ in range(8):  # the depth of backing off
        np.maximum.at(order, below, order[above] + 1)
    return WordTree(
        spellings,
        grammar.start,
        (src, dst, word, grammar.arcs["weight"], grammar.final),
        order,
        _DEFERRED_COST,
    )


def lattice_tree(spellings: Spellings, lattice: Lattice, cost: np.ndarray) -> WordTree:
    """A lattice as G. Costs are relative to its best path, so that all its states compare fairly."""
    ahead = distances(lattice, cost)[1]
    final = np.full(lattice.num_states, np.inf)
    final[-1] = 0.0
    # A label with no pronunciation, such as <s>, is passed over like an epsilon.
    word = np.where(
        spellings.word_first[lattice.label + 1] > spellings.word_first[lattice.label], lattice.label, 0
    )
    arcs = (lattice.src, lattice.dst, word, cost + ahead[lattice.dst] - ahead[lattice.src], final)
    return WordTree(spellings, 0, arcs, np.arange(lattice.num_states), 0.0)
