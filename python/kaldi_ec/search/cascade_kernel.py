"""The inner loop of the search: heard ∘ C ∘ LG by token passing.

A *frame* is a state of the heard lattice. A token is (tree node, state of C, cost, root token at
which its word began). Frames are filled in topological order, each from the frames that lead to it,
and then closed under deletions, word ends and back-off. Back-off costs may be negative, so the
closure corrects labels and does not rely on a priority order.
"""

from typing import Any

import numpy as np

from kaldi_ec.jit import inline, kernel, wide
from kaldi_ec.search.word_tree import grow

DONE, NEEDS_ROOM, NEGATIVE_CYCLE = 0, 1, 2
# ``twin`` chains the tokens of one node. For a root token, ``back`` and ``exit`` are its best way
# in, and ``lap`` counts that path's steps against the order of G's states within the frame.
TOKEN = np.dtype(
    [
        ("cost", "f8"),
        *((name, "u4") for name in ("node", "state")),
        *((name, "i4") for name in ("back", "twin", "exit")),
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
        at = wide(tokens[at].twin)
    return at, head


@inline
def _offer(
    tokens: Any, slot: np.ndarray, begin: int, size: int, node: int, state: int, cost: float, back: int
) -> tuple[int, int]:
    """Return the token if this made or improved it (else -1), and the new number of tokens."""
    at, head = _find(tokens, slot, begin, size, node, state)
    if at < 0:
        if size == len(tokens):
            return -1, size
        at, size = size, size + 1
        token = tokens[at]
        token.node, token.state, token.twin, token.queued = node, state, head, 0
        slot[node] = at
    elif cost >= tokens[at].cost - 1e-9:
        return -1, size
    tokens[at].cost, tokens[at].back = cost, back
    return at, size


@inline
def _queue(tokens: Any, stack: np.ndarray, height: int, at: int, cursor: int) -> int:
    """A token that the closure has already passed must be visited again."""
    if 0 <= at <= cursor and not tokens[at].queued:
        tokens[at].queued, stack[height] = 1, at
        return height + 1
    return height


@inline
def _penalty(word: int, penalty: float, heard_nothing: bool) -> float:
    """A bonus is not paid for a word of which nothing was heard: it could be earned for ever."""
    return 0.0 if not word or (heard_nothing and penalty < 0) else penalty


@inline
def _is_inside(index: np.ndarray, state: int) -> bool:
    """Whether a state of C takes no intended phone, so that its tokens cannot leave their node."""
    return state > 0 and index[state, 1] == index[state, index.shape[1] - 1]


def scratch_for(frames: int) -> tuple[np.ndarray, ...]:
    return (
        np.zeros(frames + 1, np.int64),
        np.zeros(frames, np.int64),
        np.zeros(frames),
        np.zeros(64, np.int64),
    )


@kernel
def search(
    heard: Any,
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
    """Return (status, number of tokens, number of links).

    Links join root tokens, and are kept when ``link_beam`` is not negative. Links from the start have
    ``src`` -1. Links into the end have ``dst`` -1, and are always kept.
    """
    in_first, heard_src, heard_symbol, heard_cost, slack = heard
    phone, column, index, arc_dst, arc_emission, substitute, delete, insert, arc_cost, emissions = edits
    nodes, exits, final, order, seeds = tree
    roots, frames, has_arcs = len(final), len(in_first) - 1, len(arc_dst) > 0
    frame_first, frame_best, frame_cutoff, histogram = scratch
    _, size = _offer(tokens, slot, 0, 0, roots, 0, 0.0, -1)
    num_links = 0
    for frame in range(frames):
        begin = frame_first[frame]
        width = beam - min(slack[frame], 0.5 * beam) if beam < np.inf else beam
        cutoff = np.inf if frame else width

        # Take one heard symbol. Each source's best token goes first, to set a tight cutoff early.
        for way in range(in_first[frame], in_first[frame + 1]):
            source, symbol = heard_src[way], heard_symbol[way]
            for turn in range(frame_first[source] - 1, frame_first[source + 1]):
                at = frame_best[source] if turn < frame_first[source] else turn
                if at < 0 or tokens[at].cost > frame_cutoff[source]:
                    continue
                node, state = wide(tokens[at].node), wide(tokens[at].state)
                base = tokens[at].cost + scale * heard_cost[way]
                back = at if node < roots else wide(tokens[at].back)
                if symbol < 0:  # an epsilon; roots are reached again by the closure
                    if node >= roots and base <= cutoff:
                        _, size = _offer(tokens, slot, begin, size, node, state, base, back)
                        cutoff = min(cutoff, base + width)
                    continue
                if node >= roots:
                    if state == 0:
                        cost = base + scale * insert[symbol, column[nodes[node].unit]]
                        if cost <= cutoff and cost < np.inf:
                            _, size = _offer(tokens, slot, begin, size, node, 0, cost, back)
                            cutoff = min(cutoff, cost + width)
                    for arc in range(index[state, 0], index[state, 1]):
                        cost = base + scale * (arc_cost[arc] + emissions[symbol, arc_emission[arc]])
                        if cost <= cutoff and cost < np.inf:
                            _, size = _offer(tokens, slot, begin, size, node, wide(arc_dst[arc]), cost, back)
                            cutoff = min(cutoff, cost + width)
                if _is_inside(index, state):
                    continue
                for child in range(wide(nodes[node].child), wide(nodes[node].end)):
                    entered = base + nodes[child].step
                    if entered > cutoff:
                        break
                    if state == 0:
                        cost = entered + scale * substitute[symbol, column[nodes[child].unit]]
                        if cost <= cutoff and cost < np.inf:
                            _, size = _offer(tokens, slot, begin, size, wide(child), 0, cost, back)
                            cutoff = min(cutoff, cost + width)
                    if has_arcs:
                        key = phone[nodes[child].unit] + 1
                        for arc in range(index[state, key], index[state, key + 1]):
                            if arc_emission[arc] < 0:
                                continue
                            cost = entered + scale * (arc_cost[arc] + emissions[symbol, arc_emission[arc]])
                            if cost <= cutoff and cost < np.inf:
                                target = wide(arc_dst[arc])
                                _, size = _offer(tokens, slot, begin, size, wide(child), target, cost, back)
                                cutoff = min(cutoff, cost + width)

        best, lowest = -1, np.inf
        for at in range(begin, size):
            if tokens[at].cost < lowest:
                best, lowest = at, tokens[at].cost
        if size - begin > max_active and beam < np.inf:
            for at in range(len(histogram)):
                histogram[at] = 0
            for at in range(begin, size):
                histogram[int(min(63.0, 63.0 * (tokens[at].cost - lowest) / width))] += 1
            bins, kept = 0, 0
            while bins < 63 and kept < max_active:
                bins, kept = bins + 1, kept + histogram[bins]
            cutoff = lowest + width * bins / 63.0
        frame_best[frame], frame_cutoff[frame] = best, cutoff

        # Take what needs no heard symbol.
        cursor, height, revisits = begin - 1, 0, 0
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
            base, node, state = tokens[at].cost, wide(tokens[at].node), wide(tokens[at].state)
            if base > cutoff or _is_inside(index, state):
                continue
            if not nodes[node].child:
                grow(nodes, exits, seeds, nodes[node])
            back = at if node < roots else wide(tokens[at].back)
            for way in range(wide(nodes[node].exit), wide(nodes[node].stop)):
                cost = (
                    base
                    - nodes[node].paid
                    + exits[way].total
                    + _penalty(exits[way].word, penalty, back >= begin)
                )
                if cost <= cutoff:
                    root = wide(exits[way].dst)
                    made, size = _offer(tokens, slot, begin, size, root, state, cost, back)
                    if made >= 0:
                        tokens[made].exit, tokens[made].lap = way, 0
                        if back >= begin:
                            tokens[made].lap = tokens[back].lap + (order[root] <= order[tokens[back].node])
                        height = _queue(tokens, stack, height, made, cursor)
            for child in range(wide(nodes[node].child), wide(nodes[node].end)):
                entered = base + nodes[child].step
                if entered > cutoff:
                    break
                if state == 0:
                    cost = entered + scale * delete[column[nodes[child].unit]]
                    if cost <= cutoff and cost < np.inf:
                        made, size = _offer(tokens, slot, begin, size, wide(child), 0, cost, back)
                        height = _queue(tokens, stack, height, made, cursor)
                if has_arcs:
                    key = phone[nodes[child].unit] + 1
                    for arc in range(index[state, key], index[state, key + 1]):
                        cost = entered + scale * arc_cost[arc]
                        if arc_emission[arc] < 0 and cost <= cutoff:
                            target = wide(arc_dst[arc])
                            made, size = _offer(tokens, slot, begin, size, wide(child), target, cost, back)
                            height = _queue(tokens, stack, height, made, cursor)
        if size == len(tokens):
            return NEEDS_ROOM, 0, 0
        frame_first[frame + 1] = size

        # Every way into a root, not only the best. Within a frame, links only go up in (lap, order).
        for at in range(begin, size if link_beam >= 0 else begin):
            base, node = tokens[at].cost, wide(tokens[at].node)
            back = at if node < roots else wide(tokens[at].back)
            for way in range(wide(nodes[node].exit), wide(nodes[node].stop) if base <= cutoff else 0):
                cost = (
                    base
                    - nodes[node].paid
                    + exits[way].total
                    + _penalty(exits[way].word, penalty, back >= begin)
                )
                root = wide(exits[way].dst)
                made, _ = _find(tokens, slot, begin, size, root, wide(tokens[at].state))
                if made < 0 or cost > tokens[made].cost + link_beam + 1e-6:
                    continue
                if back >= begin:
                    rise = tokens[made].lap - tokens[back].lap
                    if rise < 0 or (rise == 0 and order[root] <= order[tokens[back].node]):
                        continue
                if num_links == len(links):
                    return NEEDS_ROOM, 0, 0
                link = links[num_links]
                link.src, link.dst, link.exit = back, made, way
                link.cost = cost - (tokens[back].cost if back >= 0 else 0.0)
                num_links += 1

    for at in range(frame_first[frames - 1], size):
        node = wide(tokens[at].node)
        if node < roots and tokens[at].state == 0 and final[node] < np.inf:
            if num_links == len(links):
                return NEEDS_ROOM, 0, 0
            link = links[num_links]
            link.src, link.dst, link.exit, link.cost = at, -1, -1, final[node]
            num_links += 1
    return DONE, size, num_links


@kernel
def _surviving(tokens: Any, links: Any, beam: float, ahead: np.ndarray, kept: np.ndarray) -> None:
    changed = True
    while changed:  # links are in order from frame to frame, but not within one
        changed = False
        for at in range(len(links) - 1, -1, -1):
            link = links[at]
            cost = link.cost + (ahead[link.dst] if link.dst >= 0 else 0.0)
            if cost < ahead[link.src]:
                ahead[link.src], changed = cost, True
    for at in range(len(links)):
        link = links[at]
        before, after = (
            tokens[link.src].cost if link.src >= 0 else 0.0,
            ahead[link.dst] if link.dst >= 0 else 0.0,
        )
        kept[at] = before + link.cost + after <= ahead[-1] + beam + 1e-3


def surviving_links(tokens: Any, links: Any, beam: float) -> np.ndarray:
    """Which links lie on a path within ``beam`` of the best. Most lead nowhere."""
    ahead = np.full(len(tokens) + 1, np.inf)  # the last entry serves the index -1: the end, or the start
    _surviving(tokens, links, beam, ahead, kept := np.empty(len(links), np.bool_))
    return kept
