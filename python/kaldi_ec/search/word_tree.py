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
from kaldi_ec.formats.lexicon_table import LexiconTable
from kaldi_ec.jit import routine, wide
from kaldi_ec.search.paths import distances

MAX_NODES = 400_000_000
_ARCS_AT_ONCE = 100_000
_KEPT_NODES = 700_000
# A node's children are ``child:end``, cheapest first, and its exits are ``exit:exit_end``. Until it is
# grown, ``child`` is 0, and ``exit:end`` are all the exits at and below it. ``arc_cost`` is that of entering
# it, and ``path_cost`` that from the root. Unsigned fields spare the kernel its checks for negative indices.
NODE = np.dtype(
    [(name, "u4") for name in ("child", "end", "exit", "exit_end", "unit", "level")]
    + [("arc_cost", "f4"), ("path_cost", "f4")]
)
# An exit ends a word, and leads to the root ``dst``. It is an arc of G with one pronunciation, and
# ``total`` is the cost of both. The exit of the start node has arc -1.
EXIT = np.dtype([("dst", "u4"), ("word", "i4"), ("arc", "i4"), ("spelling", "u4"), ("total", "f4")])
# A token early in a long word has paid for several phones to come, and its competitors have not. So some
# cost is put off to each of those phones. Totals do not change, and a narrower beam is enough.
_DEFERRED_COST = 0.6
_DEFERRED_PHONES = 8


class UnitLexicon:
    """A lexicon over units (phones in context), sorted for building trees. Word 0 has the empty string."""

    def __init__(
        self, entries: LexiconTable | Sequence[tuple[int, Sequence[int], float]], num_words: int
    ) -> None:
        """``entries`` are (word, units, cost)."""
        table = entries if isinstance(entries, LexiconTable) else LexiconTable.of(entries)
        table = table.take(np.argsort(table.strings(), kind="stable"))
        words = np.append(0, table.words)
        self.cost = np.append(0.0, table.costs)
        self.first = np.append(0, table.first)
        self.units = table.phones.astype(np.int32, copy=False)
        self.by_word = np.argsort(words, kind="stable")
        self.word_first = np.searchsorted(words[self.by_word], np.arange(num_words + 1))

    def of(self, word: int) -> list[tuple[np.ndarray, float]]:
        """The units and cost of each pronunciation of a word."""
        found = self.by_word[self.word_first[word] : self.word_first[word + 1]]
        return [(self.units[self.first[i] : self.first[i + 1]], self.cost[i]) for i in found]


class _ThreadNodes(threading.local):
    """Each thread's nodes of one tree. Memory is taken only as it is written."""

    def __init__(self, first: np.ndarray, size: int) -> None:
        self._first = first
        self._size = size
        self.clear()

    def clear(self) -> None:
        first = self._first
        self.nodes = np.zeros(self._size, NODE)
        self.used = np.array([len(first) - 1])
        roots = self.nodes[: len(first) - 1]
        roots["exit"] = first[:-1]
        roots["exit_end"] = first[:-1]
        roots["end"] = first[1:]


class WordTree:
    """The prefix trees of all states of G. Node ``s`` is the root of state ``s``; the next is the start.

    ``order`` is a rank for each state that rises along epsilon arcs, as far as they have no cycles.
    """

    def __init__(
        self,
        spellings: UnitLexicon,
        start: int,
        grammar: tuple[np.ndarray, ...],
        order: np.ndarray,
        deferred: float,
    ) -> None:
        """``grammar`` is (src, dst, word, cost) of the arcs, sorted by src, and then the final costs.

        ``deferred`` is the cost that a node puts off to each phone still to come.
        """
        src, _, word, cost, final = grammar
        counts = np.diff(spellings.word_first).astype(np.int32)[word]
        counts[~np.isfinite(cost)] = 0
        self.exits = np.empty(counts.sum() + 1, EXIT)
        first = np.zeros(len(final) + 2, np.int64)
        self.size = len(final) + 1  # the number of nodes, if no words shared their beginnings
        done = 0
        for begin, end in pairwise(np.searchsorted(src, np.append(src[::_ARCS_AT_ONCE], len(final)))):
            found = _exits(spellings, grammar, begin + np.flatnonzero(counts[begin:end]))
            self.exits[done : done + len(found)] = found
            done += len(found)
            first[1:] += np.bincount(src[found["arc"]], minlength=len(final) + 1)
            self.size += int(
                (spellings.first[found["spelling"] + 1] - spellings.first[found["spelling"]]).sum()
            )
        if self.size > MAX_NODES:
            raise KaldiEcError(f"G.fst expands to over {MAX_NODES} phones. Use a pruned language model.")
        self.exits[-1] = (start, 0, -1, 0, 0.0)
        first[-1] = 1
        self._states = final.astype(np.float64), np.append(order, -1).astype(np.int32)
        self._lexicon = (spellings.first, spellings.units, deferred)
        self._grown = _ThreadNodes(first.cumsum(), self.size)

    @property
    def tables(self) -> tuple[Any, ...]:
        """The arrays that a kernel reads, good for one search. The last item is for ``grow``."""
        if self._grown.used[0] > len(self._states[1]) + _KEPT_NODES:
            self._grown.clear()
        return self._grown.nodes, self.exits, *self._states, (*self._lexicon, self._grown.used)


def _exits(spellings: UnitLexicon, grammar: tuple[np.ndarray, ...], arcs: np.ndarray) -> np.ndarray:
    """An exit for each pronunciation of each of G's ``arcs``, sorted by state and pronunciation."""
    src, dst, word, cost, _ = grammar
    per_arc, spelling = gather_strings(spellings.word_first, spellings.by_word, word[arcs])
    arc = np.repeat(arcs, np.diff(per_arc))
    found = np.empty(len(spelling), EXIT)
    found["dst"] = dst[arc]
    found["word"] = word[arc]
    found["arc"] = arc
    found["spelling"] = spelling
    found["total"] = cost[arc] + spellings.cost[spelling]
    return found.take(np.argsort(src[arc] * np.int64(len(spellings.cost)) + spelling, kind="stable"))


@routine
def grow(nodes: Any, exits: Any, lexicon: Any, node: Any) -> None:
    """Makes a node's children, one for each unit that can come next, at the least cost of a word below it."""
    first, units, deferred, used = lexicon
    at = wide(node.exit)
    high = wide(node.end)
    level = wide(node.level)
    size = used[0]
    while at < high and first[exits[at].spelling] + level == first[exits[at].spelling + 1]:
        at += 1
    node.exit_end = at
    node.child = size
    while at < high:
        begin = at
        unit = units[first[exits[at].spelling] + level]
        least = np.inf
        while at < high and units[first[exits[at].spelling] + level] == unit:
            to_come = first[exits[at].spelling + 1] - first[exits[at].spelling] - level - 1
            least = min(least, exits[at].total - deferred * min(to_come, _DEFERRED_PHONES))
            at += 1
        # Insert the child among its siblings, in order of cost.
        slot = size
        size += 1
        while slot > used[0] and nodes[slot - 1].path_cost > least:
            nodes[slot] = nodes[slot - 1]
            slot -= 1
        child = nodes[slot]
        child.exit = child.exit_end = begin
        child.unit = unit
        child.level = level + 1
        child.end = at
        child.path_cost = least
        child.arc_cost = child.path_cost - node.path_cost
    node.end = used[0] = size


def grammar_tree(spellings: UnitLexicon, grammar: Fst) -> WordTree:
    src = grammar.src
    dst = grammar.arcs["dst"]
    word = grammar.arcs["olabel"]
    order = np.zeros(grammar.num_states, np.int32)
    epsilon_src = src[word == 0]
    epsilon_dst = dst[word == 0]
    for _ in range(8):  # the depth of backing off
        np.maximum.at(order, epsilon_dst, order[epsilon_src] + 1)
    return WordTree(
        spellings,
        grammar.start,
        (src, dst, word, grammar.arcs["weight"], grammar.final),
        order,
        _DEFERRED_COST,
    )


def lattice_tree(spellings: UnitLexicon, lattice: Lattice, cost: np.ndarray) -> WordTree:
    """The trees of a lattice as G. Costs are relative to its best path, so that all states compare fairly."""
    backward = distances(lattice, cost)[1]
    final = np.full(lattice.num_states, np.inf)
    final[-1] = 0.0
    # A label with no pronunciation, such as <s>, is passed over like an epsilon.
    word = np.where(
        spellings.word_first[lattice.label + 1] > spellings.word_first[lattice.label], lattice.label, 0
    )
    arcs = (lattice.src, lattice.dst, word, cost + backward[lattice.dst] - backward[lattice.src], final)
    return WordTree(spellings, 0, arcs, np.arange(lattice.num_states), 0.0)
