"""The inner loops of the online search. Tokens and links of all frames lie in two arrays."""

from typing import Any

import numpy as np

from kaldi_ec.jit import inline, kernel, wide
from kaldi_ec.search.composition import expand
from kaldi_ec.search.viterbi import BEAM_DELTA, MIN_ACTIVE, cost_of_rank

FILLED, NO_PATH, NEEDS_GRAPH, NEEDS_LATTICE = range(4)
TOKEN = np.dtype(
    [("state", "u4"), ("cost", "f4"), ("link", "i4"), ("queued", "i4")]
)  # ``link`` is the best way in
# ``cost`` is the token's by this way, and ``score`` the log-likelihood on it.
LINK = np.dtype([("src", "u4"), ("dst", "u4"), ("step", "u4"), ("cost", "f4"), ("score", "f4")])
# Where its tokens, links and epsilon links begin; its best token; and how it is pruned.
FRAME = np.dtype(
    [*((name, "i8") for name in ("token", "link", "silent", "best")), ("cutoff", "f8"), ("width", "f8")]
)


@inline
def _token(states: Any, tokens: Any, begin: int, size: int, state: int) -> int:
    """The state's token among ``begin:size``, or a new one at ``size``."""
    at = wide(states[state].token)
    if begin <= at < size and tokens[at].state == state:
        return at
    token = tokens[size]
    token.state, token.cost, token.queued, states[state].token = state, np.inf, 0, size
    return size


@kernel
def fill_frame(tables: Any, made: Any, room: Any, frame: int, scores: np.ndarray, beams: Any) -> int:
    """From the frame before it and ``scores``, which frame 0 needs neither of. It may be tried again."""
    (states, steps, _, _), (frames, tokens, links, stack, costs, bins) = made, room
    beam, lattice_beam, max_active, scale = beams
    here, before = frames[frame], frames[max(frame - 1, 0)]
    begin, size, count, depth, limit = here.token, here.token, here.link, 0, np.inf if frame else beam
    if not frame:
        tokens[0].state, tokens[0].cost, tokens[0].link, tokens[0].queued, size = 0, 0.0, -1, 0, 1
    # The best token goes first, to set a tight limit early. Then come the epsilons, off a stack.
    turn, low = before.token - 1 if frame else begin, tokens[before.best].cost
    while turn <= begin or depth:
        if turn == begin:
            here.silent, turn = count, turn + 1
            for at in range(begin, size):
                state = states[tokens[at].state]
                if tokens[at].cost < limit and (state.first < 0 or state.silent < state.end):
                    stack[depth], tokens[at].queued, depth = at, 1, depth + 1
            continue
        emits = turn < begin
        if emits:
            src, turn = before.best if turn < before.token else turn, turn + 1
            if tokens[src].cost - low > before.cutoff or (src == before.best and turn > before.token):
                continue
        else:
            depth -= 1
            src = wide(stack[depth])
            tokens[src].queued = 0
        state, paid = states[tokens[src].state], tokens[src].cost - (low if emits else 0.0)
        if state.first < 0 and not expand(tables, made, state):
            return NEEDS_GRAPH
        if max(size, count) + state.end - state.first >= len(
            links
        ) or size - begin + state.end - state.first >= len(stack):
            return NEEDS_LATTICE
        for at in range(state.first if emits else state.silent, state.silent if emits else state.end):
            step = steps[at]
            score = scores[step.column] if emits else np.float32(0)
            cost = np.float32(paid + step.weight - scale * score)
            if cost >= limit:
                continue
            dst = _token(states, tokens, begin, size, wide(step.state))
            size, token = size + (dst == size), tokens[dst]
            if cost > token.cost + lattice_beam:
                continue
            link = links[count]
            link.src, link.dst, link.step, link.cost, link.score = src, dst, at, cost, score
            if cost < token.cost:
                token.cost, token.link = cost, count
                if emits:
                    limit = min(limit, cost + before.width)
                elif not token.queued:
                    stack[depth], token.queued, depth = dst, 1, depth + 1
            count += 1
    if size == begin:
        return NO_PATH
    here.best, high, inside, fewest = begin, -np.inf, 0, min(MIN_ACTIVE, max_active)
    for at in range(begin, size):
        costs[at - begin], high = tokens[at].cost, max(high, tokens[at].cost)
        if tokens[at].cost < tokens[here.best].cost:
            here.best = at
    least = float(tokens[here.best].cost)
    for at in range(size - begin):
        inside += costs[at] - least <= beam
    here.cutoff = here.width = beam
    if size - begin <= fewest:
        here.cutoff = here.width = np.inf
    elif not fewest <= inside <= max_active:
        rank, top = (fewest, high) if inside < fewest else (max_active, min(high, least + beam))
        here.cutoff = cost_of_rank(costs, size - begin, least, top, rank, bins) - least
        here.width = here.cutoff + BEAM_DELTA
    frames[frame + 1].token, frames[frame + 1].link = size, count
    return FILLED


@kernel
def sweep(frames: Any, tokens: Any, links: Any, extra: np.ndarray, moved: np.ndarray, beam: float) -> None:
    """Keeps only what lies within ``beam`` of the best way to a token of the last frame.

    ``extra`` has how much worse it is to end in each of those, and is infinite for the earlier ones.
    """
    last = len(frames) - 2
    for frame in range(last, -1, -1):
        low, high, changed = frames[frame].silent, frames[frame + 1].link, True
        while True:  # the epsilons until nothing improves, and then the others
            emits, changed = not changed, False
            for at in range(low - 1 if emits else high - 1, (frames[frame].link if emits else low) - 1, -1):
                link = links[at]
                through = extra[link.dst] + (link.cost - tokens[link.dst].cost)
                if through < extra[link.src]:
                    extra[link.src], changed = through, True
            if emits:
                break
    size = count = token = link_at = 0
    for frame in range(last + 1):
        here, after = frames[frame], frames[frame + 1]
        here.token, here.link, silent, best = size, count, here.silent, here.best
        for at in range(token, after.token):
            if at == best:
                here.best = size
            if extra[at] <= beam:
                tokens[size], moved[at], size = tokens[at], size, size + 1
        here.silent = count
        for at in range(link_at, after.link):
            link = links[at]
            if extra[link.dst] > beam:
                continue
            target = tokens[moved[link.dst]]
            if extra[link.dst] + (link.cost - target.cost) <= beam:
                link.src, link.dst = moved[link.src], moved[link.dst]
                if target.link == at:
                    target.link = count
                links[count], count = link, count + 1
                here.silent += at < silent
        token, link_at = after.token, after.link
    frames[last + 1].token, frames[last + 1].link = size, count


@kernel
def trace(tokens: Any, links: Any, token: int, steps: np.ndarray) -> int:
    """Puts the steps of the best path to a token into ``steps``, the last first. Returns how many fit."""
    size = 0
    while token and size < len(steps):
        link = links[tokens[token].link]
        steps[size], size, token = link.step, size + 1, wide(link.src)
    return size
