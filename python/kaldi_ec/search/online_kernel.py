"""The inner loops of the online search. Tokens and links of all frames lie in two arrays."""

from typing import Any

import numpy as np

from kaldi_ec.jit import inline, kernel, wide
from kaldi_ec.search.composition import expand
from kaldi_ec.search.viterbi import BEAM_DELTA, MIN_ACTIVE, cost_of_rank

# What ``fill_frame`` returns. The last two ask for larger arrays, and for another call.
FILLED, NO_PATH, NEEDS_GRAPH, NEEDS_LATTICE = range(4)
# ``link`` is the best link into the token.
TOKEN = np.dtype([("state", "u4"), ("cost", "f4"), ("link", "i4"), ("queued", "i4")])
# A link takes an ``arc`` from one token to another, and reaches it at ``cost``. ``score`` is the
# log-likelihood on it.
LINK = np.dtype([("src", "u4"), ("dst", "u4"), ("arc", "u4"), ("cost", "f4"), ("score", "f4")])
# Where a frame's tokens, links and epsilon links begin; its best token; and how its tokens are pruned.
FRAME = np.dtype(
    [(name, "i8") for name in ("token", "link", "epsilons", "best")]
    + [("cutoff", "f8"), ("adaptive_beam", "f8")]
)


@inline
def _token(states: Any, tokens: Any, begin: int, size: int, state: int) -> int:
    """The state's token among ``begin:size``, or a new one at ``size``."""
    at = wide(states[state].token)
    if begin <= at < size and tokens[at].state == state:
        return at
    token = tokens[size]
    token.state = state
    token.cost = np.inf
    token.queued = 0
    states[state].token = size
    return size


@kernel
def fill_frame(tables: Any, expanded: Any, buffers: Any, frame: int, scores: np.ndarray, beams: Any) -> int:
    """Makes a frame's tokens and links from those of the frame before, and returns a status.

    ``tables`` and ``expanded`` are as for ``expand``. Frame 0 has only the start, and reads no ``scores``.
    """
    states, arcs, _, _ = expanded
    frames, tokens, links, stack, costs, bins = buffers
    beam, lattice_beam, max_active, scale, word_penalty = beams
    here = frames[frame]
    before = frames[max(frame - 1, 0)]
    begin = size = here.token
    num_links = here.link
    depth = 0
    limit = np.inf if frame else beam
    if not frame:
        tokens[0].state = 0
        tokens[0].cost = 0.0
        tokens[0].link = -1
        tokens[0].queued = 0
        size = 1
    # One loop serves three phases. While ``cursor`` is below ``begin``, it takes the emitting arcs of
    # the last frame's tokens, starting one early for the best token, which sets a tight limit. At
    # ``begin`` it stacks the new tokens. After that it takes their epsilon arcs, off the stack.
    cursor = before.token - 1 if frame else begin
    offset = tokens[before.best].cost
    while cursor <= begin or depth:
        if cursor == begin:
            here.epsilons = num_links
            cursor += 1
            for at in range(begin, size):
                state = states[tokens[at].state]
                if tokens[at].cost < limit and (state.first < 0 or state.epsilons < state.end):
                    stack[depth] = at
                    tokens[at].queued = 1
                    depth += 1
            continue
        emits = cursor < begin
        if emits:
            src = before.best if cursor < before.token else cursor
            cursor += 1
            if tokens[src].cost - offset > before.cutoff or (src == before.best and cursor > before.token):
                continue
        else:
            depth -= 1
            src = wide(stack[depth])
            tokens[src].queued = 0
        state = states[tokens[src].state]
        base = tokens[src].cost - (offset if emits else 0.0)
        if state.first < 0 and not expand(tables, expanded, state):
            return NEEDS_GRAPH
        num_arcs = state.end - state.first
        if max(size, num_links) + num_arcs >= len(links) or size - begin + num_arcs >= len(stack):
            return NEEDS_LATTICE
        for at in range(state.first if emits else state.epsilons, state.epsilons if emits else state.end):
            arc = arcs[at]
            score = scores[arc.column] if emits else np.float32(0)
            cost = np.float32(base + arc.weight - scale * score + (word_penalty if arc.word else 0.0))
            if cost >= limit:
                continue
            dst = _token(states, tokens, begin, size, wide(arc.state))
            size += dst == size  # it is a new token
            token = tokens[dst]
            if cost > token.cost + lattice_beam:
                continue
            link = links[num_links]
            link.src, link.dst = src, dst
            link.arc = at
            link.cost = cost
            link.score = score
            if cost < token.cost:
                token.cost = cost
                token.link = num_links
                if emits:
                    limit = min(limit, cost + before.adaptive_beam)
                elif not token.queued:
                    stack[depth] = dst
                    token.queued = 1
                    depth += 1
            num_links += 1
    if size == begin:
        return NO_PATH
    # The cutoff for this frame's tokens, as in Kaldi's GetCutoff.
    here.best = begin
    high = -np.inf
    in_beam = 0
    min_active = min(MIN_ACTIVE, max_active)
    for at in range(begin, size):
        costs[at - begin] = tokens[at].cost
        high = max(high, tokens[at].cost)
        if tokens[at].cost < tokens[here.best].cost:
            here.best = at
    least = float(tokens[here.best].cost)
    for at in range(size - begin):
        in_beam += costs[at] - least <= beam
    here.cutoff = here.adaptive_beam = beam
    if size - begin <= min_active:
        here.cutoff = here.adaptive_beam = np.inf
    elif not min_active <= in_beam <= max_active:
        rank = min_active if in_beam < min_active else max_active
        top = high if in_beam < min_active else min(high, least + beam)
        here.cutoff = cost_of_rank(costs, size - begin, least, top, rank, bins) - least
        here.adaptive_beam = here.cutoff + BEAM_DELTA
    frames[frame + 1].token = size
    frames[frame + 1].link = num_links
    return FILLED


@kernel
def prune(frames: Any, tokens: Any, links: Any, extra: np.ndarray, moved: np.ndarray, beam: float) -> None:
    """Keeps only the tokens and links within ``beam`` of the best path to a token of the last frame.

    This is Kaldi's PruneActiveTokens. ``extra`` has how much worse it is to end in each token of the last
    frame, and is infinite for the earlier ones. ``moved`` is for the tokens' new indices.
    """
    last = len(frames) - 2
    for frame in range(last, -1, -1):
        low = frames[frame].epsilons
        high = frames[frame + 1].link
        changed = True
        while True:  # the epsilons until nothing improves, and then the others
            emits = not changed
            changed = False
            for at in range(low - 1 if emits else high - 1, (frames[frame].link if emits else low) - 1, -1):
                link = links[at]
                through = extra[link.dst] + (link.cost - tokens[link.dst].cost)
                if through < extra[link.src]:
                    extra[link.src] = through
                    changed = True
            if emits:
                break
    # Move what survives to the front of the arrays.
    size = num_links = old_token = old_link = 0
    for frame in range(last + 1):
        here = frames[frame]
        after = frames[frame + 1]
        here.token = size
        here.link = num_links
        old_epsilons = here.epsilons
        best = here.best
        for at in range(old_token, after.token):
            if at == best:
                here.best = size
            if extra[at] <= beam:
                tokens[size] = tokens[at]
                moved[at] = size
                size += 1
        here.epsilons = num_links
        for at in range(old_link, after.link):
            link = links[at]
            if extra[link.dst] > beam:
                continue
            target = tokens[moved[link.dst]]
            if extra[link.dst] + (link.cost - target.cost) <= beam:
                link.src, link.dst = moved[link.src], moved[link.dst]
                if target.link == at:
                    target.link = num_links
                links[num_links] = link
                num_links += 1
                if at < old_epsilons:
                    here.epsilons += 1
        old_token = after.token
        old_link = after.link
    frames[last + 1].token = size
    frames[last + 1].link = num_links


@kernel
def trace(tokens: Any, links: Any, token: int, arcs: np.ndarray) -> int:
    """Writes the best path to ``token`` into ``arcs``, backwards. Returns how many arcs it wrote."""
    size = 0
    while token and size < len(arcs):
        link = links[tokens[token].link]
        arcs[size] = link.arc
        size += 1
        token = wide(link.src)
    return size
