"""The inner loops of the online search. Tokens and links of all frames lie in two arrays."""

from typing import Any

import numpy as np

from kaldi_ec.jit import inline, kernel, wide
from kaldi_ec.search.composition import fill_bounds, find_state, lower_bound, memo_of
from kaldi_ec.search.viterbi import BEAM_DELTA, cost_of_rank

# What ``fill_frame`` returns. The last three ask for larger arrays, and for another call.
FILLED, NO_PATH, NEEDS_STATES, NEEDS_BOUNDS, NEEDS_LATTICE = range(5)
# ``link`` is the best link into the token.
TOKEN = np.dtype([("state", "u4"), ("cost", "f4"), ("link", "i4"), ("queued", "i4")])
# A link takes an arc from one token to another, and reaches it at ``cost``. ``score`` is the log-likelihood
# on it, and ``weight`` its graph cost.
LINK = np.dtype(
    [("src", "u4"), ("dst", "u4"), ("tid", "i4"), ("word", "i4")]
    + [(name, "f4") for name in ("weight", "score", "cost")]
)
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


@inline
def _next_within(bounds: Any, first: int, at: int, count: int, scores: Any, scale: float, most: float) -> int:
    """The first of a state's arcs from ``at`` on that can cost under ``most``, or else their ``count``."""
    single_scale = np.float32(scale)
    single_most = np.float32(most)
    while at < count:
        bound = bounds[np.uint64(first + at)]
        if bound.weight - single_scale * scores[bound.column] < single_most:
            break
        at += 1
    return at


@kernel
def fill_frame(tables: Any, expanded: Any, buffers: Any, frame: int, scores: np.ndarray, beams: Any) -> int:
    """Makes a frame's tokens and links from those of the frame before, and returns a status.

    ``tables`` are a ``Composition``'s, and ``expanded`` is as for ``find_state``. Frame 0 has only the start,
    and reads no ``scores``.
    """
    hcl, grammar = tables
    first, arcs, _, column, alike = hcl
    histories = grammar[2]
    words = grammar[3]
    states, _, sizes, bounds, memos = expanded
    frames, tokens, links, stack, costs, bins = buffers
    beam, lattice_beam, min_active, max_active, scale, word_penalty = beams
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
                if tokens[at].cost < limit and states[tokens[at].state].has_epsilons:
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
        first_arc = first[state.left]
        num_arcs = first[state.left + 1] - first_arc
        if emits and state.bounds < 0:
            if sizes[1] + num_arcs > len(bounds):
                return NEEDS_BOUNDS
            fill_bounds(hcl, grammar, expanded, state)
        at = 0
        while True:
            if emits:
                at = _next_within(
                    bounds,
                    wide(state.bounds),
                    at,
                    num_arcs,
                    scores,
                    scale,
                    limit - base - min(word_penalty, 0.0),
                )
            if at == num_arcs:
                break
            arc = arcs[first_arc + at]
            at += 1
            if (0 < arc.ilabel < len(column)) != emits:
                continue
            score = scores[column[np.uint32(arc.ilabel)]] if emits else np.float32(0)
            reached = base - scale * score + (word_penalty if arc.olabel else 0.0)
            reads_word = arc.olabel > 0 and len(histories) > 0
            history = wide(state.right)
            match = end = 0
            back_off = 0.0
            if reads_word:
                least = memo_of(grammar, memos, -wide(arc.olabel), history).cost
                if reached + arc.weight + least - state.lookahead >= limit:
                    continue
                end = wide(histories[history + 1].first)
                match = lower_bound(words, wide(histories[history].first), end, wide(arc.olabel))
            # One turn for each arc of the grammar that has the word, at this history or a shorter one.
            while history >= 0:
                weight = float(arc.weight - state.lookahead)
                right = history
                word = arc.olabel
                if not reads_word:
                    history = -1
                elif match < end and words[match].ilabel == arc.olabel:
                    weight += back_off + words[match].weight
                    right = wide(words[match].dst)
                    word = words[match].olabel
                    match += 1
                    if reached + weight >= limit:
                        continue
                else:
                    back_off += histories[history].back_cost
                    history = wide(histories[history].back)
                    if history >= 0:
                        end = wide(histories[history + 1].first)
                        match = lower_bound(words, wide(histories[history].first), end, wide(arc.olabel))
                    continue
                lookahead = 0.0
                if len(histories):
                    memo = memo_of(grammar, memos, wide(alike[np.uint32(arc.dst)]), right)
                    weight += memo.cost
                    right = wide(memo.right)
                    lookahead = memo.lookahead
                cost = np.float32(reached + weight)
                if cost >= limit:
                    continue
                if sizes[0] == len(states):
                    return NEEDS_STATES
                if max(size, num_links) + 1 >= len(links):
                    return NEEDS_LATTICE
                target = find_state(hcl, histories, expanded, wide(arc.dst), right, lookahead)
                dst = _token(states, tokens, begin, size, target)
                size += dst == size  # it is a new token
                token = tokens[dst]
                if cost > token.cost + lattice_beam:
                    continue
                link = links[num_links]
                link.src, link.dst = src, dst
                link.tid = arc.ilabel if emits else 0
                link.word = word
                link.weight = weight
                link.score = score
                link.cost = cost
                if cost < token.cost:
                    token.cost = cost
                    token.link = num_links
                    if emits:
                        limit = min(limit, cost + before.adaptive_beam)
                    elif states[target].has_epsilons and not token.queued:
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
def trace(tokens: Any, links: Any, token: int, path: np.ndarray) -> int:
    """Writes the links of the best path to ``token`` into ``path``, backwards. Returns how many it wrote."""
    size = 0
    while token and size < len(path):
        path[size] = tokens[token].link
        token = wide(links[path[size]].src)
        size += 1
    return size
