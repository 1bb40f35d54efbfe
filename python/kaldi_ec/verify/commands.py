"""Rejection by template matching: the DTW distance of an utterance from its speaker's recorded commands.

The other commands show how near a different word comes, so the limit can be set with no word from outside the
grammar, and holds for words that tuning never met.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_ec.jit import kernel
from kaldi_ec.verify.calibration import FALSE_ACCEPT
from kaldi_ec.verify.features import PatternFrontEnd

MAX_RECORDINGS = 10  # kept of each command of each speaker
_POOLED = 3  # frames are averaged in threes
_AUDIBLE = 8.0  # an utterance lasts from its first to its last frame within this much log power of its peak
_NEAREST = 2  # the distance to a command is the mean over this many of its recordings
_EDGE_QUANTILE = 0.9  # of the distances of true commands: the edge of how a speaker varies
_MARGIN = 0.5
_MAX_FALSE_REJECT = 0.2  # of true commands in tuning; commands that are very alike would ask for more

Command = tuple[str, ...]


def template(frames: np.ndarray) -> np.ndarray:
    """An utterance as a DTW template: raw ``frame_features``, trimmed of silence, at a lower frame rate."""
    audible = np.flatnonzero(frames[:, -1] >= frames[:, -1].max() - _AUDIBLE)
    kept = frames[audible[0] : audible[-1] + 1]
    kept = np.pad(kept, ((0, -len(kept) % _POOLED), (0, 0)), "edge")
    return kept.reshape(-1, _POOLED, kept.shape[1]).mean(axis=1)


def dtw_distance(local: np.ndarray) -> float:
    """The mean of the ``local`` distances along the cheapest warping path from corner to corner."""
    return _warp(np.ascontiguousarray(local, float), np.full(local.shape[1] + 1, np.inf))


@kernel
def _warp(local: np.ndarray, row: np.ndarray) -> float:
    rows, columns = local.shape
    row[0] = 0.0
    for i in range(rows):
        diagonal = row[0]
        row[0] = np.inf
        for j in range(columns):
            best = min(diagonal + local[i, j], row[j], row[j + 1]) + local[i, j]
            diagonal = row[j + 1]
            row[j + 1] = best
    return row[columns] / (rows + columns)


class Recordings:
    """One speaker's ``template`` of each recording of each command, and the moments to normalise them by."""

    def __init__(
        self,
        templates: Mapping[Command, Sequence[np.ndarray]],
        front_end: PatternFrontEnd,
        speaker_moments: np.ndarray,
    ) -> None:
        self.templates = templates
        self._front_end = front_end
        self._moments = speaker_moments
        self._normalised = {
            command: [self._normalise(each) for each in own] for command, own in templates.items()
        }

    def _normalise(self, rows: np.ndarray) -> np.ndarray:
        """Normalise frames, splice each with its two neighbours, and scale them to unit length."""
        rows = self._front_end.normalised(rows, self._moments)[:, :-1]
        rows = np.hstack([rows.take(np.arange(len(rows)) + step, 0, mode="clip") for step in (-1, 0, 1)])
        return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-6)

    def distance(self, query: np.ndarray, command: Command) -> float | None:
        """From a template to the command's nearest recordings, itself excepted. None if there are none."""
        frames = self._normalise(query)
        pairs = zip(self.templates.get(command, ()), self._normalised.get(command, ()))
        distances = sorted(dtw_distance(1 - frames @ other.T) for raw, other in pairs if raw is not query)
        return max(float(np.mean(distances[:_NEAREST])), 1e-3) if distances else None


@dataclass(frozen=True, eq=False)
class Gate:
    """The limit on an utterance's distance from the recordings of its command.

    It holds the distances seen in tuning, from which the limit follows for any false-accept rate.
    """

    own: np.ndarray  # of commands to their other recordings
    others: list[np.ndarray]  # for each prompt, of its utterances to the nearest command that they are not
    margin: float = _MARGIN

    @staticmethod
    def measure(utterances: Iterable[tuple[Recordings, Command, np.ndarray]]) -> "Gate":
        """From each tuning utterance's (speaker's recordings, transcript, template)."""
        own: list[float] = []
        others = defaultdict(list)
        for recordings, prompt, query in utterances:
            distances = {command: recordings.distance(query, command) for command in recordings.templates}
            to_own = distances.pop(prompt, None)
            if to_own is not None:
                own.append(to_own)
            others[prompt].append(min(filter(None, distances.values())))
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
        lowest, edge = np.quantile(self.own, [1 - _MAX_FALSE_REJECT, _EDGE_QUANTILE]).tolist()
        return max(min(limit, limit + self.margin * (edge - limit)), lowest), limit >= lowest

    @cached_property
    def default_limit(self) -> float:
        return self.limit(FALSE_ACCEPT)[0]

    def likeness(self, distance: float | None) -> float:
        """A distance as evidence: 0 at the default limit or if None, and about 1 for each 10% nearer."""
        return 0.0 if distance is None else float(np.clip(10 * np.log(self.default_limit / distance), -4, 4))
