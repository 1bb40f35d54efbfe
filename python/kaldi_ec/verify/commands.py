"""Evidence that needs no impostor: how far an utterance is from its speaker's own recordings of a command.

The other commands show how near a different word comes, so the limit can be set with no word from
outside the grammar, and holds for words that tuning never met.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_ec.jit import allocating_kernel
from kaldi_ec.verify.calibration import FALSE_ACCEPT
from kaldi_ec.verify.features import PatternFrontEnd

MAX_RECORDINGS = 10  # kept of each command of each speaker
_POOLED = 3  # frames are averaged in threes
_AUDIBLE = 8.0  # an utterance lasts from its first to its last frame within this much log power of its peak
_NEAREST = 2
_USUAL = 0.9  # this share of true commands marks the edge of how a speaker varies
_MARGIN = 0.5
_MOST_REJECTED = 0.2  # of true commands in tuning; commands that are very alike would ask for more

Command = tuple[str, ...]


def outline(frames: np.ndarray) -> np.ndarray:
    """An utterance's raw ``frame_features`` without the silence around them, at a lower frame rate."""
    audible = np.flatnonzero(frames[:, -1] >= frames[:, -1].max() - _AUDIBLE)
    kept = frames[audible[0] : audible[-1] + 1]
    kept = np.pad(kept, ((0, -len(kept) % _POOLED), (0, 0)), "edge")
    return kept.reshape(-1, _POOLED, kept.shape[1]).mean(axis=1)


@allocating_kernel
def _warped(apart: np.ndarray) -> float:
    """The mean of ``apart`` along the cheapest path from corner to corner (dynamic time warping)."""
    rows, columns = apart.shape
    line = np.full(columns + 1, np.inf)
    line[0] = 0.0
    for i in range(rows):
        corner, line[0] = line[0], np.inf
        for j in range(columns):
            best = min(corner + apart[i, j], line[j], line[j + 1]) + apart[i, j]
            corner, line[j + 1] = line[j + 1], best
    return line[columns] / (rows + columns)


class Recordings:
    """One speaker's outlines of each command. ``seen`` holds the moments to normalise them by."""

    def __init__(
        self, outlines: Mapping[Command, Sequence[np.ndarray]], front_end: PatternFrontEnd, seen: np.ndarray
    ) -> None:
        self.outlines, self._front_end, self._seen = outlines, front_end, seen
        self._units = {command: [self._unit(each) for each in own] for command, own in outlines.items()}

    def _unit(self, rows: np.ndarray) -> np.ndarray:
        """Each row with its neighbours, at unit length."""
        rows = self._front_end.normalised(rows, self._seen)[:, :-1]
        rows = np.hstack([rows.take(np.arange(len(rows)) + step, 0, mode="clip") for step in (-1, 0, 1)])
        return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-6)

    def distance(self, heard: np.ndarray, command: Command) -> float | None:
        """To the nearest recordings of the command but ``heard`` itself. None if there are none."""
        ours, pairs = self._unit(heard), zip(self.outlines.get(command, ()), self._units.get(command, ()))
        found = sorted(_warped(1 - ours @ unit.T) for raw, unit in pairs if raw is not heard)
        return max(float(np.mean(found[:_NEAREST])), 1e-3) if found else None


@dataclass(frozen=True, eq=False)
class Gate:
    """The distances seen in tuning, from which a limit follows for any false-accept rate."""

    own: np.ndarray  # of commands to their other recordings
    others: list[np.ndarray]  # for each prompt, of its utterances to the nearest command that they are not
    margin: float = _MARGIN

    @staticmethod
    def measure(utterances: Iterable[tuple[Recordings, Command, np.ndarray]]) -> "Gate":
        """From the outlines of what speakers said, each with its speaker's recordings."""
        own: list[float] = []
        others = defaultdict(list)
        for recordings, said, heard in utterances:
            apart = {command: recordings.distance(heard, command) for command in recordings.outlines}
            own += filter(None, [apart.pop(said, None)])
            others[said].append(min(filter(None, apart.values())))
        return Gate(np.sort(own), [np.sort(each) for each in others.values()])

    def limit(self, false_accept: float) -> tuple[float, bool]:
        """The greatest distance to accept, and whether that keeps to the rate.

        It is set by the prompts that come nearest to a command. Unknown words may come nearer still,
        so it then moves ``margin`` of the way to the edge of the true commands.
        """
        nearest = [np.quantile(each, false_accept) for each in self.others]
        limit = float(np.quantile(nearest, 0.1, method="lower"))
        if not len(self.own):
            return limit, False
        least, edge = np.quantile(self.own, [1 - _MOST_REJECTED, _USUAL]).tolist()
        return max(min(limit, limit + self.margin * (edge - limit)), least), limit >= least

    @cached_property
    def usual_limit(self) -> float:
        return self.limit(FALSE_ACCEPT)[0]

    def likeness(self, distance: float | None) -> float:
        """As evidence: 0 at the usual limit or with no recordings, and about 1 for each tenth nearer."""
        return 0.0 if distance is None else float(np.clip(10 * np.log(self.usual_limit / distance), -4, 4))
