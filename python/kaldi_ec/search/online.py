"""Beam search of speech that is still arriving, through a graph that is composed on the way.

Unlike ``Viterbi`` it keeps its links, so the best path is known at any time, and a graph need not
be there in reverse. What can no longer be in the lattice is swept out as it goes.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from kaldi_ec.formats.lattice import Lattice, empty_lattice, make_lattice
from kaldi_ec.search import online_kernel as core
from kaldi_ec.search.composition import BUCKETS, STATE, STEP, Composition
from kaldi_ec.search.viterbi import BINS, MAX_TOKENS, Beams, TooLongError

_KEPT_STATES = 200_000  # of the composed graph, from one utterance to the next; more for a large lexicon
_UNSWEPT = 100_000  # links


def _doubled(table: np.ndarray) -> np.ndarray:
    if len(table) > MAX_TOKENS // 4:
        raise TooLongError
    larger = np.empty(2 * len(table), table.dtype)
    larger[: len(table)] = table
    return larger


class _Workspace:
    """The states that have been made, and room for one search."""

    def __init__(self) -> None:
        self.states, self.steps = np.empty(1 << 16, STATE), np.empty(1 << 17, STEP)
        self.buckets, self.sizes = np.zeros(BUCKETS, np.int32), np.zeros(2, np.int64)
        self.frames, self.bins = np.empty(1 << 10, core.FRAME), np.empty(BINS, np.int32)
        self.tokens, self.links = np.empty(2 * _UNSWEPT, core.TOKEN), np.empty(2 * _UNSWEPT, core.LINK)
        self.stack, self.costs = np.empty(2 * _UNSWEPT, np.int32), np.empty(2 * _UNSWEPT, np.float32)

    def begin(self, graph: Composition) -> None:
        if not 0 < self.sizes[0] <= max(_KEPT_STATES, len(graph.reach.first) // 2):
            left, histories = graph.left, graph.grammar[0]
            final = left.final[left.start] + (histories["ending"][graph.start] if len(histories) else 0.0)
            self.states[0] = (0.0, final, -1, 0, 0, 0, left.start, graph.start, 0)
            self.buckets[:], self.sizes[:] = 0, (1, 0)
        self.frames[0] = 0

    def grow(self, status: int) -> None:
        if status == core.NEEDS_LATTICE:
            self.tokens, self.links, self.stack, self.costs = map(
                _doubled, (self.tokens, self.links, self.stack, self.costs)
            )
        elif self.sizes[0] == len(self.states):
            self.states = _doubled(self.states)
        else:
            self.steps = _doubled(self.steps)


class SearchSpace:
    """A graph, and where each transition-id stands in a row of scores. Threads may share it."""

    def __init__(self, graph: Composition, column: np.ndarray) -> None:
        self.graph, self.tables = graph, graph.tables(column)
        self.idle: deque[_Workspace] = deque(maxlen=8)


class PartialPath(NamedTuple):
    words: list[int]
    tids: np.ndarray
    ending: float  # how much more the best path costs that could end here; infinite if there is none


class OnlineSearch:
    """One utterance, from its first frame to ``finish`` or ``close``. Raises TooLongError."""

    def __init__(self, space: SearchSpace, beams: Beams) -> None:
        try:
            self._work = space.idle.pop()
        except IndexError:
            self._work = _Workspace()
        self._work.begin(space.graph)
        self._space, self._filled, self._swept, self._is_lost = space, 0, 0, False
        self._beams = float(beams.beam), float(beams.lattice_beam), int(beams.max_active), float(beams.acwt)
        self.advance(np.zeros((1, 1), np.float32))

    def advance(self, scores: np.ndarray) -> None:
        """``scores`` has a row of log-likelihoods for each further frame."""
        work, row = self._work, 0
        while row < len(scores) and not self._is_lost:
            if self._filled + 2 > len(work.frames):
                work.frames = _doubled(work.frames)
            made = work.states, work.steps, work.buckets, work.sizes
            room = work.frames, work.tokens, work.links, work.stack, work.costs, work.bins
            status = core.fill_frame(self._space.tables, made, room, self._filled, scores[row], self._beams)
            if status == core.FILLED:
                self._filled, row = self._filled + 1, row + 1
                if work.frames[self._filled]["link"] > 2 * self._swept + _UNSWEPT:
                    self._sweep(0.0)
            elif status == core.NO_PATH:
                self._is_lost = True
            else:
                work.grow(status)

    def _last(self) -> np.ndarray:
        begin, end = self._work.frames["token"][self._filled - 1 : self._filled + 1]
        return self._work.tokens[begin:end]

    def _finals(self) -> np.ndarray:
        return self._work.states["final"][self._last()["state"]]

    def _sweep(self, extras: np.ndarray | float) -> None:
        work = self._work
        frames = work.frames[: self._filled + 1]
        extra = np.full(frames["token"][-1], np.inf, np.float32)
        extra[frames["token"][-2] :] = extras
        core.sweep(frames, work.tokens, work.links, extra, np.empty(len(extra), np.uint32), self._beams[1])
        self._swept = int(frames["link"][-1])

    def best(self) -> PartialPath:
        work, size = self._work, 2 * self._filled
        token = int(work.frames["best"][self._filled - 1])
        while (count := core.trace(work.tokens, work.links, token, path := np.empty(size, np.int64))) == size:
            size = len(_doubled(path))
        steps, costs = work.steps.take(path[:count][::-1]), self._last()["cost"]
        ending = float((costs + self._finals()).min() - costs.min())
        return PartialPath(steps["word"][steps["word"] > 0].tolist(), steps["tid"][steps["tid"] > 0], ending)

    def finish(self) -> tuple[Lattice, bool]:
        """As ``Viterbi.search`` gives them. Raises ValueError if the graph has a cycle of epsilons."""
        work, complete = self._work, bool(np.isfinite(self._finals()).any())
        if self._is_lost or self._filled < 2:
            self.close()
            return empty_lattice(), False
        total = self._last()["cost"] + (self._finals() if complete else 0)
        self._sweep(total - total.min())
        final = self._finals() if complete else np.zeros(len(self._last()))
        (begin, end), ending = (
            work.frames["token"][self._filled - 1 : self._filled + 1],
            np.flatnonzero(final < np.inf),
        )
        links, none = work.links[: self._swept], np.zeros(len(ending), np.int32)
        steps = work.steps.take(links["step"])
        tids = np.append(steps["tid"], none)
        lattice = make_lattice(
            np.append(links["src"], begin + ending),
            np.append(links["dst"], none + end),
            np.append(steps["word"], none),
            np.append(steps["weight"], final[ending]),
            np.append(-links["score"], none),
            int(end),
            (np.append(0, np.cumsum(tids > 0)), tids[tids > 0]),
        )
        self.close()
        return lattice, complete

    def close(self) -> None:
        """Hands its memory, and the states that it has made, to the next search."""
        self._space.idle.append(self._work)
        del self._work
