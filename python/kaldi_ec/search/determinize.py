"""Pruned determinization: keeps the best path of each word sequence within a beam.

A state of the result is a subset of input states, each with the costs and the string that it still
owes. Subsets are expanded best first, so a limit on their number cuts the worst paths. Only whole
transitions are pruned: subsets that lost different members could no longer merge.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from kaldi_ec.formats.lattice import Lattice, gather_strings, make_lattice
from kaldi_ec.jit import kernel, routine, wide
from kaldi_ec.search.heap import HEAP, heap_pop, heap_push
from kaldi_ec.search.paths import distances

MAX_STATES = 20_000
_GRID = 4096.0  # owed costs that agree to 1 / _GRID count as equal
_COSTS = [("graph", "f8"), ("acoustic", "f8")]
_INPUT = np.dtype([*_COSTS, ("src", "i8"), ("dst", "i8"), ("label", "i8"), ("payload", "i8")])
_OUTPUT = np.dtype([*_COSTS, ("src", "i4"), ("dst", "i4"), ("label", "i4"), ("length", "i4")])
# The string that a member owes is ``strings[at : at + length]``.
_MEMBER = np.dtype([*_COSTS, ("state", "i8"), ("at", "i8"), ("length", "i8")])
# Its members, and the next subset with the same hash.
_SUBSET = np.dtype([("reached", "f8"), ("first", "i8"), ("count", "i8"), ("twin", "i8"), ("done", "i8")])
# An input state in the closure of the subset ``stamp``: reached by ``arc``, or else the member ~``arc``.
_VISIT = np.dtype([*_COSTS, ("stamp", "i8"), ("arc", "i8")])


@routine
def _close(
    first: np.ndarray, arcs: Any, scale: float, members: Any, subset: Any, stamp: int, room: Any
) -> int:
    """Follows epsilons in topological order. Returns the size of the heap of the ways out, by label."""
    visits, pending, leaving = room
    end, waiting, ways = len(visits) - 1, 0, 0
    for at in range(subset.first, subset.first + subset.count):
        member = members[at]
        visit = visits[member.state]
        visit.stamp, visit.graph, visit.acoustic, visit.arc = stamp, member.graph, member.acoustic, ~at
        waiting = heap_push(pending, waiting, float(member.state), member.state)
    while waiting:
        state = pending[0].value
        waiting, here = heap_pop(pending, waiting), visits[state]
        if state == end:
            ways = heap_push(leaving, ways, float(end), len(arcs) - 1)
        for at in range(first[state], first[state + 1]):
            arc = arcs[at]
            if arc.label:
                ways = heap_push(leaving, ways, float(arc.label * (end + 1) + arc.dst), at)
                continue
            there, graph, acoustic = visits[arc.dst], here.graph + arc.graph, here.acoustic + arc.acoustic
            if there.stamp != stamp:
                waiting = heap_push(pending, waiting, float(arc.dst), arc.dst)
            elif graph + scale * acoustic >= there.graph + scale * there.acoustic:
                continue
            there.stamp, there.graph, there.acoustic, there.arc = stamp, graph, acoustic, at
    return ways


@routine
def _spell(arcs: Any, visits: Any, members: Any, member: Any, strings: np.ndarray, free: int) -> int:
    """Gives a member, whose ``at`` is the arc into it, its string. Returns the new ``free``, or -1."""
    at, length = member.at, 0
    while at >= 0:
        length += arcs[at].payload >= 0
        at = visits[arcs[at].src].arc
    root = members[~at]
    end = free + root.length + length
    if end > len(strings):
        return -1
    for i in range(root.length):
        strings[free + i] = strings[root.at + i]
    at, place = member.at, end
    while at >= 0:
        if arcs[at].payload >= 0:
            place -= 1
            strings[place] = arcs[at].payload
        at = visits[arcs[at].src].arc
    member.at, member.length = free, end - free
    return end


@routine
def _shared(strings: np.ndarray, one: Any, other: Any) -> int:
    """The length of the common prefix of two members' strings."""
    same = 0
    while same < one.length and same < other.length and strings[one.at + same] == strings[other.at + same]:
        same += 1
    return same


@kernel
def _determinize(
    first: np.ndarray, arcs: Any, scale: float, ahead: np.ndarray, beam: float, max_states: int, room: Any
) -> tuple[int, int]:
    """Returns the numbers of output arcs and of their items; -1 for lack of room. State 1 is the end.

    The last of ``arcs`` is an epsilon loop on the end, which ``first`` leaves out.
    """
    closure, members, strings, subsets, buckets, queue, output, emitted = room
    visits, _, leaving = closure
    cutoff = ahead[0] + beam + 1e-6
    members[0].state = members[0].at = members[0].length = subsets[0].first = subsets[0].done = 0
    members[0].graph = members[0].acoustic = subsets[0].reached = 0.0
    num_members, num_subsets, num_arcs, num_strings, num_emitted, subsets[0].count = 1, 2, 0, 0, 0, 1
    queued, finished = heap_push(queue, 0, ahead[0], 0), False
    while queued and not (finished and num_subsets > max_states):
        state = queue[0].value
        queued, source = heap_pop(queue, queued), subsets[state]
        if source.done:
            continue
        source.done = 1
        ways = _close(first, arcs, scale, members, source, state + 1, closure)
        while ways:
            # Gather the subset that one label leads to, at the free end of the tables.
            word, base, top, free = arcs[leaving[0].value].label, num_members, num_members, num_strings
            best, best_graph, best_acoustic, promise = np.inf, 0.0, 0.0, np.inf
            while ways and arcs[leaving[0].value].label == word:
                at = leaving[0].value
                ways, arc = heap_pop(leaving, ways), arcs[at]
                graph, acoustic = visits[arc.src].graph + arc.graph, visits[arc.src].acoustic + arc.acoustic
                cost, member = graph + scale * acoustic, members[top - 1]
                if top == base or member.state != arc.dst:
                    if top == len(members):
                        return -1, 0
                    member, top = members[top], top + 1
                elif cost >= member.graph + scale * member.acoustic:
                    continue
                member.state, member.at, member.graph, member.acoustic = arc.dst, at, graph, acoustic
                promise = min(promise, cost + ahead[arc.dst])
                if cost < best:
                    best, best_graph, best_acoustic = cost, graph, acoustic
            if source.reached + promise > cutoff:
                continue
            # The arc takes the least cost and the common prefix; the members owe the rest.
            common, code = len(strings), 0
            for at in range(base, top):
                free = _spell(arcs, visits, members, members[at], strings, free)
                if free < 0:
                    return -1, 0
                common = min(common, _shared(strings, members[base], members[at]))
            if num_arcs + 2 >= len(output) or num_emitted + common > len(emitted):
                return -1, 0
            for i in range(common):
                emitted[num_emitted + i] = strings[members[base].at + i]
            for at in range(base, top):
                member = members[at]
                member.at, member.length = member.at + common, member.length - common
                member.graph, member.acoustic = member.graph - best_graph, member.acoustic - best_acoustic
                owed = wide(16 * (member.graph + scale * member.acoustic) + 0.5)
                code = (code * 7853 + member.state * 131 + member.length + owed) % len(buckets)
            target = buckets[code] if word else 1
            while word and target:
                equal = subsets[target].count == top - base
                for i in range(top - base if equal else 0):
                    a, b = members[base + i], members[subsets[target].first + i]
                    apart = abs(a.graph - b.graph) + scale * abs(a.acoustic - b.acoustic)
                    equal &= (a.state == b.state) & (a.length == b.length) & (apart < 1 / _GRID)
                    equal = equal and _shared(strings, a, b) == a.length
                if equal:
                    break
                target = subsets[target].twin
            if not target:
                target, made = num_subsets, subsets[num_subsets]
                made.first, made.count, made.twin = base, top - base, buckets[code]
                made.reached, made.done, buckets[code] = np.inf, 0, target
                num_subsets, num_members, num_strings = num_subsets + 1, top, free
            if not word:
                finished |= source.reached + best <= ahead[0] + 1e-2
            elif source.reached + best < subsets[target].reached:
                subsets[target].reached = source.reached + best
                queued = heap_push(queue, queued, source.reached + promise, target)
            out = output[num_arcs]
            out.src, out.dst, out.label, out.length = state, target, word, common
            out.graph, out.acoustic = best_graph, best_acoustic
            num_arcs, num_emitted = num_arcs + 1, num_emitted + common
    return num_arcs, num_emitted


def determinize_payloads(
    lattice: Lattice, payload: np.ndarray, lm_weight: float, beam: float, max_states: int = MAX_STATES
) -> Lattice:
    """Determinize with one item (or -1) on each arc; the result's ``tids`` are strings of those items."""
    if not len(lattice):
        return lattice
    states, cost = lattice.num_states, lattice.costs(lm_weight)
    behind, ahead = distances(lattice, cost)
    kept = np.flatnonzero(behind[lattice.src] + cost + ahead[lattice.dst] <= ahead[0] + beam + 1e-6)
    arcs = np.empty(len(kept) + 1, _INPUT)
    for name in ("graph", "acoustic", "src", "dst", "label"):
        arcs[name][:-1] = getattr(lattice, name)[kept]
    arcs["payload"][:-1], arcs[-1] = payload[kept], (0.0, 0.0, states - 1, states - 1, 0, -1)
    first = np.searchsorted(lattice.src[kept], np.arange(states + 1))
    size, count = 1024 + len(kept) // 2, -1
    while count < 0:
        size *= 4
        closure = np.zeros(states, _VISIT), np.empty(states, HEAP), np.empty(len(arcs), HEAP)
        members = np.empty(2 * size, _MEMBER), np.empty(4 * size, np.int32)
        subsets = np.empty(size, _SUBSET), np.zeros(size // 4 + 1, np.int64), np.empty(size, HEAP)
        output, items = np.empty(size, _OUTPUT), np.empty(4 * size, np.int32)
        room = (closure, *members, *subsets, output, items)
        count, length = _determinize(first, arcs, 1.0 / lm_weight, ahead, float(beam), max_states, room)
    found = output[:count]
    strings = (np.append(0, np.cumsum(found["length"])), items[:length])
    return make_lattice(
        found["src"], found["dst"], found["label"], found["graph"], found["acoustic"], 1, strings
    )


def with_alignments(result: Lattice, source: Lattice) -> Lattice:
    """Replace strings of arcs of ``source`` by those arcs' transition-ids."""
    first, tids = gather_strings(source.tid_first, source.tids, result.tids)
    return replace(result, tid_first=first[result.tid_first], tids=tids)


def determinize(lattice: Lattice, lm_weight: float, beam: float, max_states: int = MAX_STATES) -> Lattice:
    """One path for each word sequence within ``beam`` of the best, with its alignment and costs."""
    sizes = np.diff(lattice.tid_first)
    payload = np.full(len(lattice), -1, np.int32)
    if sizes.max(initial=0) <= 1:  # a state-level lattice: sharing single frames merges more states
        payload[sizes > 0] = lattice.tids
        return determinize_payloads(lattice, payload, lm_weight, beam, max_states)
    payload[sizes > 0] = np.flatnonzero(sizes)
    return with_alignments(determinize_payloads(lattice, payload, lm_weight, beam, max_states), lattice)
