"""Held-out decodes of a cohort's speech, on which each stage is tried on top of those that were kept."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np

from kaldi_ec.data.utterance import Utterance
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.heldout.folds import Split
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.jobs.executor import Executor
from kaldi_ec.profile.base import Base, Fitted, ModelDelta
from kaldi_ec.profile.profile import Step
from kaldi_ec.scoring.wer import count_errors
from kaldi_ec.search.paths import best_path

T = TypeVar("T")
Sentence = tuple[int, ...]
LM_WEIGHTS = range(6, 35, 2)


def sentence(lattice: Lattice, lm_weight: float) -> Sentence:
    return tuple(lattice.words(best_path(lattice, lattice.costs(lm_weight))))


def sentences(lattice: Lattice) -> list[Sentence]:
    """At each of ``LM_WEIGHTS``."""
    return [sentence(lattice, weight) for weight in LM_WEIGHTS]


def word_errors(said: Utterance, found: Iterable[Sentence]) -> list[int]:
    counts: dict[Sentence, int] = {}
    return [
        counts.get(each) or counts.setdefault(each, count_errors(said.words, each).total) for each in found
    ]


def falls_within(utt: str, share: float) -> bool:
    """True of that share of all utterances."""
    return zlib.crc32(utt.encode()) % 1000 < 1000 * share


class TrialRow(NamedTuple):
    """An utterance, and what it is decoded with: nothing that has learned from it."""

    said: Utterance
    fold: int
    difference: ModelDelta
    feature_weights: np.ndarray | None = None


def by_model(base: Base, rows: Sequence[TrialRow]) -> Iterator[tuple[Fitted, list[Utterance]]]:
    """Runs of rows that have the same model and feature weights."""
    for _, run in groupby(rows, lambda row: (id(row.difference), id(row.feature_weights))):
        first, *others = run
        yield base.fitted(first.difference, first.feature_weights), [row.said for row in (first, *others)]


def decode_rows(base: Base, graph: Fst | None, rows: Sequence[TrialRow]) -> list[Lattice]:
    found = []
    for fitted, utterances in by_model(base, rows):
        ear = base.ear(fitted, graph)
        found += [ear(base.take(said)) for said in utterances]
    return found


class HeldOutDecodes:
    """Lists have an entry for each row of ``split``. They hold the recogniser as it stands so far."""

    def __init__(
        self, crew: Executor, split: Split, rows: list[TrialRow], lattices: list[Lattice], lm_weight: float
    ) -> None:
        self.crew, self.base, self.split, self.guard = crew, crew.base, split, Guard(split)
        self.rows, self.lattices, self.lm_weight = rows, lattices, lm_weight
        self.found = [sentence(lattice, lm_weight) for lattice in lattices]
        self.steps: list[Step] = []
        self.by_speaker: dict[str, list[int]] = {}
        for index, row in enumerate(rows):
            self.by_speaker.setdefault(row.said.speaker, []).append(index)

    def errors(self, found: Sequence[Sentence]) -> np.ndarray:
        return np.array([count_errors(row.said.words, each).total for row, each in zip(self.rows, found)])

    def of_items(self, values: Sequence[T]) -> list[T]:
        """For each utterance, the value of its row in the first round."""
        first = np.flatnonzero(self.split.round_of == 0)
        return [values[row] for row in first[np.argsort(self.split.rows[first])]]

    def like_use(self, values: Sequence[T]) -> dict[str, T]:
        """For each utterance, the value of one of its rows. Rounds are mixed by their weights."""
        found: dict[str, T] = {}
        for row, value in zip(self.rows, values):
            if row.said.utt not in found or falls_within(row.said.utt, self.split.rounds[-1].weight):
                found[row.said.utt] = value
        return found

    def split_up(self, values: Sequence[T]) -> list[list[T]]:
        """By speaker."""
        return [[values[row] for row in own] for own in self.by_speaker.values()]

    def joined(self, parts: Iterable[Sequence[T]], groups: Iterable[Sequence[int]] | None = None) -> list[T]:
        """The reverse of ``split_up``, or of another division into ``groups`` of rows."""
        placed = {
            row: each
            for part, own in zip(parts, groups or self.by_speaker.values())
            for row, each in zip(own, part)
        }
        return [placed[row] for row in range(len(self.rows))]

    def decoded(self, title: str, rows: Sequence[TrialRow], graph: Fst | None = None) -> list[Lattice]:
        return self.joined(self.crew.run(title, decode_rows, graph, self.split_up(rows)))

    def offer(
        self,
        name: str,
        lattices: list[Lattice],
        is_vouched: bool = False,
        note: str = "",
        lm_weight: float | None = None,
    ) -> bool:
        """Take a stage's lattices if the guard agrees. They are read at ``lm_weight``, if that differs."""
        found = [sentence(lattice, lm_weight or self.lm_weight) for lattice in lattices]
        if is_kept := self.guard.keeps(self.errors(self.found), errors := self.errors(found), is_vouched):
            self.lattices, self.found, self.lm_weight = lattices, found, lm_weight or self.lm_weight
        self.record(Step(name, self.guard.wer(errors), is_kept, note))
        return is_kept

    def record(self, step: Step) -> None:
        """A stage has one line: that of the last try that was kept, or else of the last try."""
        if not self.steps or self.steps[-1].name != step.name:
            self.steps.append(step)
        elif step.is_kept or not self.steps[-1].is_kept:
            self.steps[-1] = step
