"""HCL composed with a back-off grammar, one state at a time, as a search reaches it.

A state pays at once the least cost of the words that can follow it (LM lookahead), and gives up a
history as soon as none of those words has an n-gram there. Neither changes the cost of any path.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.reach import Reach, next_labels
from kaldi_ec.jit import inline, routine, wide

BUCKETS = 1 << 20
# A state of the composition pairs ``left``, of HCL, with ``right``, of the grammar. ``lookahead`` is the
# LM cost paid in advance. Its arcs are ``first:end``, with the epsilons from ``epsilons`` on; ``first`` is
# -1 until they are made. ``hash_next`` chains the states of one bucket, and ``token`` is for the search.
STATE = np.dtype(
    [("lookahead", "f8"), ("final", "f4")]
    + [(name, "i4") for name in ("first", "epsilons", "end", "token", "left", "right", "hash_next")]
)
ARC = np.dtype([("state", "u4"), ("column", "u4"), ("weight", "f4"), ("tid", "i4"), ("word", "i4")])
# A state of the grammar. Its word arcs begin at ``first``, and it backs off to ``back``, unless that is -1.
# ``ending`` is the least cost of ending here or after backing off.
_HISTORY = np.dtype([("first", "i4"), ("back", "i4"), ("back_cost", "f4"), ("final", "f4"), ("ending", "f4")])
_END = 2**31 - 2  # the label that stands for the end of a sentence
_LONGEST_HISTORY = 20


def _minima(weights: np.ndarray) -> np.ndarray:
    """A segment tree: its second half is ``weights``, and node i is the lesser of nodes 2i and 2i + 1."""
    tree = np.concatenate([weights, weights])
    high = len(weights)
    while high > 1:
        low = (high + 1) // 2
        tree[low:high] = np.minimum(tree[2 * low : 2 * high : 2], tree[2 * low + 1 : 2 * high : 2])
        high = low
    return tree


def _grammar_tables(grammar: Fst) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The grammar's states as ``_HISTORY``, its word arcs sorted by label, and ``_minima`` of their costs."""
    is_back = grammar.arcs["olabel"] == 0
    src = grammar.src
    if (np.diff(src[is_back]) == 0).any():
        raise ValueError("a state backs off in several ways")
    histories = np.zeros(grammar.num_states + 1, _HISTORY)
    back, cost, ending = (histories[name][:-1] for name in ("back", "back_cost", "ending"))
    histories["final"][:-1] = ending[:] = grammar.final
    backing_off = src[is_back]
    back[:] = -1
    back[backing_off] = grammar.arcs["dst"][is_back]
    cost[backing_off] = grammar.arcs["weight"][is_back]
    lower = backing_off
    back_off_cost = np.zeros(len(backing_off), np.float32)
    for _ in range(_LONGEST_HISTORY):
        back_off_cost = back_off_cost + cost[lower]
        lower = back[lower]
        ending[backing_off] = np.minimum(ending[backing_off], back_off_cost + grammar.final[lower])
        backing_off, lower, back_off_cost = (
            each[back[lower] >= 0] for each in (backing_off, lower, back_off_cost)
        )
    if len(backing_off):
        raise ValueError("it backs off without end")
    arcs = grammar.arcs.compress(~is_back)
    src = src[~is_back]
    keys = src.astype(np.int64) << 32 | arcs["ilabel"]
    if (np.diff(keys) < 0).any():
        arcs = arcs.take(np.argsort(keys, kind="stable"))
    histories["first"][1:] = np.cumsum(np.bincount(src, minlength=grammar.num_states))
    return histories, arcs, _minima(arcs["weight"])


@dataclass(frozen=True, eq=False)
class Composition:
    """The read-only tables of HCL and a grammar, which any number of searches share."""

    hcl: Fst  # or a whole HCLG, and then ``grammar`` has no states
    reach: Reach  # the words that can come next at each state of ``hcl``
    grammar: tuple[np.ndarray, np.ndarray, np.ndarray]  # see ``_grammar_tables``
    start: int = 0  # of the grammar

    @staticmethod
    def whole(graph: Fst) -> "Composition":
        """Wraps a ready HCLG, so that the same search can run on it."""
        histories, arcs, minima = _grammar_tables(Fst.from_arcs([], {}))
        no_reach = Reach(np.zeros(0, np.int64), np.zeros((0, 2), np.int32))
        return Composition(graph, no_reach, (histories[:0], arcs, minima))

    @staticmethod
    def of(lexicon: Fst, grammar: Fst) -> "Composition":
        """Composes HCL with a grammar whose back-off arcs have no output. Raises ValueError for any other."""
        return Composition(lexicon, next_labels(lexicon, _END), _grammar_tables(grammar), grammar.start)

    def with_grammar(self, grammar: Fst) -> "Composition":
        """The same HCL with another grammar, whose input labels are replaced by those that HCL writes.

        The present grammar supplies that mapping, so words that it lacks cannot be recognised.
        """
        present = self.grammar[1]
        arcs = grammar.arcs.copy()
        input_label = np.full(
            1 + max(present["olabel"].max(initial=0), arcs["olabel"].max(initial=0)), _END - 1
        )
        input_label[present["olabel"]] = present["ilabel"]
        arcs["ilabel"] = input_label[arcs["olabel"]]
        return replace(self, grammar=_grammar_tables(replace(grammar, arcs=arcs)), start=grammar.start)

    @property
    def words(self) -> np.ndarray:
        """The word of each arc of the grammar."""
        return self.grammar[1]["olabel"]

    def tables(self, column: np.ndarray) -> tuple[Any, ...]:
        """The arrays that ``expand`` reads.

        ``column`` has each transition-id's place in a row of scores. Higher input labels are epsilons.
        """
        hcl = self.hcl
        sizes = np.diff(self.grammar[0]["first"])
        # The unigram state is asked about most, and is the slowest to answer, so its answers are kept.
        unigram = int(sizes.argmax()) if len(sizes) else -1
        cached = np.full(hcl.num_states if len(sizes) else 0, np.nan, np.float32)
        lookahead = (*self.reach, *self.grammar, unigram, cached)
        return (hcl.first, hcl.arcs, hcl.final, column.astype(np.uint32)), lookahead


@inline
def _lower_bound(arcs: Any, low: int, high: int, label: int) -> int:
    """The first of the arcs ``low:high`` with at least this label."""
    while low < high:
        middle = (low + high) >> 1
        if arcs[middle].ilabel < label:
            low = middle + 1
        else:
            high = middle
    return low


@routine
def _lookahead_cost(grammar: Any, left: int, right: int) -> float:
    """The least cost at ``right``, with no back-off, of a word that can follow HCL's state ``left``."""
    reach, intervals, histories, arcs, minima, unigram, cached = grammar
    if right == unigram and not np.isnan(cached[left]):
        return float(cached[left])
    at = reach[left]
    stop = reach[left + 1]
    arc = wide(histories[right].first)
    end = wide(histories[right + 1].first)
    least = np.inf
    if at < stop and intervals[stop - 1, 1] > _END:
        least = float(histories[right].final)
    while at < stop and arc < end:
        high = stop
        while at < high:  # pass over the intervals that end before this arc
            middle = (at + high) >> 1
            if intervals[middle, 1] <= arcs[arc].ilabel:
                at = middle + 1
            else:
                high = middle
        if at == stop:
            break
        low = _lower_bound(arcs, arc, end, wide(intervals[at, 0]))
        arc = _lower_bound(arcs, low, end, wide(intervals[at, 1]))
        low += len(arcs)
        high = arc + len(arcs)
        at += 1
        while low < high:
            if low & 1 and minima[low] < least:
                least = float(minima[low])
            if high & 1 and minima[high - 1] < least:
                least = float(minima[high - 1])
            low, high = (low + 1) >> 1, high >> 1
    if right == unigram:
        cached[left] = least
    return least


@inline
def _bucket(left: int, right: int) -> int:
    return (left + 7853 * right) & (BUCKETS - 1)


@inline
def _find(states: Any, buckets: np.ndarray, left: int, right: int) -> int:
    """The index of the state (left, right), or 0 if it is not made yet: nothing leads to the start."""
    at = wide(buckets[_bucket(left, right)])
    while at and (states[at].left != left or states[at].right != right):
        at = wide(states[at].hash_next)
    return at


@routine
def _enter(grammar: Any, expanded: Any, left: int, right: int, final: float) -> tuple[int, float]:
    """Finds or makes the state (left, right), backing off while no word can follow. There must be room.

    Returns it with the back-off and lookahead cost of entering it, which is infinite if it leads nowhere.
    """
    states, _, buckets, sizes = expanded
    histories = grammar[2]
    cost = lookahead = 0.0
    at = _find(states, buckets, left, right)
    while not at and len(histories):
        lookahead = _lookahead_cost(grammar, left, right)
        if lookahead < np.inf:
            break
        if histories[right].back < 0:
            return 0, np.inf
        cost += histories[right].back_cost
        right = wide(histories[right].back)
        at = _find(states, buckets, left, right)
    if at:
        return at, cost + states[at].lookahead
    # A word may be cheaper after backing off, so the lookahead covers the shorter histories too.
    lower = right
    back_off_cost = 0.0
    while not at and len(histories) and histories[lower].back >= 0:
        back_off_cost += histories[lower].back_cost
        lower = wide(histories[lower].back)
        at = _find(states, buckets, left, lower)
        lower_lookahead = states[at].lookahead if at else _lookahead_cost(grammar, left, lower)
        lookahead = min(lookahead, back_off_cost + lower_lookahead)
    at = sizes[0]
    bucket = _bucket(left, right)
    state = states[at]
    state.left, state.right = left, right
    state.first = -1
    state.token = 0
    state.hash_next = buckets[bucket]
    state.lookahead = lookahead
    state.final = final - lookahead + (histories[right].ending if len(histories) else 0.0)
    buckets[bucket] = at
    sizes[0] = at + 1
    return at, cost + lookahead


@routine
def expand(tables: Any, expanded: Any, state: Any) -> bool:
    """Makes a state's arcs. Returns False if an array of ``expanded`` is too small.

    ``expanded`` has the states, their arcs, the hash table, and the numbers of states and of arcs.
    """
    (first, hcl_arcs, final, column), grammar = tables
    states, arcs, _, sizes = expanded
    histories = grammar[2]
    words = grammar[3]
    size = sizes[1]
    for epsilons in range(2):  # the emitting arcs, and then the epsilons
        state.epsilons = size
        for at in range(first[state.left], first[state.left + 1]):
            hcl_arc = hcl_arcs[at]
            if (0 < hcl_arc.ilabel < len(column)) == epsilons:
                continue
            reads_word = hcl_arc.olabel > 0 and len(histories) > 0
            history = wide(state.right)
            base = hcl_arc.weight - state.lookahead
            while history >= 0:
                low, high = 0, 1  # the grammar's arcs that match; one turn if it stays where it is
                if reads_word:
                    end = wide(histories[history + 1].first)
                    low = _lower_bound(words, wide(histories[history].first), end, wide(hcl_arc.olabel))
                    high = _lower_bound(words, low, end, hcl_arc.olabel + 1)
                for match in range(low, high):
                    if size == len(arcs) or sizes[0] == len(states):
                        return False
                    right = wide(words[match].dst) if reads_word else history
                    target, cost = _enter(
                        grammar, expanded, wide(hcl_arc.dst), right, float(final[hcl_arc.dst])
                    )
                    arc = arcs[size]
                    arc.state = target
                    arc.weight = base + cost + (words[match].weight if reads_word else 0.0)
                    arc.word = words[match].olabel if reads_word else hcl_arc.olabel
                    arc.tid = 0 if epsilons else hcl_arc.ilabel
                    arc.column = column[arc.tid]
                    if arc.weight < np.inf:
                        size += 1
                if not reads_word:
                    break
                base += histories[history].back_cost
                history = wide(histories[history].back)
    state.first = sizes[1]
    state.end = size
    sizes[1] = size
    return True
