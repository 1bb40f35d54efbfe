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
# Its arcs are ``first:end``, and epsilons from ``silent`` on; ``first`` is -1 until they are made.
# ``twin`` is the next state with the same hash, and ``token`` is for the search.
STATE = np.dtype(
    [("ahead", "f8"), ("final", "f4")]
    + [(name, "i4") for name in ("first", "silent", "end", "token", "left", "right", "twin")]
)
STEP = np.dtype([("state", "u4"), ("column", "u4"), ("weight", "f4"), ("tid", "i4"), ("word", "i4")])
# ``ending`` is the least cost of ending here or after backing off.
_HISTORY = np.dtype([("first", "i4"), ("back", "i4"), ("back_cost", "f4"), ("final", "f4"), ("ending", "f4")])
_END = 2**31 - 2  # the label that stands for the end of a sentence
_LONGEST_HISTORY = 20


def _minima(weights: np.ndarray) -> np.ndarray:
    """A tree: the leaves are its second half, and node ``i`` is the less of ``2i`` and ``2i + 1``."""
    tree, high = np.concatenate([weights, weights]), len(weights)
    while high > 1:
        low = (high + 1) // 2
        tree[low:high] = np.minimum(tree[2 * low : 2 * high : 2], tree[2 * low + 1 : 2 * high : 2])
        high = low
    return tree


def _grammar_tables(grammar: Fst) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    is_back, src = grammar.arcs["olabel"] == 0, grammar.src
    if (np.diff(src[is_back]) == 0).any():
        raise ValueError("a state backs off in several ways")
    histories = np.zeros(grammar.num_states + 1, _HISTORY)
    back, cost, ending = (histories[name][:-1] for name in ("back", "back_cost", "ending"))
    back[:], histories["final"][:-1], ending[:] = -1, grammar.final, grammar.final
    back[src[is_back]], cost[src[is_back]] = (grammar.arcs[name][is_back] for name in ("dst", "weight"))
    going = src[is_back]
    lower, paid = going, np.zeros(len(going), np.float32)
    for _ in range(_LONGEST_HISTORY):
        lower, paid = back[lower], paid + cost[lower]
        ending[going] = np.minimum(ending[going], paid + grammar.final[lower])
        going, lower, paid = (each[back[lower] >= 0] for each in (going, lower, paid))
    if len(going):
        raise ValueError("it backs off without end")
    arcs, src = grammar.arcs.compress(~is_back), src[~is_back]
    if (np.diff(keys := src.astype(np.int64) << 32 | arcs["ilabel"]) < 0).any():
        arcs = arcs.take(np.argsort(keys, kind="stable"))
    histories["first"][1:] = np.cumsum(np.bincount(src, minlength=grammar.num_states))
    return histories, arcs, _minima(arcs["weight"])


@dataclass(frozen=True, eq=False)
class Composition:
    """What any number of searches share."""

    left: Fst
    reach: Reach
    grammar: tuple[np.ndarray, np.ndarray, np.ndarray]  # with no histories if ``left`` is a whole HCLG
    start: int = 0  # of the grammar

    @staticmethod
    def whole(graph: Fst) -> "Composition":
        histories, arcs, minima = _grammar_tables(Fst.from_arcs([], {}))
        return Composition(
            graph, Reach(np.zeros(0, np.int64), np.zeros((0, 2), np.int32)), (histories[:0], arcs, minima)
        )

    @staticmethod
    def of(lexicon: Fst, grammar: Fst) -> "Composition":
        """``grammar`` backs off by arcs with no output. Raises ValueError if it is not of that kind."""
        return Composition(lexicon, next_labels(lexicon, _END), _grammar_tables(grammar), grammar.start)

    def with_grammar(self, grammar: Fst) -> "Composition":
        """``grammar`` reads words as it writes them. Only those of the present grammar can be said."""
        own, arcs = self.grammar[1], grammar.arcs.copy()
        reads = np.full(1 + max(own["olabel"].max(initial=0), arcs["olabel"].max(initial=0)), _END - 1)
        reads[own["olabel"]] = own["ilabel"]
        arcs["ilabel"] = reads[arcs["olabel"]]
        return replace(self, grammar=_grammar_tables(replace(grammar, arcs=arcs)), start=grammar.start)

    @property
    def words(self) -> np.ndarray:
        """On the arcs of the grammar."""
        return self.grammar[1]["olabel"]

    def tables(self, column: np.ndarray) -> tuple[Any, ...]:
        """For ``expand``. ``column`` is that of each transition-id; higher input labels are epsilons."""
        left, sizes = self.left, np.diff(self.grammar[0]["first"])
        # The unigram state is asked about most, and is the slowest to answer, so its answers are kept.
        unigram = int(sizes.argmax()) if len(sizes) else -1
        known = np.full(left.num_states * bool(len(sizes)), np.nan, np.float32)
        lookahead = (*self.reach, *self.grammar, unigram, known)
        return (left.first, left.arcs, left.final, column.astype(np.uint32)), lookahead


@inline
def _first_from(arcs: Any, low: int, high: int, label: int) -> int:
    """The first of the arcs ``low:high`` with at least this label."""
    while low < high:
        middle = (low + high) >> 1
        if arcs[middle].ilabel < label:
            low = middle + 1
        else:
            high = middle
    return low


@routine
def _least(grammar: Any, left: int, right: int) -> float:
    """The least cost, with no backing off, of what can follow the state ``left`` of HCL."""
    reach, intervals, histories, arcs, minima, unigram, known = grammar
    if right == unigram and not np.isnan(known[left]):
        return float(known[left])
    at, stop = reach[left], reach[left + 1]
    arc, end, least = wide(histories[right].first), wide(histories[right + 1].first), np.inf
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
        low = _first_from(arcs, arc, end, wide(intervals[at, 0]))
        arc = _first_from(arcs, low, end, wide(intervals[at, 1]))
        low, high, at = low + len(arcs), arc + len(arcs), at + 1
        while low < high:
            if low & 1 and minima[low] < least:
                least = float(minima[low])
            if high & 1 and minima[high - 1] < least:
                least = float(minima[high - 1])
            low, high = (low + 1) >> 1, high >> 1
    if right == unigram:
        known[left] = least
    return least


@inline
def _bucket(left: int, right: int) -> int:
    return (left + 7853 * right) & (BUCKETS - 1)


@inline
def _find(states: Any, buckets: np.ndarray, left: int, right: int) -> int:
    """0 if it is not there: that is the start, to which nothing leads."""
    at = wide(buckets[_bucket(left, right)])
    while at and (states[at].left != left or states[at].right != right):
        at = wide(states[at].twin)
    return at


@routine
def _enter(grammar: Any, made: Any, left: int, right: int, final: float) -> tuple[int, float]:
    """The state, and the cost of entering it; infinite if it leads nowhere. There must be room."""
    (states, _, buckets, sizes), histories = made, grammar[2]
    cost = ahead = 0.0
    at = _find(states, buckets, left, right)
    while not at and len(histories):
        ahead = _least(grammar, left, right)
        if ahead < np.inf:
            break
        if histories[right].back < 0:
            return 0, np.inf
        cost, right = cost + histories[right].back_cost, wide(histories[right].back)
        at = _find(states, buckets, left, right)
    if at:
        return at, cost + states[at].ahead
    lower, paid = right, 0.0
    while not at and len(histories) and histories[lower].back >= 0:
        paid, lower = paid + histories[lower].back_cost, wide(histories[lower].back)
        at = _find(states, buckets, left, lower)
        ahead = min(ahead, paid + (states[at].ahead if at else _least(grammar, left, lower)))
    at, bucket = sizes[0], _bucket(left, right)
    state = states[at]
    state.first, state.token, state.left, state.right, state.twin = -1, 0, left, right, buckets[bucket]
    state.ahead, state.final = ahead, final - ahead + (histories[right].ending if len(histories) else 0.0)
    buckets[bucket], sizes[0] = at, at + 1
    return at, cost + ahead


@routine
def expand(tables: Any, made: Any, state: Any) -> bool:
    """Makes a state's arcs. False for lack of room.

    ``made`` has the states, their arcs, the hash table, and the numbers of states and of arcs.
    """
    (first, arcs, final, column), grammar = tables
    (states, steps, _, sizes), histories, words = made, grammar[2], grammar[3]
    size = sizes[1]
    for epsilons in range(2):
        state.silent = size
        for at in range(first[state.left], first[state.left + 1]):
            arc = arcs[at]
            if (0 < arc.ilabel < len(column)) == epsilons:
                continue
            is_read = arc.olabel > 0 and len(histories) > 0
            history, paid = wide(state.right), arc.weight - state.ahead
            while history >= 0:
                low, high = 0, 1
                if is_read:
                    end = wide(histories[history + 1].first)
                    low = _first_from(words, wide(histories[history].first), end, wide(arc.olabel))
                    high = _first_from(words, low, end, arc.olabel + 1)
                for match in range(low, high):
                    if size == len(steps) or sizes[0] == len(states):
                        return False
                    right = wide(words[match].dst) if is_read else history
                    target, cost = _enter(grammar, made, wide(arc.dst), right, float(final[arc.dst]))
                    step = steps[size]
                    step.state, step.weight = target, paid + cost + (words[match].weight if is_read else 0.0)
                    step.word = words[match].olabel if is_read else arc.olabel
                    step.tid = 0 if epsilons else arc.ilabel
                    step.column = column[step.tid]
                    size += step.weight < np.inf
                if not is_read:
                    break
                paid, history = paid + histories[history].back_cost, wide(histories[history].back)
    state.first, state.end, sizes[1] = sizes[1], size, size
    return True
