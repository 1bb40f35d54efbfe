"""The inner loop of the search: (phone lattice) ∘ C ∘ LG by token passing. C is the edit transducer.

A *frame* is a state of the phone lattice. A token is (tree node, state of C, cost, root token at
which its word began). Frames are filled in topological order, each from the frames that lead to it,
and then closed under deletions, word ends and back-off. Back-off costs may be negative, so the
closure corrects labels and does not rely on a priority order.
"""

from typing import Any

import numpy as np

from kaldi_ec.jit import inline, kernel, wide
from kaldi_ec.search.word_tree import grow

DONE = 0
NEEDS_ROOM = 1
NEGATIVE_CYCLE = 2
# ``hash_next`` chains the tokens of one node. For a root token, ``back`` and ``exit`` are its best way
# in, and ``lap`` counts that path's arcs that go against the order of G's states within the frame.
TOKEN = np.dtype(
    [
        ("cost", "f8"),
        *((name, "u4") for name in ("node", "state")),
        *((name, "i4") for name in ("back", "hash_next", "exit")),
        ("lap", "i2"),
        ("queued", "i2"),
    ]
)
LINK = np.dtype([("src", "i4"), ("dst", "i4"), ("exit", "i4"), ("cost", "f4")])


@inline
def _find(tokens: Any, slot: np.ndarray, begin: int, size: int, node: int, state: int) -> tuple[int, int]:
    """The frame's token for (node, state) and the head of the node's chain; -1 where there is none."""
    head = wide(slot[node])
    # ``slot`` is never cleared: an entry counts only if it points at this node in this frame.
    if head < begin or head >= size or tokens[head].node != node:
        return -1, -1
    at = head
    while at >= 0 and tokens[at].state != state:
        at = wide(tokens[at].hash_next)
    return at, head


@inline
def _relax(
    tokens: Any, slot: np.ndarray, begin: int, size: int, node: int, state: int, cost: float, back: int
) -> tuple[int, int]:
    """Lets a path reach (node, state) at ``cost``.

    Returns the token if this made or improved it (else -1), and the new number of tokens.
    """
    at, head = _find(tokens, slot, begin, size, node, state)
    if at < 0:
        if size == len(tokens):
            return -1, size
        at = size
        size += 1
        token = tokens[at]
        token.node, token.state = node, state
        token.hash_next = head
        token.queued = 0
        slot[node] = at
    elif cost >= tokens[at].cost - 1e-9:
        return -1, size
    tokens[at].cost = cost
    tokens[at].back = back
    return at, size


@inline
def _queue(tokens: Any, stack: np.ndarray, height: int, at: int, cursor: int) -> int:
    """Stacks a token that the closure has already passed, to be visited again. Returns the new height."""
    if 0 <= at <= cursor and not tokens[at].queued:
        tokens[at].queued = 1
        stack[height] = at
        return height + 1
    return height


@inline
def _exit_cost(cost: float, node: Any, leaving: Any, penalty: float, is_all_deleted: bool) -> float:
    """A token's cost after it leaves the tree by an exit of its node.

    A negative penalty is not given for a word whose phones were all deleted: it could be earned for ever.
    """
    if not leaving.word or (is_all_deleted and penalty < 0):
        penalty = 0.0
    return cost - node.path_cost + leaving.total + penalty


@inline
def _takes_no_phone(index: np.ndarray, state: int) -> bool:
    """Whether a state of C takes no intended phone, so that its tokens cannot leave their node."""
    return state > 0 and index[state, 1] == index[state, index.shape[1] - 1]


def scratch_for(frames: int) -> tuple[np.ndarray, ...]:
    """The arrays that ``search`` needs: each frame's first token, best token and cutoff; and a histogram."""
    return (
        np.zeros(frames + 1, np.int64),
        np.zeros(frames, np.int64),
        np.zeros(frames),
        np.zeros(64, np.int64),
    )


@kernel
def search(
    lattice: Any,
    edits: Any,
    tree: Any,
    scale: float,
    penalty: float,
    beam: float,
    max_active: int,
    link_beam: float,
    tokens: Any,
    links: Any,
    stack: np.ndarray,
    slot: np.ndarray,
    scratch: Any,
) -> tuple[int, int, int]:
    """Returns (status, number of tokens, number of links).

    Links join root tokens, and are kept when ``link_beam`` is not negative. Links from the start have
    ``src`` -1. Links into the end have ``dst`` -1, and are always kept.
    """
    in_first, lattice_src, lattice_symbol, lattice_cost, slack = lattice
    phone, column, index, arc_dst, arc_emission, substitute, delete, insert, arc_cost, emissions = edits
    nodes, exits, final, order, lexicon = tree
    roots = len(final)
    frames = len(in_first) - 1
    has_arcs = len(arc_dst) > 0
    frame_first, frame_best, frame_cutoff, histogram = scratch
    _, size = _relax(tokens, slot, 0, 0, roots, 0, 0.0, -1)
    num_links = 0
    for frame in range(frames):
        begin = frame_first[frame]
        frame_beam = beam - min(slack[frame], 0.5 * beam) if beam < np.inf else beam
        cutoff = np.inf if frame else frame_beam

        # Take one recognised symbol. Each source's best token goes first, to set a tight cutoff early.
        for incoming in range(in_first[frame], in_first[frame + 1]):
            source = lattice_src[incoming]
            symbol = lattice_symbol[incoming]
            for turn in range(frame_first[source] - 1, frame_first[source + 1]):
                at = frame_best[source] if turn < frame_first[source] else turn
                if at < 0 or tokens[at].cost > frame_cutoff[source]:
                    continue
                node, state = wide(tokens[at].node), wide(tokens[at].state)
                base = tokens[at].cost + scale * lattice_cost[incoming]
                back = at if node < roots else wide(tokens[at].back)
                if symbol < 0:  # an epsilon; roots are reached again by the closure
                    if node >= roots and base <= cutoff:
                        _, size = _relax(tokens, slot, begin, size, node, state, base, back)
                        cutoff = min(cutoff, base + frame_beam)
                    continue
                if node >= roots:
                    if state == 0:
                        cost = base + scale * insert[symbol, column[nodes[node].unit]]
                        if cost <= cutoff and cost < np.inf:
                            _, size = _relax(tokens, slot, begin, size, node, 0, cost, back)
                            cutoff = min(cutoff, cost + frame_beam)
                    for arc in range(index[state, 0], index[state, 1]):
                        cost = base + scale * (arc_cost[arc] + emissions[symbol, arc_emission[arc]])
                        if cost <= cutoff and cost < np.inf:
                            _, size = _relax(tokens, slot, begin, size, node, wide(arc_dst[arc]), cost, back)
                            cutoff = min(cutoff, cost + frame_beam)
                if _takes_no_phone(index, state):
                    continue
                for child in range(wide(nodes[node].child), wide(nodes[node].end)):
                    entered = base + nodes[child].arc_cost
                    if entered > cutoff:
                        break
                    if state == 0:
                        cost = entered + scale * substitute[symbol, column[nodes[child].unit]]
                        if cost <= cutoff and cost < np.inf:
                            _, size = _relax(tokens, slot, begin, size, wide(child), 0, cost, back)
                            cutoff = min(cutoff, cost + frame_beam)
                    if has_arcs:
                        key = phone[nodes[child].unit] + 1
                        for arc in range(index[state, key], index[state, key + 1]):
                            if arc_emission[arc] < 0:
                                continue
                            cost = entered + scale * (arc_cost[arc] + emissions[symbol, arc_emission[arc]])
                            if cost <= cutoff and cost < np.inf:
                                target = wide(arc_dst[arc])
                                _, size = _relax(tokens, slot, begin, size, wide(child), target, cost, back)
                                cutoff = min(cutoff, cost + frame_beam)

        # Tighten the cutoff until about ``max_active`` tokens are within it.
        best = -1
        lowest = np.inf
        for at in range(begin, size):
            if tokens[at].cost < lowest:
                best = at
                lowest = tokens[at].cost
        if size - begin > max_active and beam < np.inf:
            for at in range(len(histogram)):
                histogram[at] = 0
            for at in range(begin, size):
                histogram[int(min(63.0, 63.0 * (tokens[at].cost - lowest) / frame_beam))] += 1
            bins = 0
            kept = 0
            while bins < 63 and kept < max_active:
                kept += histogram[bins]
                bins += 1
            cutoff = lowest + frame_beam * bins / 63.0
        frame_best[frame] = best
        frame_cutoff[frame] = cutoff

        # The closure: word ends, back-off and deletions, which take no recognised symbol.
        cursor = begin - 1
        height = 0
        revisits = 0
        while height or cursor + 1 < size:
            if cursor + 1 < size:
                cursor += 1
                at = cursor
            else:
                height -= 1
                at = wide(stack[height])
                tokens[at].queued = 0
                revisits += 1
                if revisits > 1000 * (size - begin + 100):
                    return NEGATIVE_CYCLE, 0, 0
            base = tokens[at].cost
            node, state = wide(tokens[at].node), wide(tokens[at].state)
            if base > cutoff or _takes_no_phone(index, state):
                continue
            if not nodes[node].child:
                grow(nodes, exits, lexicon, nodes[node])
            back = at if node < roots else wide(tokens[at].back)
            for leaving in range(wide(nodes[node].exit), wide(nodes[node].exit_end)):
                cost = _exit_cost(base, nodes[node], exits[leaving], penalty, back >= begin)
                if cost <= cutoff:
                    root = wide(exits[leaving].dst)
                    reached, size = _relax(tokens, slot, begin, size, root, state, cost, back)
                    if reached >= 0:
                        tokens[reached].exit = leaving
                        tokens[reached].lap = 0
                        if back >= begin:
                            tokens[reached].lap = tokens[back].lap + (order[root] <= order[tokens[back].node])
                        height = _queue(tokens, stack, height, reached, cursor)
            for child in range(wide(nodes[node].child), wide(nodes[node].end)):
                entered = base + nodes[child].arc_cost
                if entered > cutoff:
                    break
                if state == 0:
                    cost = entered + scale * delete[column[nodes[child].unit]]
                    if cost <= cutoff and cost < np.inf:
                        reached, size = _relax(tokens, slot, begin, size, wide(child), 0, cost, back)
                        height = _queue(tokens, stack, height, reached, cursor)
                if has_arcs:
                    key = phone[nodes[child].unit] + 1
                    for arc in range(index[state, key], index[state, key + 1]):
                        cost = entered + scale * arc_cost[arc]
                        if arc_emission[arc] < 0 and cost <= cutoff:
                            target = wide(arc_dst[arc])
                            reached, size = _relax(tokens, slot, begin, size, wide(child), target, cost, back)
                            height = _queue(tokens, stack, height, reached, cursor)
        if size == len(tokens):
            return NEEDS_ROOM, 0, 0
        frame_first[frame + 1] = size

        if link_beam < 0:
            continue
        # Link every way into a root, not only the best. Within a frame, links only go up in (lap, order).
        for at in range(begin, size):
            base = tokens[at].cost
            node = wide(tokens[at].node)
            if base > cutoff:
                continue
            back = at if node < roots else wide(tokens[at].back)
            for leaving in range(wide(nodes[node].exit), wide(nodes[node].exit_end)):
                cost = _exit_cost(base, nodes[node], exits[leaving], penalty, back >= begin)
                root = wide(exits[leaving].dst)
                reached, _ = _find(tokens, slot, begin, size, root, wide(tokens[at].state))
                if reached < 0 or cost > tokens[reached].cost + link_beam + 1e-6:
                    continue
                if back >= begin:
                    rise = tokens[reached].lap - tokens[back].lap
                    if rise < 0 or (rise == 0 and order[root] <= order[tokens[back].node]):
                        continue
                if num_links == len(links):
                    return NEEDS_ROOM, 0, 0
                link = links[num_links]
                link.src, link.dst = back, reached
                link.exit = leaving
                link.cost = cost - (tokens[back].cost if back >= 0 else 0.0)
                num_links += 1

    for at in range(frame_first[frames - 1], size):
        node = wide(tokens[at].node)
        if node < roots and tokens[at].state == 0 and final[node] < np.inf:
            if num_links == len(links):
                return NEEDS_ROOM, 0, 0
            link = links[num_links]
            link.src, link.dst = at, -1
            link.exit = -1
            link.cost = final[node]
            num_links += 1
    return DONE, size, num_links


@kernel
def _surviving(tokens: Any, links: Any, beam: float, backward: np.ndarray, kept: np.ndarray) -> None:
    changed = True
    while changed:  # links are in order from frame to frame, but not within one
        changed = False
        for at in range(len(links) - 1, -1, -1):
            link = links[at]
            cost = link.cost + (backward[link.dst] if link.dst >= 0 else 0.0)
            if cost < backward[link.src]:
                backward[link.src] = cost
                changed = True
    for at in range(len(links)):
        link = links[at]
        before = tokens[link.src].cost if link.src >= 0 else 0.0
        after = backward[link.dst] if link.dst >= 0 else 0.0
        kept[at] = before + link.cost + after <= backward[-1] + beam + 1e-3


def surviving_links(tokens: Any, links: Any, beam: float) -> np.ndarray:
    """Which links lie on a path within ``beam`` of the best. Most lead nowhere."""
    backward = np.full(len(tokens) + 1, np.inf)  # the last entry serves the index -1: the end, or the start
    kept = np.empty(len(links), np.bool_)
    _surviving(tokens, links, beam, backward, kept)
    return kept
