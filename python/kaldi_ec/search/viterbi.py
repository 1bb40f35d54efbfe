"""Frame-synchronous beam search through an HCLG, giving a lattice.

Pruning follows Kaldi's lattice decoder. Unlike it, the forward pass keeps no links, only each
frame's states and costs. The backward pass finds the few links within the lattice beam again, by
following the graph's arcs in reverse from the states that survive.
"""

import threading
from typing import Any, NamedTuple

import numpy as np

from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lattice import Lattice, empty_lattice, make_lattice
from kaldi_ec.jit import kernel, routine

MAX_TOKENS = 1 << 28  # states kept over all frames of one utterance, 8 bytes each
MIN_ACTIVE = 200
BEAM_DELTA = 0.5
BINS = 1024
_INF: Any = np.float32(np.inf)
# Unsigned, so that compiled code does not test each index for being negative.
_ARC = np.dtype([("state", "u4"), ("column", "u4"), ("weight", "f4")])
_TOKEN = np.dtype([("state", "u4"), ("cost", "f4")])


class Beams(NamedTuple):
    """How a search is pruned and weighted. The defaults are those of steps/decode.sh."""

    beam: float = 13.0
    lattice_beam: float = 6.0
    max_active: int = 7000
    acwt: float = 0.083333
    word_penalty: float = 0.0  # added to the graph cost of each word, in the lattice too
    min_active: int = MIN_ACTIVE  # only the online search takes another


class TooLongError(Exception):
    """The search needs more than ``MAX_TOKENS``."""


@routine
def cost_of_rank(costs: np.ndarray, size: int, low: float, high: float, rank: int, bins: np.ndarray) -> float:
    """A cost that a little over ``rank`` of ``costs[:size]`` are below, from a histogram of ``low:high``."""
    for i in range(BINS):
        bins[i] = 0
    step = (high - low) / (BINS - 2) + 1e-6
    for i in range(size):
        bins[np.uint32(min((costs[i] - low) * (1 / step), BINS - 1))] += 1
    for i in range(BINS):
        rank -= bins[i]
        if rank <= 0:
            return low + (i + 1) * step
    return high


@kernel
def _forward(
    first: np.ndarray,
    arcs: np.ndarray,
    with_epsilons: int,
    start: int,
    scores: np.ndarray,
    scale: float,
    beam: float,
    max_active: int,
    cost: np.ndarray,
    work: np.ndarray,
    costs: np.ndarray,
    bins: np.ndarray,
    tokens: np.ndarray,
    frame_first: np.ndarray,
    offsets: np.ndarray,
    resume: int,
) -> int:
    """Fills ``tokens`` from frame ``resume`` on. Returns the frames done, negated if every path died.

    Fewer than all are done if ``tokens`` is full. States below ``with_epsilons`` have epsilon arcs.
    ``cost`` is infinite for every state, before and after. ``offsets[t]`` holds frame ``t``'s least
    cost, which is taken off its tokens, and the adaptive beam and cutoff with which they are expanded.
    """
    active, stack, queued = work[0], work[1], work[2]
    for frame in range(resume, len(scores) + 1):
        next_cutoff = np.float32(beam)
        size = 0
        if frame == 0:
            active[0] = start
            cost[start] = 0
            size = 1
        else:
            # Emitting arcs, as in Kaldi's ProcessEmitting.
            row = scores[frame - 1]
            adaptive_beam = offsets[frame - 1, 1]
            cutoff = offsets[frame - 1, 2]
            factor = np.float32(-scale)
            next_cutoff = _INF
            # A first limit from the best token spares most of the others' arcs.
            for token in range(frame_first[frame - 1], frame_first[frame]):
                if tokens[token].cost == 0:
                    state = tokens[token].state
                    for a in range(first[state, 0], first[state, 1]):
                        next_cutoff = min(
                            next_cutoff, arcs[a].weight + factor * row[arcs[a].column] + adaptive_beam
                        )
                    break
            for token in range(frame_first[frame - 1], frame_first[frame]):
                state = tokens[token].state
                before = tokens[token].cost
                if before > cutoff:
                    continue
                for a in range(first[state, 0], first[state, 1]):
                    # Free of branches: which way they would go cannot be predicted.
                    arc = arcs[a]
                    new = before + arc.weight + factor * row[arc.column]
                    new = new if new < next_cutoff else _INF
                    old = cost[arc.state]
                    cost[arc.state] = new if new < old else old
                    active[np.uint32(size)] = arc.state
                    size += (old == _INF) & (new != _INF)
                    next_cutoff = new + adaptive_beam if new + adaptive_beam < next_cutoff else next_cutoff
        # Epsilon arcs, as in ProcessNonemitting.
        depth = 0
        for i in range(size):
            stack[np.uint32(depth)] = active[i]
            depth += active[i] < with_epsilons
        for i in range(depth):
            queued[stack[i]] = 1
        while depth:
            depth -= 1
            state = stack[depth]
            queued[state] = 0
            before = cost[state]
            if before >= next_cutoff:
                continue
            for a in range(first[state, 1], first[state + 1, 0]):
                new = before + arcs[a].weight
                target = arcs[a].state
                if new < next_cutoff and new < cost[target]:
                    active[np.uint32(size)] = target
                    size += cost[target] == _INF
                    cost[target] = new
                    if target < with_epsilons and not queued[target]:
                        stack[depth] = target
                        queued[target] = 1
                        depth += 1
        # The cutoff for this frame's tokens, as in GetCutoff.
        low, high = _INF, -_INF
        for i in range(size):
            costs[i] = cost[active[i]]
            cost[active[i]] = _INF
            low, high = min(low, costs[i]), max(high, costs[i])
        at = frame_first[frame]
        if not size or at + size >= len(tokens):
            return frame if size else -frame
        in_beam = 0
        for i in range(size):
            in_beam += costs[i] - low <= beam
        frame_beam = beam
        if size <= min(MIN_ACTIVE, max_active):
            frame_beam = np.inf
        elif in_beam > max_active:
            frame_beam = cost_of_rank(costs, size, low, low + min(beam, high - low), max_active, bins) - low
        elif in_beam < min(MIN_ACTIVE, max_active):
            frame_beam = cost_of_rank(costs, size, low, high, min(MIN_ACTIVE, max_active), bins) - low
        offsets[frame, 0] = low
        offsets[frame, 2] = np.inf if frame == len(scores) else frame_beam
        offsets[frame, 1] = beam if frame_beam == beam else frame_beam + BEAM_DELTA
        for i in range(size):
            # A state beyond the cutoff may still be where an epsilon arc of negative cost came from.
            tokens[np.uint32(at)].state = active[i]
            tokens[np.uint32(at)].cost = costs[i] - low
            at += (costs[i] - low <= offsets[frame, 2]) | (active[i] < with_epsilons)
        frame_first[frame + 1] = at
    return len(scores) + 1


@kernel
def _backward(
    first: np.ndarray,
    arcs: np.ndarray,
    scores: np.ndarray,
    scale: float,
    beam: float,
    final: np.ndarray,
    slot: np.ndarray,
    tokens: np.ndarray,
    frame_first: np.ndarray,
    offsets: np.ndarray,
    buffers: Any,
    links: np.ndarray,
) -> int:
    """Fills ``links`` with (source, target, arc, frame) and returns their number; -1 if it is too small.

    ``first`` and ``arcs`` are the reversed graph, and ``final`` is how much worse than the best it
    is to end in each token of the last frame. Node 0 is the end; an arc into it is -1 - token.
    """
    last = len(frame_first) - 2
    # Two rows each, for this frame and the next: a token's extra cost (of the best path through it over
    # the best of all, as in Kaldi), its node of the lattice, and the list of tokens that survive.
    extras, nodes, survivors = buffers
    num_links = num_alive_next = 0
    num_nodes = 1
    for frame in range(last, -1, -1):
        begin = frame_first[frame]
        size = frame_first[frame + 1] - frame_first[frame]
        here = frame % 2
        there = 1 - frame % 2
        extra = extras[here]
        node = nodes[here]
        alive = survivors[here]
        num_alive = 0
        for i in range(size):
            slot[tokens[np.uint32(begin + i)].state] = i
        if frame == last:
            for i in range(size):
                if final[i] <= beam:
                    if num_links == len(links):
                        return -1
                    extra[i] = final[i]
                    node[i] = num_nodes
                    alive[num_alive] = i
                    links[num_links, 0], links[num_links, 1] = num_nodes, 0
                    links[num_links, 2] = -1 - i
                    num_links += 1
                    num_nodes += 1
                    num_alive += 1
        # Sweep 0 follows emitting arcs back from the next frame. The others follow epsilon arcs
        # within this frame, again and again until nothing improves; only the last one's links stay.
        sweep = 0
        improved = True
        settled = num_links
        while improved:
            side = here if sweep else there
            improved = sweep == 0
            num_links = settled
            k = 0
            while k < (num_alive if sweep else num_alive_next):
                j = survivors[side, k]
                k += 1
                token = tokens[(begin if sweep else begin + size) + j]
                base = extras[side, j] - token.cost - (0 if sweep else offsets[frame + 1, 0])
                low = first[token.state, 1] if sweep else first[token.state, 0]
                for a in range(low, first[token.state + 1, 0] if sweep else first[token.state, 1]):
                    i = int(slot[arcs[a].state])
                    if i >= size or tokens[begin + i].state != arcs[a].state:
                        continue
                    acoustic = 0.0 if sweep else -scale * scores[frame, arcs[a].column]
                    before = tokens[begin + i].cost
                    weight = arcs[a].weight
                    through = base + before + weight + acoustic
                    # The forward pass rounded to single precision; that must not add up along a path.
                    if through - extras[side, j] < 1e-4 + 1e-6 * (abs(base) + before + abs(acoustic)):
                        through = extras[side, j]
                    if through > beam:
                        continue
                    if num_links == len(links):
                        return -1
                    if extra[i] == np.inf:
                        node[i] = num_nodes
                        alive[num_alive] = i
                        num_nodes += 1
                        num_alive += 1
                    elif through < extra[i]:
                        improved = True
                    extra[i] = min(extra[i], through)
                    links[num_links, 0], links[num_links, 1] = node[i], nodes[side, j]
                    links[num_links, 2], links[num_links, 3] = a, frame
                    num_links += 1
            if sweep == 0:
                settled = num_links
            sweep += 1
        for k in range(num_alive_next):
            extras[there, survivors[there, k]] = np.inf
        num_alive_next = num_alive
    slot[0] = nodes[0, 0]  # the start is frame 0's first token
    return num_links if extras[0, 0] < np.inf else 0


def _grouped(owner: np.ndarray, is_epsilon: np.ndarray, num_states: int) -> tuple[np.ndarray, np.ndarray]:
    """An order of the arcs, and where in it each state's emitting arcs and epsilon arcs begin."""
    key = 2 * owner.astype(np.int64) + is_epsilon
    first = np.append(0, np.cumsum(np.bincount(key, minlength=2 * num_states + 1)))
    return np.argsort(key, kind="stable"), first.astype(np.uint32).reshape(-1, 2)


def has_epsilon_cycle(graph: Fst) -> bool:
    is_epsilon = graph.arcs["ilabel"] == 0
    src, dst = graph.src[is_epsilon], graph.arcs["dst"][is_epsilon]
    # Peel off the arcs that no epsilon leads to; only cycles, and what follows them, can remain.
    while len(src):
        entered = np.isin(src, dst)
        if entered.all():
            return True
        src, dst = src[entered], dst[entered]
    return False


class _Workspace(threading.local):
    """Each thread's working memory, kept between searches of any graphs."""

    def __init__(self) -> None:
        self.tokens = np.empty(1 << 16, _TOKEN)
        self.links = np.empty((1 << 12, 4), np.int32)
        self.bins = np.empty(BINS, np.int32)
        self._states = -1

    def reserve(self, states: int) -> None:
        if states > self._states:
            self.cost, self.costs = np.full((2, states), np.inf, np.float32)
            self.work = np.zeros((3, states + 1), np.uint32)
            self.slot = np.zeros(states, np.uint32)
            self._states = states


_workspace = _Workspace()


class Viterbi:
    """Searches a graph without epsilon cycles. Input label ``i`` is scored by ``scores[:, column[i]]``."""

    def __init__(self, graph: Fst, column: np.ndarray) -> None:
        size = graph.num_states
        is_epsilon = graph.arcs["ilabel"] == 0
        src = graph.src
        # States with epsilon arcs are numbered first, so that telling them apart reads no memory.
        plain = np.bincount(src[is_epsilon], minlength=size) == 0
        old = np.argsort(plain, kind="stable")
        new = np.empty(size, np.uint32)
        new[old] = np.arange(size)
        self._with_epsilons = size - int(plain.sum())
        self._start = int(new[graph.start])
        self._final = graph.final[old]
        src, dst = new[src], new[graph.arcs["dst"]]
        arcs = np.empty(len(src), _ARC)
        arcs["column"] = np.where(is_epsilon, 0, column[graph.arcs["ilabel"]])
        arcs["weight"] = graph.arcs["weight"]
        order, self._first = _grouped(src, is_epsilon, size)
        arcs["state"] = dst
        self._arcs = arcs.take(order)
        self._has_word = graph.arcs["olabel"].take(order) > 0
        order, self._first_in = _grouped(dst, is_epsilon, size)
        arcs["state"] = src
        self._arcs_in = arcs.take(order)
        self._labels_in = graph.arcs.take(order)
        self._last_penalised = 0.0, self._arcs, self._arcs_in

    def _penalised(self, word_penalty: float) -> tuple[np.ndarray, np.ndarray]:
        """The arcs and the reversed arcs, with a penalty on those that have a word."""
        penalty, arcs, arcs_in = self._last_penalised
        if penalty != word_penalty:
            arcs = self._arcs.copy()
            arcs["weight"][self._has_word] += word_penalty
            arcs_in = self._arcs_in.copy()
            arcs_in["weight"][self._labels_in["olabel"] > 0] += word_penalty
            self._last_penalised = word_penalty, arcs, arcs_in
        return arcs, arcs_in

    def _run_forward(
        self, arcs: np.ndarray, scores: np.ndarray, beams: Beams
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Returns ``frame_first`` and ``offsets`` as ``_forward`` fills them, or None if every path died."""
        frame_first = np.zeros(len(scores) + 2, np.int64)
        offsets = np.zeros((len(scores) + 2, 3), np.float32)
        graph = (self._first, arcs, self._with_epsilons, self._start)
        pruning = (float(beams.acwt), float(beams.beam), int(beams.max_active))
        done = 0
        workspace = _workspace
        workspace.reserve(len(self._final))
        while True:
            tables = (
                workspace.cost,
                workspace.work,
                workspace.costs,
                workspace.bins,
                workspace.tokens,
                frame_first,
                offsets,
            )
            done = _forward(*graph, scores, *pruning, *tables, done)
            if not 0 <= done <= len(scores):
                return (frame_first, offsets) if done > 0 else None
            if len(workspace.tokens) >= MAX_TOKENS:
                raise TooLongError
            used = workspace.tokens[: frame_first[done]]
            workspace.tokens = np.empty(4 * len(workspace.tokens), _TOKEN)
            workspace.tokens[: len(used)] = used

    def search(self, scores: np.ndarray, beams: Beams) -> tuple[Lattice, bool]:
        """A lattice with an arc for each graph arc taken, and whether it ends in final states.

        If none is reached, any state will do. ``scores`` has a row of log-likelihoods for each frame.
        """
        if not (len(scores) and scores.max() < 1e20):  # features that overflow give huge scores or NaN
            return empty_lattice(), False
        arcs, arcs_in = self._penalised(beams.word_penalty)
        forward = self._run_forward(arcs, scores, beams)
        if forward is None:
            return empty_lattice(), False
        frame_first, offsets = forward
        workspace = _workspace
        last = workspace.tokens[frame_first[-2] : frame_first[-1]]
        final = self._final[last["state"]].astype(np.float64)
        complete = bool(np.isfinite(final).any())
        if not complete:
            final[:] = 0
        total = final + last["cost"]
        inputs = (self._first_in, arcs_in, scores, float(beams.acwt), float(beams.lattice_beam))
        tables = (total - total.min(), workspace.slot, workspace.tokens, frame_first, offsets)
        shape = (2, int(np.diff(frame_first).max()))
        while True:
            work = np.full(shape, np.inf), np.empty(shape, np.int32), np.empty(shape, np.int32)
            count = _backward(*inputs, *tables, work, workspace.links)
            if count >= 0:
                break
            if len(workspace.links) >= MAX_TOKENS // 16:
                raise TooLongError
            workspace.links = np.empty((4 * len(workspace.links), 4), np.int32)
        if not count:
            return empty_lattice(), False
        src, dst, arc, frame = workspace.links[:count].T
        ending = np.flatnonzero(arc < 0)
        taken = self._labels_in[np.maximum(arc, 0)]
        taken[ending] = 0
        graph = arcs_in["weight"][np.maximum(arc, 0)].astype(np.float64)
        graph[ending] = final[-1 - arc[ending]]
        emits = taken["ilabel"] > 0
        acoustic = np.zeros(count)
        acoustic[emits] = -scores[frame[emits], self._arcs_in["column"][arc[emits]]]
        strings = (np.append(0, np.cumsum(emits)), taken["ilabel"][emits])
        start = int(workspace.slot[0])
        return make_lattice(src, dst, taken["olabel"], graph, acoustic, 0, strings, start), complete
