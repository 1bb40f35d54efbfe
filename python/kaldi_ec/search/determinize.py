"""Pruned determinization: keeps the best path of each word sequence within a beam.

A state of the result is a subset of input states, each with its residual costs and string. Subsets
are expanded best first, so a limit on their number cuts the worst paths. Only whole transitions are
pruned: subsets that lost different members could no longer merge.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from kaldi_ec.formats.lattice import Lattice, gather_strings, make_lattice
from kaldi_ec.jit import kernel, routine, wide
from kaldi_ec.search.heap import HEAP, heap_pop, heap_push
from kaldi_ec.search.paths import distances

MAX_STATES = 20_000
_GRID = 4096.0  # residual costs that agree to 1 / _GRID count as equal
_COSTS = [("graph", "f8"), ("acoustic", "f8")]
_INPUT = np.dtype([*_COSTS, ("src", "i8"), ("dst", "i8"), ("label", "i8"), ("payload", "i8")])
_OUTPUT = np.dtype([*_COSTS, ("src", "i4"), ("dst", "i4"), ("label", "i4"), ("length", "i4")])
# A member of a subset. Its residual string is ``strings[at : at + length]``.
_MEMBER = np.dtype([*_COSTS, ("state", "i8"), ("at", "i8"), ("length", "i8")])
# A subset: its cost from the start, where its members are, and the next subset with the same hash.
_SUBSET = np.dtype([("forward", "f8"), ("first", "i8"), ("count", "i8"), ("hash_next", "i8"), ("done", "i8")])
# An input state in the closure of the subset ``stamp``: reached by ``arc``, or else the member ~``arc``.
_VISIT = np.dtype([*_COSTS, ("stamp", "i8"), ("arc", "i8")])


@routine
def _closure(
    first: np.ndarray, arcs: Any, scale: float, members: Any, subset: Any, stamp: int, buffers: Any
) -> int:
    """Takes the epsilon closure of a subset, in topological order.

    The labelled arcs that leave it go on the heap ``leaving``, by label, and its size is returned.
    """
    visits, pending, leaving = buffers
    end = len(visits) - 1
    num_pending = 0
    num_leaving = 0
    for at in range(subset.first, subset.first + subset.count):
        member = members[at]
        visit = visits[member.state]
        visit.graph, visit.acoustic = member.graph, member.acoustic
        visit.stamp = stamp
        visit.arc = ~at
        num_pending = heap_push(pending, num_pending, float(member.state), member.state)
    while num_pending:
        state = pending[0].value
        num_pending = heap_pop(pending, num_pending)
        here = visits[state]
        if state == end:
            num_leaving = heap_push(leaving, num_leaving, float(end), len(arcs) - 1)
        for at in range(first[state], first[state + 1]):
            arc = arcs[at]
            if arc.label:
                num_leaving = heap_push(leaving, num_leaving, float(arc.label * (end + 1) + arc.dst), at)
                continue
            there = visits[arc.dst]
            graph, acoustic = here.graph + arc.graph, here.acoustic + arc.acoustic
            if there.stamp != stamp:
                num_pending = heap_push(pending, num_pending, float(arc.dst), arc.dst)
            elif graph + scale * acoustic >= there.graph + scale * there.acoustic:
                continue
            there.graph, there.acoustic = graph, acoustic
            there.stamp = stamp
            there.arc = at
    return num_leaving


@routine
def _trace_string(arcs: Any, visits: Any, members: Any, member: Any, strings: np.ndarray, free: int) -> int:
    """Traces back a member's string from the arc ``member.at``, and stores it from ``strings[free]`` on.

    Returns the next free index, or -1 if ``strings`` is too small.
    """
    at = member.at
    length = 0
    while at >= 0:
        if arcs[at].payload >= 0:
            length += 1
        at = visits[arcs[at].src].arc
    root = members[~at]
    end = free + root.length + length
    if end > len(strings):
        return -1
    for i in range(root.length):
        strings[free + i] = strings[root.at + i]
    at = member.at
    place = end
    while at >= 0:
        if arcs[at].payload >= 0:
            place -= 1
            strings[place] = arcs[at].payload
        at = visits[arcs[at].src].arc
    member.at = free
    member.length = end - free
    return end


@routine
def _common_prefix(strings: np.ndarray, one: Any, other: Any) -> int:
    """The length of the common prefix of two members' strings."""
    same = 0
    while same < one.length and same < other.length and strings[one.at + same] == strings[other.at + same]:
        same += 1
    return same


@routine
def _is_same(members: Any, strings: np.ndarray, begin: int, end: int, subset: Any, scale: float) -> bool:
    """Whether ``members[begin:end]`` have the states and residuals of the members of ``subset``."""
    if subset.count != end - begin:
        return False
    for i in range(end - begin):
        a, b = members[begin + i], members[subset.first + i]
        difference = abs(a.graph - b.graph) + scale * abs(a.acoustic - b.acoustic)
        if a.state != b.state or a.length != b.length or not difference < 1 / _GRID:
            return False
        if _common_prefix(strings, a, b) != a.length:
            return False
    return True


@kernel
def _determinize(
    first: np.ndarray,
    arcs: Any,
    scale: float,
    backward: np.ndarray,
    beam: float,
    max_states: int,
    buffers: Any,
) -> tuple[int, int]:
    """Returns the numbers of output arcs and of their strings' items; -1 if a buffer is too small.

    ``backward`` has each input state's cost to the end. Output state 1 is the end. The last of ``arcs``
    is an epsilon loop on the end, which ``first`` leaves out.
    """
    closure, members, strings, subsets, buckets, queue, output, emitted = buffers
    visits, _, leaving = closure
    cutoff = backward[0] + beam + 1e-6
    members[0].state = members[0].at = members[0].length = subsets[0].first = subsets[0].done = 0
    members[0].graph = members[0].acoustic = subsets[0].forward = 0.0
    num_members = subsets[0].count = 1
    num_subsets = 2  # the start and the end
    num_arcs = num_strings = num_emitted = 0
    queued = heap_push(queue, 0, backward[0], 0)
    finished = False
    while queued and not (finished and num_subsets > max_states):
        state = queue[0].value
        queued = heap_pop(queue, queued)
        source = subsets[state]
        if source.done:
            continue
        source.done = 1
        num_leaving = _closure(first, arcs, scale, members, source, state + 1, closure)
        while num_leaving:
            # Gather the subset that one label leads to, at the free end of the tables.
            word = arcs[leaving[0].value].label
            free = num_strings
            base = top = num_members
            best = best_to_end = np.inf
            best_graph = best_acoustic = 0.0
            while num_leaving and arcs[leaving[0].value].label == word:
                at = leaving[0].value
                num_leaving = heap_pop(leaving, num_leaving)
                arc = arcs[at]
                graph, acoustic = visits[arc.src].graph + arc.graph, visits[arc.src].acoustic + arc.acoustic
                cost = graph + scale * acoustic
                member = members[top - 1]
                if top == base or member.state != arc.dst:
                    if top == len(members):
                        return -1, 0
                    member = members[top]
                    top += 1
                elif cost >= member.graph + scale * member.acoustic:
                    continue
                member.state = arc.dst
                member.at = at
                member.graph, member.acoustic = graph, acoustic
                best_to_end = min(best_to_end, cost + backward[arc.dst])
                if cost < best:
                    best = cost
                    best_graph, best_acoustic = graph, acoustic
            if source.forward + best_to_end > cutoff:
                continue
            # The arc takes the least cost and the common prefix; the rest is the members' residual.
            common = len(strings)
            bucket = 0
            for at in range(base, top):
                free = _trace_string(arcs, visits, members, members[at], strings, free)
                if free < 0:
                    return -1, 0
                common = min(common, _common_prefix(strings, members[base], members[at]))
            if num_arcs + 2 >= len(output) or num_emitted + common > len(emitted):
                return -1, 0
            for i in range(common):
                emitted[num_emitted + i] = strings[members[base].at + i]
            for at in range(base, top):
                member = members[at]
                member.at += common
                member.length -= common
                member.graph, member.acoustic = member.graph - best_graph, member.acoustic - best_acoustic
                residual = wide(16 * (member.graph + scale * member.acoustic) + 0.5)
                bucket = (bucket * 7853 + member.state * 131 + member.length + residual) % len(buckets)
            # Use an equal subset, if there is one.
            target = buckets[bucket] if word else 1
            while word and target and not _is_same(members, strings, base, top, subsets[target], scale):
                target = subsets[target].hash_next
            if not target:
                target = num_subsets
                subset = subsets[num_subsets]
                subset.first = base
                subset.count = top - base
                subset.hash_next = buckets[bucket]
                subset.forward = np.inf
                subset.done = 0
                buckets[bucket] = target
                num_subsets += 1
                num_members = top
                num_strings = free
            if not word:
                finished |= source.forward + best <= backward[0] + 1e-2
            elif source.forward + best < subsets[target].forward:
                subsets[target].forward = source.forward + best
                queued = heap_push(queue, queued, source.forward + best_to_end, target)
            out = output[num_arcs]
            out.src, out.dst = state, target
            out.label = word
            out.length = common
            out.graph, out.acoustic = best_graph, best_acoustic
            num_arcs += 1
            num_emitted += common
    return num_arcs, num_emitted


def determinize_payloads(
    lattice: Lattice, payload: np.ndarray, lm_weight: float, beam: float, max_states: int = MAX_STATES
) -> Lattice:
    """Determinizes with one integer of ``payload`` (or -1) on each arc, in place of its transition-ids.

    The result's ``tids`` are strings of those integers.
    """
    if not len(lattice):
        return lattice
    states = lattice.num_states
    cost = lattice.costs(lm_weight)
    forward, backward = distances(lattice, cost)
    kept = np.flatnonzero(forward[lattice.src] + cost + backward[lattice.dst] <= backward[0] + beam + 1e-6)
    arcs = np.empty(len(kept) + 1, _INPUT)
    for name in ("graph", "acoustic", "src", "dst", "label"):
        arcs[name][:-1] = getattr(lattice, name)[kept]
    arcs["payload"][:-1] = payload[kept]
    arcs[-1] = (0.0, 0.0, states - 1, states - 1, 0, -1)
    first = np.searchsorted(lattice.src[kept], np.arange(states + 1))
    size = 1024 + len(kept) // 2
    count = -1
    while count < 0:
        size *= 4
        closure = np.zeros(states, _VISIT), np.empty(states, HEAP), np.empty(len(arcs), HEAP)
        members = np.empty(2 * size, _MEMBER), np.empty(4 * size, np.int32)
        subsets = np.empty(size, _SUBSET), np.zeros(size // 4 + 1, np.int64), np.empty(size, HEAP)
        output = np.empty(size, _OUTPUT)
        items = np.empty(4 * size, np.int32)
        buffers = (closure, *members, *subsets, output, items)
        count, length = _determinize(first, arcs, 1.0 / lm_weight, backward, float(beam), max_states, buffers)
    found = output[:count]
    strings = (np.append(0, np.cumsum(found["length"])), items[:length])
    return make_lattice(
        found["src"], found["dst"], found["label"], found["graph"], found["acoustic"], 1, strings
    )


def with_alignments(result: Lattice, source: Lattice) -> Lattice:
    """``result``, whose strings are arcs of ``source``, with those arcs' transition-ids in their place."""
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
