"""Beam search of speech that is still arriving, through a graph that is composed on the way.

Unlike ``Viterbi`` it keeps its links, so the best path is known at any time, and a graph need not
be there in reverse. What can no longer be in the lattice is pruned as it goes.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from kaldi_ec.formats.lattice import Lattice, empty_lattice, make_lattice
from kaldi_ec.search import online_kernel as core
from kaldi_ec.search.composition import BOUND, BUCKETS, MEMO, MEMOS, STATE, Composition
from kaldi_ec.search.viterbi import BINS, MAX_TOKENS, Beams, TooLongError

_KEPT_STATES = 200_000  # of the composed graph, from one utterance to the next; more for a large lexicon
_KEPT_BOUNDS = 1 << 20
_PRUNE_AFTER_LINKS = 100_000  # that may pile up, beyond twice those that survived the last pruning


def _doubled(table: np.ndarray) -> np.ndarray:
    if len(table) > MAX_TOKENS // 4:
        raise TooLongError
    larger = np.empty(2 * len(table), table.dtype)
    larger[: len(table)] = table
    return larger


class _Workspace:
    """The states of the composed graph made so far, and the buffers of one search."""

    def __init__(self) -> None:
        self.states = np.empty(1 << 16, STATE)
        self.buckets = np.zeros(BUCKETS, np.int32)
        self.sizes = np.zeros(2, np.int64)
        self.bounds = np.empty(_KEPT_BOUNDS, BOUND)
        self.memos = np.full(MEMOS, np.array((-1, -1, 0, 0, 0), MEMO))
        self.frames = np.empty(1 << 10, core.FRAME)
        self.bins = np.empty(BINS, np.int32)
        self.tokens = np.empty(2 * _PRUNE_AFTER_LINKS, core.TOKEN)
        self.links = np.empty(2 * _PRUNE_AFTER_LINKS, core.LINK)
        self.stack = np.empty(2 * _PRUNE_AFTER_LINKS, np.int32)
        self.costs = np.empty(2 * _PRUNE_AFTER_LINKS, np.float32)

    def begin(self, graph: Composition) -> None:
        """Readies it for an utterance. The composed states are kept, unless they are too many."""
        if not 0 < self.sizes[0] <= max(_KEPT_STATES, len(graph.reach.first) // 2):
            hcl = graph.hcl
            histories = graph.grammar[0]
            final = hcl.final[hcl.start] + (histories["ending"][graph.start] if len(histories) else 0.0)
            self.states[0] = (0.0, final, -1, 1, 0, hcl.start, graph.start, 0)
            self.buckets[:] = 0
            self.sizes[:] = (1, 0)
        self.frames[0] = 0
        self._bounds_forgotten_at = -1

    def make_room(self, status: int, frame: int) -> None:
        """Doubles the arrays that ``fill_frame`` found too small. Bounds are made again, if that will do."""
        if status == core.NEEDS_LATTICE:
            self.tokens, self.links, self.stack, self.costs = map(
                _doubled, (self.tokens, self.links, self.stack, self.costs)
            )
        elif status == core.NEEDS_STATES:
            self.states = _doubled(self.states)
        elif self._bounds_forgotten_at == frame:
            self.bounds = _doubled(self.bounds)
        else:
            self.states["bounds"] = -1
            self.sizes[1] = 0
            self._bounds_forgotten_at = frame


class SearchSpace:
    """A graph with the idle workspaces of its searches. Threads may share it.

    Transition-id ``i`` is scored by ``scores[:, column[i]]``.
    """

    def __init__(self, graph: Composition, column: np.ndarray) -> None:
        self.graph = graph
        self.tables = graph.tables(column)
        self.idle: deque[_Workspace] = deque(maxlen=8)


class PartialPath(NamedTuple):
    """The best path so far."""

    words: list[int]
    tids: np.ndarray
    final_relative_cost: float  # the extra cost of ending here; infinite if no path can


class OnlineSearch:
    """The search of one utterance, from its first frame to ``finish`` or ``close``. Raises TooLongError."""

    def __init__(self, space: SearchSpace, beams: Beams) -> None:
        try:
            self._work = space.idle.pop()
        except IndexError:
            self._work = _Workspace()
        self._work.begin(space.graph)
        self._space = space
        self._num_frames = 0
        self._num_kept_links = 0
        self._has_no_path = False
        self._word_penalty = float(beams.word_penalty)
        active = int(min(beams.min_active, beams.max_active)), int(beams.max_active)
        pruning = float(beams.beam), float(beams.lattice_beam), *active
        self._beams = *pruning, float(beams.acwt), self._word_penalty
        self.advance(np.zeros((1, 1), np.float32))

    def advance(self, scores: np.ndarray) -> None:
        """Decodes further frames. ``scores`` has a row of log-likelihoods for each."""
        work = self._work
        row = 0
        while row < len(scores) and not self._has_no_path:
            if self._num_frames + 2 > len(work.frames):
                work.frames = _doubled(work.frames)
            expanded = work.states, work.buckets, work.sizes, work.bounds, work.memos
            buffers = work.frames, work.tokens, work.links, work.stack, work.costs, work.bins
            status = core.fill_frame(
                self._space.tables, expanded, buffers, self._num_frames, scores[row], self._beams
            )
            if status == core.FILLED:
                self._num_frames += 1
                row += 1
                if work.frames[self._num_frames]["link"] > 2 * self._num_kept_links + _PRUNE_AFTER_LINKS:
                    self._prune(0.0)
            elif status == core.NO_PATH:
                self._has_no_path = True
            else:
                work.make_room(status, self._num_frames)

    def _last_tokens(self) -> np.ndarray:
        begin, end = self._work.frames["token"][self._num_frames - 1 : self._num_frames + 1]
        return self._work.tokens[begin:end]

    def _final_costs(self) -> np.ndarray:
        return self._work.states["final"][self._last_tokens()["state"]]

    def _prune(self, extras: np.ndarray | float) -> None:
        work = self._work
        frames = work.frames[: self._num_frames + 1]
        extra = np.full(frames["token"][-1], np.inf, np.float32)
        extra[frames["token"][-2] :] = extras
        core.prune(frames, work.tokens, work.links, extra, np.empty(len(extra), np.uint32), self._beams[1])
        self._num_kept_links = int(frames["link"][-1])

    def best(self) -> PartialPath:
        work = self._work
        token = int(work.frames["best"][self._num_frames - 1])
        path = np.empty(2 * self._num_frames, np.int64)
        while (count := core.trace(work.tokens, work.links, token, path)) == len(path):
            path = _doubled(path)
        arcs = work.links.take(path[:count][::-1])
        costs = self._last_tokens()["cost"]
        relative_cost = float((costs + self._final_costs()).min() - costs.min())
        return PartialPath(
            arcs["word"][arcs["word"] > 0].tolist(), arcs["tid"][arcs["tid"] > 0], relative_cost
        )

    def finish(self) -> tuple[Lattice, bool]:
        """Ends the search, and returns the raw lattice and whether it ends in final states.

        Raises ValueError if the graph has a cycle of epsilons.
        """
        work = self._work
        complete = bool(np.isfinite(self._final_costs()).any())
        if self._has_no_path or self._num_frames < 2:
            self.close()
            return empty_lattice(), False
        total = self._last_tokens()["cost"] + (self._final_costs() if complete else 0)
        self._prune(total - total.min())
        final = self._final_costs() if complete else np.zeros(len(self._last_tokens()))
        begin, end = work.frames["token"][self._num_frames - 1 : self._num_frames + 1]
        ending = np.flatnonzero(final < np.inf)
        links = work.links[: self._num_kept_links]
        zeros = np.zeros(len(ending), np.int32)
        tids = np.append(links["tid"], zeros)
        lattice = make_lattice(
            np.append(links["src"], begin + ending),
            np.append(links["dst"], zeros + end),
            np.append(links["word"], zeros),
            np.append(links["weight"] + self._word_penalty * (links["word"] > 0), final[ending]),
            np.append(-links["score"], zeros),
            int(end),
            (np.append(0, np.cumsum(tids > 0)), tids[tids > 0]),
        )
        self.close()
        return lattice, complete

    def close(self) -> None:
        """Hands its memory, and the states that it has made, to the next search."""
        self._space.idle.append(self._work)
        del self._work
