"""HCL composed with a back-off grammar, one state at a time, as a search reaches it.

A state pays at once the least cost of the words that can follow it (LM lookahead), and gives up a
history as soon as none of those words has an n-gram there. Neither changes the cost of any path.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kaldi_ec.formats.fst import ARC, Fst
from kaldi_ec.formats.reach import Reach, next_labels
from kaldi_ec.jit import inline, routine, wide

BUCKETS = 1 << 19
MEMOS = 1 << 17
# A state of the composition pairs ``left``, of HCL, with ``right``, of the grammar. ``lookahead`` is the
# LM cost paid in advance. ``hash_next`` chains the states of one bucket, and ``token`` is for the search.
# Its ``BOUND`` for each of HCL's arcs begins at ``bounds``, which is -1 until a token has left it.
STATE = np.dtype(
    [("lookahead", "f4"), ("final", "f4")]
    + [(name, "i4") for name in ("bounds", "has_epsilons", "token", "left", "right", "hash_next")]
)
# All that a search needs to prune an arc, as it does most: its score's place, and its least graph cost.
BOUND = np.dtype([("column", "u4"), ("weight", "f4")])
# What entering HCL's state ``left`` at ``history`` comes to: the longest history ``right`` with a word that
# can follow, and the ``cost`` of backing off to that plus the ``lookahead``. It is infinite if there is none.
# A negative ``left`` stands for the one word with minus that label.
MEMO = np.dtype([("left", "i4"), ("history", "i4"), ("right", "i4"), ("cost", "f4"), ("lookahead", "f4")])
# A state of the grammar. Its word arcs begin at ``first``, and it backs off to ``back``, unless that is -1.
# ``ending`` is the least cost of ending here or after backing off.
_HISTORY = np.dtype([("first", "i4"), ("back", "i4"), ("back_cost", "f4"), ("final", "f4"), ("ending", "f4")])
_END = 2**31 - 2  # the label that stands for the end of a sentence
_LONGEST_HISTORY = 20
_MANY_ARCS = 1000
_ARRAYS = ("starts", "first", "arcs", "final", "reach", "intervals", "alike", "histories", "words", "minima")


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


def _first_alike(reach: Reach) -> np.ndarray:
    """For each state, the first with the same intervals. They are compared by a 64-bit hash."""
    mixed = np.ascontiguousarray(reach.intervals).view(np.uint64).ravel()
    for _ in range(2):
        mixed = (mixed ^ mixed >> np.uint64(31)) * np.uint64(0x9E3779B97F4A7C15)
    hashes = np.diff(np.append(np.uint64(0), mixed.cumsum())[reach.first])
    _, first, group = np.unique(hashes, return_index=True, return_inverse=True)
    return first[group].astype(np.int32)


@dataclass(frozen=True, eq=False)
class Composition:
    """The read-only tables of HCL and a grammar, which any number of searches share."""

    hcl: Fst  # or a whole HCLG, and then ``grammar`` has no states
    reach: Reach  # the words that can come next at each state of ``hcl``
    alike: np.ndarray  # for each state of ``hcl``, the first one with the same words
    grammar: tuple[np.ndarray, np.ndarray, np.ndarray]  # see ``_grammar_tables``
    start: int = 0  # of the grammar

    @staticmethod
    def whole(graph: Fst) -> "Composition":
        """Wraps a ready HCLG, so that the same search can run on it."""
        histories, arcs, minima = _grammar_tables(Fst.from_arcs([], {}))
        no_reach = Reach(np.zeros(0, np.int64), np.zeros((0, 2), np.int32))
        return Composition(graph, no_reach, np.zeros(0, np.int32), (histories[:0], arcs, minima))

    @staticmethod
    def of(lexicon: Fst, grammar: Fst) -> "Composition":
        """Composes HCL with a grammar whose back-off arcs have no output. Raises ValueError for any other."""
        reach = next_labels(lexicon, _END)
        return Composition(lexicon, reach, _first_alike(reach), _grammar_tables(grammar), grammar.start)

    def with_lexicon(self, lexicon: Fst) -> "Composition":
        """The same grammar with another HCL."""
        reach = next_labels(lexicon, _END)
        return replace(self, hcl=lexicon, reach=reach, alike=_first_alike(reach))

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays to store."""
        hcl = self.hcl
        parts = (np.array([hcl.start, self.start]), hcl.first, hcl.arcs, hcl.final, *self.reach, self.alike)
        return dict(zip(_ARRAYS, (*parts, *self.grammar)))

    @staticmethod
    def of_arrays(arrays: Mapping[str, np.ndarray]) -> "Composition":
        """The reverse of ``arrays``."""
        starts, first, arcs, final, reach, intervals, alike, histories, words, minima = map(
            arrays.__getitem__, _ARRAYS
        )
        hcl = Fst(int(starts[0]), first, arcs, final)
        return Composition(hcl, Reach(reach, intervals), alike, (histories, words, minima), int(starts[1]))

    def grammar_fst(self, back_off: int) -> Fst:
        """The grammar as a ``G.fst``: in word ids, with ``back_off`` on the inputs of back-off arcs."""
        histories, words, _ = self.grammar
        backing_off = np.flatnonzero(histories["back"][:-1] >= 0)
        arcs = np.concatenate([words, np.zeros(len(backing_off), ARC)])
        arcs["ilabel"] = np.where(arcs["olabel"] > 0, arcs["olabel"], back_off)
        arcs["dst"][len(words) :] = histories["back"][backing_off]
        arcs["weight"][len(words) :] = histories["back_cost"][backing_off]
        src = np.repeat(np.arange(len(histories) - 1, dtype=np.int32), np.diff(histories["first"]))
        grammar = Fst.from_arrays(self.start, np.append(src, backing_off), arcs, histories["final"][:-1])
        return grammar.sorted_by("ilabel")

    def with_grammar(self, grammar: Fst) -> "Composition":
        """The same HCL with another grammar, whose input labels are those that HCL writes."""
        return replace(self, grammar=_grammar_tables(grammar), start=grammar.start)

    def labels(self, num_words: int) -> np.ndarray:
        """For each word id, the label that HCL writes and the grammar reads; or one that neither has."""
        arcs = self.grammar[1]
        unread = 1 + max(arcs["ilabel"].max(initial=0), self.hcl.arcs["olabel"].max(initial=0))
        labels = np.full(max(num_words, arcs["olabel"].max(initial=0) + 1), unread, np.int32)
        labels[arcs["olabel"]] = arcs["ilabel"]
        labels[0] = 0
        return labels

    @property
    def words(self) -> np.ndarray:
        """The word of each arc of the grammar."""
        return self.grammar[1]["olabel"]

    def tables(self, column: np.ndarray) -> tuple[Any, ...]:
        """The arrays that a search reads: those of HCL, and those for the lookahead.

        ``column`` has each transition-id's place in a row of scores. Higher input labels are epsilons.
        """
        hcl = self.hcl
        sizes = np.diff(self.grammar[0]["first"])
        # The unigram state is asked about most, and is the slowest to answer, so its answers are kept.
        unigram = int(sizes.argmax()) if len(sizes) else -1
        cached = np.full(hcl.num_states if len(sizes) else 0, np.nan, np.float32)
        lookahead = (*self.reach, *self.grammar, unigram, cached)
        return (hcl.first, hcl.arcs, hcl.final, column.astype(np.uint32), self.alike), lookahead


@inline
def lower_bound(arcs: Any, low: int, high: int, label: int) -> int:
    """The first of the arcs ``low:high`` with at least this label."""
    if high - low > _MANY_ARCS:  # the unigram state may have every label, and then needs no search
        guess = low + label - arcs[low].ilabel
        if low < guess < high and arcs[guess - 1].ilabel < label <= arcs[guess].ilabel:
            return guess
    while low < high:
        middle = (low + high) >> 1
        if arcs[np.uint32(middle)].ilabel < label:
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
        low = lower_bound(arcs, arc, end, wide(intervals[at, 0]))
        arc = lower_bound(arcs, low, end, wide(intervals[at, 1]))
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
def _word_cost(histories: Any, arcs: Any, history: int, label: int) -> float:
    """The least cost of a word at a history, with no back-off."""
    end = wide(histories[history + 1].first)
    at = lower_bound(arcs, wide(histories[history].first), end, label)
    least = np.inf
    while at < end and arcs[at].ilabel == label:
        least = min(least, arcs[at].weight)
        at += 1
    return least


@inline
def _slot(memos: Any, left: int, history: int) -> Any:
    return memos[np.uint32(left + 7853 * history) & np.uint32(MEMOS - 1)]


@routine
def _fill_memo(grammar: Any, memos: Any, left: int, wanted: int) -> None:
    """Fills those of the shorter histories first, since a word may be cheaper after backing off."""
    histories = grammar[2]
    history = -1
    while history != wanted:
        history = wanted
        shorter = wide(histories[history].back)
        lower = _slot(memos, left, shorter)
        while shorter >= 0 and (lower.left != left or lower.history != shorter):
            history = shorter
            shorter = wide(histories[history].back)
            lower = _slot(memos, left, shorter)
        if left < 0:
            own = _word_cost(histories, grammar[3], history, -left)
        else:
            own = _lookahead_cost(grammar, left, history)
        cost = min(own, histories[history].back_cost + lower.cost) if shorter >= 0 else own
        is_kept = own < np.inf or shorter < 0
        right = history if is_kept else wide(lower.right)
        lookahead = cost if is_kept else float(lower.lookahead)
        memo = _slot(memos, left, history)
        memo.left, memo.history = left, history
        memo.right = right
        memo.cost = cost
        memo.lookahead = lookahead


@inline
def memo_of(grammar: Any, memos: Any, left: int, history: int) -> Any:
    """It holds until the next call."""
    memo = _slot(memos, left, history)
    if memo.left != left or memo.history != history:
        _fill_memo(grammar, memos, left, history)
    return memo


@inline
def find_state(hcl: Any, histories: Any, expanded: Any, left: int, right: int, lookahead: float) -> int:
    """The index of the state (left, right), which is made if need be. There must be room.

    ``expanded`` has the states, their hash table, the numbers of states and of bounds, the bounds, and the
    memos. Nothing leads to state 0.
    """
    first, arcs, final, column, _ = hcl
    states, buckets, sizes, _, _ = expanded
    bucket = (left + 7853 * right) & (BUCKETS - 1)
    at = wide(buckets[bucket])
    while at and (states[at].left != left or states[at].right != right):
        at = wide(states[at].hash_next)
    if at:
        return at
    at = sizes[0]
    state = states[at]
    state.left, state.right = left, right
    state.bounds = -1
    state.has_epsilons = 0
    for arc in range(first[left], first[left + 1]):
        state.has_epsilons |= not 0 < arcs[arc].ilabel < len(column)
    state.token = 0
    state.hash_next = buckets[bucket]
    state.lookahead = lookahead
    state.final = final[left] - lookahead + (histories[right].ending if len(histories) else 0.0)
    buckets[bucket] = at
    sizes[0] = at + 1
    return at


@routine
def fill_bounds(hcl: Any, grammar: Any, expanded: Any, state: Any) -> None:
    """Those of a state's arcs. An epsilon's is infinite. There must be room."""
    first, arcs, _, column, alike = hcl
    _, _, sizes, bounds, memos = expanded
    state.bounds = size = sizes[1]
    for at in range(first[state.left], first[state.left + 1]):
        arc = arcs[at]
        bound = bounds[size]
        size += 1
        emits = 0 < arc.ilabel < len(column)
        bound.column = column[arc.ilabel] if emits else 0
        bound.weight = arc.weight - state.lookahead if emits else np.inf
        if emits and len(grammar[2]):
            left = -wide(arc.olabel) if arc.olabel else wide(alike[arc.dst])
            bound.weight += memo_of(grammar, memos, left, wide(state.right)).cost
    sizes[1] = size
