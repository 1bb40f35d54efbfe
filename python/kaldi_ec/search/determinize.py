"""Pruned determinization: keeps the best path of each word sequence within a beam.

A state of the result is a subset of input states, each with the costs and the string that it still
owes. Subsets are expanded best first, so a limit on their number cuts the worst paths.
"""

import heapq
from dataclasses import replace

import numpy as np

from kaldi_ec.formats.lattice import Lattice, gather_strings, make_lattice
from kaldi_ec.jit import kernel, wide
from kaldi_ec.search.paths import distances

MAX_STATES = 20_000
_GRID = 4096.0  # owed costs that agree to 1 / _GRID count as equal


@kernel
def _determinize(
    first: np.ndarray,
    dst: np.ndarray,
    label: np.ndarray,
    graph: np.ndarray,
    acoustic: np.ndarray,
    payload: np.ndarray,
    scale: float,
    ahead: np.ndarray,
    beam: float,
    max_states: int,
    room: int,
) -> tuple[bool, np.ndarray, np.ndarray, np.ndarray]:
    """Return (fitted in ``room``, arcs, their costs, their strings). State 1 is the end."""
    end = len(ahead) - 1
    cutoff = ahead[0] + beam + 1e-6
    # Members of all subsets: (input state, string offset, string length) and the two owed costs.
    member, owed = np.empty((room, 3), np.int64), np.empty((room, 2))
    strings = np.empty(4 * room, np.int32)
    subset = np.zeros((room, 3), np.int64)  # first member, members, next subset in the hash bucket
    reached, expanded = np.zeros(room), np.zeros(room, np.bool_)
    bucket = np.zeros(room, np.int64)
    arcs, costs = np.empty((room, 4), np.int64), np.empty((room, 2))  # src, dst, label, string length
    emitted = np.empty(4 * room, np.int32)
    # The epsilon closure of one label: each input state's costs, and where it came from.
    seen = np.zeros(end + 1, np.int64)
    total, cost1, cost2 = np.empty(end + 1), np.empty(end + 1), np.empty(end + 1)
    via_arc, via = np.empty(end + 1, np.int64), np.empty(end + 1, np.int64)  # via: a state, or ~member
    member[0, 0] = member[0, 1] = member[0, 2] = 0
    owed[0, 0] = owed[0, 1] = 0.0
    subset[0, 1] = 1
    num_members, num_subsets, num_arcs, num_strings, num_emitted, stamp = 1, 2, 0, 0, 0, 0
    queue = [(ahead[0], 0)]
    finished = False
    while queue and not (finished and num_subsets > max_states):
        _, state = heapq.heappop(queue)
        if expanded[state]:
            continue
        expanded[state] = True
        # The closure of the members, in topological order, and the labelled arcs that leave it.
        stamp += 1
        pending, leaving = [0][:0], [(0, 0, 0)][:0]
        for m in range(subset[state, 0], subset[state, 0] + subset[state, 1]):
            s = member[m, 0]
            seen[s], cost1[s], cost2[s], via[s] = stamp, owed[m, 0], owed[m, 1], ~m
            total[s] = cost1[s] + scale * cost2[s]
            heapq.heappush(pending, s)
        while pending:
            s = heapq.heappop(pending)
            if s == end:
                heapq.heappush(leaving, (0, -1, s))
            for arc in range(first[s], first[s + 1]):
                d = wide(dst[arc])
                cost = total[s] + graph[arc] + scale * acoustic[arc]
                if reached[state] + cost + ahead[d] > cutoff:
                    continue
                if label[arc]:
                    heapq.heappush(leaving, (wide(label[arc]) * (end + 1) + d, arc, s))
                elif seen[d] != stamp or cost < total[d]:
                    if seen[d] != stamp:
                        heapq.heappush(pending, d)
                    seen[d], total[d], via[d], via_arc[d] = stamp, cost, s, arc
                    cost1[d], cost2[d] = cost1[s] + graph[arc], cost2[s] + acoustic[arc]
        while leaving:
            # Gather the subset that one label leads to, at the free end of the tables.
            word, base, size, free = leaving[0][0] // (end + 1), num_members, 0, num_strings
            best, best1, best2 = np.inf, 0.0, 0.0
            while leaving and leaving[0][0] // (end + 1) == word:
                key, low, c1, c2, arc, s = leaving[0][0], np.inf, 0.0, 0.0, -1, 0
                while leaving and leaving[0][0] == key:
                    _, other, source = heapq.heappop(leaving)
                    o1 = cost1[source] + (graph[other] if other >= 0 else 0.0)
                    o2 = cost2[source] + (acoustic[other] if other >= 0 else 0.0)
                    if o1 + scale * o2 < low:
                        low, c1, c2, arc, s = o1 + scale * o2, o1, o2, other, source
                root, length = s, wide(arc >= 0 and payload[arc] >= 0)
                while via[root] >= 0:
                    length += payload[via_arc[root]] >= 0
                    root = via[root]
                inherited = member[~via[root], 2]
                if base + size >= room or free + inherited + length > 4 * room:
                    return False, arcs, costs, emitted
                for i in range(inherited):
                    strings[free + i] = strings[member[~via[root], 1] + i]
                at = free + inherited + length
                if arc >= 0 and payload[arc] >= 0:
                    at -= 1
                    strings[at] = payload[arc]
                while via[s] >= 0:
                    if payload[via_arc[s]] >= 0:
                        at -= 1
                        strings[at] = payload[via_arc[s]]
                    s = via[s]
                m = base + size
                member[m, 0] = dst[arc] if arc >= 0 else end
                member[m, 1], member[m, 2], owed[m, 0], owed[m, 1] = free, inherited + length, c1, c2
                free += inherited + length
                size += 1
                if low < best:
                    best, best1, best2 = low, c1, c2
            # The arc takes the least cost and the common prefix; the members owe the rest.
            common, prefix = member[base, 2], member[base, 1]
            for m in range(base + 1, base + size):
                same = 0
                while (
                    same < min(common, member[m, 2])
                    and strings[member[m, 1] + same] == strings[prefix + same]
                ):
                    same += 1
                common = same
            if num_arcs >= room or num_subsets >= room or num_emitted + common > 4 * room:
                return False, arcs, costs, emitted
            for i in range(common):
                emitted[num_emitted + i] = strings[prefix + i]
            num_emitted += common
            code, promise = 0, np.inf
            for m in range(base, base + size):
                member[m, 1] += common
                member[m, 2] -= common
                owed[m, 0] -= best1
                owed[m, 1] -= best2
                left = owed[m, 0] + scale * owed[m, 1]
                code = (code * 7853 + member[m, 0] * 131 + member[m, 2] + round(left * 16)) % 2147483647
                promise = min(promise, left + ahead[member[m, 0]])
            target = bucket[code % room] if word else 1
            while word and target:
                equal = subset[target, 1] == size
                for i in range(size if equal else 0):
                    a, b = base + i, subset[target, 0] + i
                    apart = abs(owed[a, 0] - owed[b, 0]) + scale * abs(owed[a, 1] - owed[b, 1])
                    equal &= (
                        member[a, 0] == member[b, 0] and member[a, 2] == member[b, 2] and apart < 1 / _GRID
                    )
                    for j in range(member[a, 2] if equal else 0):
                        equal &= strings[member[a, 1] + j] == strings[member[b, 1] + j]
                if equal:
                    break
                target = subset[target, 2]
            if not target:
                target = num_subsets
                subset[target, 0], subset[target, 1], subset[target, 2] = base, size, bucket[code % room]
                bucket[code % room], reached[target] = target, np.inf
                num_subsets, num_members, num_strings = num_subsets + 1, base + size, free
            if not word:
                finished |= reached[state] + best <= ahead[0] + 1e-2
            elif reached[state] + best < reached[target]:
                reached[target] = reached[state] + best
                heapq.heappush(queue, (reached[target] + promise, target))
            arcs[num_arcs, 0], arcs[num_arcs, 1], arcs[num_arcs, 2] = state, target, word
            arcs[num_arcs, 3], costs[num_arcs, 0], costs[num_arcs, 1] = common, best1, best2
            num_arcs += 1
    return True, arcs[:num_arcs], costs[:num_arcs], emitted[:num_emitted]


def determinize_payloads(
    lattice: Lattice, payload: np.ndarray, lm_weight: float, beam: float, max_states: int = MAX_STATES
) -> Lattice:
    """Determinize with one item (or -1) on each arc; the result's ``tids`` are strings of those items."""
    if not len(lattice):
        return lattice
    ahead = distances(lattice, lattice.costs(lm_weight))[1]
    inputs = (lattice.first, lattice.dst, lattice.label, lattice.graph, lattice.acoustic)
    payload = payload.astype(np.int32, copy=False)
    room, fitted = 1024 + len(lattice) // 2, False
    while not fitted:
        room *= 4
        fitted, arcs, costs, items = _determinize(
            *inputs, payload, 1.0 / lm_weight, ahead, float(beam), max_states, room
        )
    strings = (np.append(0, np.cumsum(arcs[:, 3])), items)
    return make_lattice(arcs[:, 0], arcs[:, 1], arcs[:, 2], costs[:, 0], costs[:, 1], 1, strings)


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
