"""Held-out decodes of a cohort's speech, on which each step is tried on top of those that were kept."""

import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np

from kaldi_ec.am.speaker_model import SpeakerModel
from kaldi_ec.confusion.counts import Counts
from kaldi_ec.data.utterance import Utterance
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.heldout.folds import Split
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.profile.base import Base, ModelDelta
from kaldi_ec.profile.first_pass import OperatingPoint
from kaldi_ec.profile.graphs import Variation
from kaldi_ec.profile.results import KEPT_FOR_POOL, StepResult
from kaldi_ec.scoring.wer import count_errors
from kaldi_ec.search.paths import best_path
from kaldi_ec.search.phone_lattice import PhoneLattice

T = TypeVar("T")
Sentence = tuple[int, ...]
FOLDS = 5
LM_WEIGHTS = range(6, 35, 2)


def best_words(lattice: Lattice, lm_weight: float, word_penalty: float = 0.0) -> Sentence:
    return tuple(lattice.words(best_path(lattice, lattice.costs(lm_weight, word_penalty))))


def errors_by_weight(utterance: Utterance, lattice: Lattice, lm_weights: Iterable[float]) -> list[int]:
    """The word errors of a lattice's best path, at each of some LM weights."""
    found = [best_words(lattice, weight) for weight in lm_weights]
    errors = {words: count_errors(utterance.words, words).total for words in set(found)}
    return [errors[words] for words in found]


def judged_weights(base: Base) -> list[int]:
    """The LM weights that an acoustic model is judged at."""
    return [weight for weight in LM_WEIGHTS if weight in base.config.judged_lm_weights]


def falls_within(utt: str, share: float) -> bool:
    """True of that share of all utterances."""
    return zlib.crc32(utt.encode()) % 1000 < 1000 * share


class Row(NamedTuple):
    """An utterance in one fold, and the acoustic model that decodes it: one that has not learned from it."""

    utterance: Utterance
    fold: int
    delta: ModelDelta
    feature_weights: np.ndarray | None = None
    point: OperatingPoint | None = None


def by_model(base: Base, rows: Sequence[Row]) -> Iterator[tuple[SpeakerModel, list[Row]]]:
    """Each run of rows that have the same model, with that model."""
    for _, group in groupby(rows, lambda row: (id(row.delta), id(row.feature_weights))):
        run = list(group)
        yield base.speaker_model(base.applied(run[0].delta), run[0].feature_weights), run


def decode_rows(base: Base, variation: Variation | None, rows: Sequence[Row]) -> list[Lattice]:
    """Work for an executor: the rows' word lattices, by the same first pass as in use."""
    first_pass = base.first_pass(variation, is_adapted=True)
    found = []
    for model, run in by_model(base, rows):
        score = model.scorer(first_pass.pdfs)
        found += [
            first_pass.at(row.point).decode(row.utterance.utt, score(row.utterance.features)) for row in run
        ]
    return found


@dataclass(frozen=True)
class HeldOutConfusions:
    """The phones that were recognised in held-out speech, and the confusions counted in them."""

    phones: Sequence[PhoneLattice | None]  # for each row
    counts: Sequence[Counts]  # for each utterance of the split
    speakers: Sequence[str]  # of those utterances
    pool: Counts
    leans_on: Mapping[str, Sequence[str]]

    def of(self, utterances: Iterable[int], speaker: str | None = None) -> Counts:
        """The counts of some of the split's utterances, or of one speaker's among them."""
        chosen = (at for at in utterances if speaker in (None, self.speakers[at]))
        return Counts.total(self.counts[at] for at in chosen).merged()

    @cached_property
    def by_speaker(self) -> dict[str, Counts]:
        return {name: self.of(range(len(self.counts)), name) for name in dict.fromkeys(self.speakers)}

    def prior(self, speaker: str) -> Counts:
        """The pool's counts, or those of the others whom the speaker leans on."""
        others = (self.by_speaker.get(name, Counts()) for name in self.leans_on.get(speaker, ()))
        return Counts.total([self.pool, *others]).merged()


@dataclass(frozen=True)
class HeldOutDecodes:
    """The recogniser as it stands so far, on speech that it has not learned from. A step makes a new one.

    Sequences have an entry for each row of ``split``.
    """

    split: Split
    rows: Sequence[Row] = ()
    lattices: Sequence[Lattice] = ()
    lm_weight: float = 0.0  # at which the lattices are read
    words: Sequence[Sentence] = ()  # that were recognised
    baseline: Sequence[Sentence] = ()  # that the unchanged recogniser found
    leans_on: Mapping[str, Sequence[str]] = field(default_factory=dict)  # other speakers of the cohort
    confusions: HeldOutConfusions | None = None
    results: Sequence[StepResult] = ()
    is_large_pool: bool = False  # any gain then passes: chance is small, and later speakers check it again

    @cached_property
    def guard(self) -> Guard:
        return Guard(self.split)

    @cached_property
    def by_speaker(self) -> dict[str, list[int]]:
        """The indexes of each speaker's rows."""
        found: dict[str, list[int]] = {}
        for index, row in enumerate(self.rows):
            found.setdefault(row.utterance.speaker, []).append(index)
        return found

    def errors(self, words: Sequence[Sentence]) -> np.ndarray:
        return np.array([count_errors(row.utterance.words, own).total for row, own in zip(self.rows, words)])

    def wer(self, words: Sequence[Sentence]) -> float:
        return self.guard.wer(self.errors(words))

    def of_utterances(self, values: Sequence[T]) -> list[T]:
        """For each utterance of the split, the value of its row in the first round."""
        first = np.flatnonzero(self.split.round_of == 0)
        return [values[row] for row in first[np.argsort(self.split.rows[first])]]

    def like_use(self, values: Sequence[T]) -> dict[str, T]:
        """For each utterance, the value of one of its rows. Rounds are mixed by their weights."""
        found: dict[str, T] = {}
        for row, value in zip(self.rows, values):
            utt = row.utterance.utt
            if utt not in found or falls_within(utt, self.split.rounds[-1].weight):
                found[utt] = value
        return found

    def per_speaker(self, values: Sequence[T]) -> list[list[T]]:
        return [[values[row] for row in own] for own in self.by_speaker.values()]

    def joined(self, parts: Iterable[Sequence[T]], groups: Iterable[Sequence[int]] | None = None) -> list[T]:
        """The reverse of ``per_speaker``, or of another division into ``groups`` of rows."""
        placed: dict[int, T] = {}
        for part, own in zip(parts, groups or self.by_speaker.values()):
            placed.update(zip(own, part))
        return [placed[row] for row in range(len(self.rows))]

    def tried(
        self,
        name: str,
        lattices: Sequence[Lattice],
        note: str,
        is_proven: bool = False,
        lm_weight: float | None = None,
    ) -> tuple[bool, "HeldOutDecodes"]:
        """Whether the guard keeps a step's lattices, and the decodes after that verdict.

        What a pool has proved ``is_proven``, and stands until refuted. ``lm_weight`` is that of the new
        lattices, if it differs.
        """
        lm_weight = lm_weight or self.lm_weight
        words = [best_words(lattice, lm_weight) for lattice in lattices]
        change = self.wer(words) - self.wer(self.words)
        is_trusted = is_proven or (self.is_large_pool and change < 0)
        is_kept = self.guard.keeps(self.errors(self.words), self.errors(words), is_trusted)
        if is_kept and change > 0:
            note += f"; {KEPT_FOR_POOL}"
        after = replace(self, lattices=lattices, words=words, lm_weight=lm_weight) if is_kept else self
        return is_kept, after.noting(StepResult(name, self.wer(words), is_kept, note))

    def noting(self, result: StepResult) -> "HeldOutDecodes":
        """A step has one result: that of its last try that was kept, or else of its last try."""
        if not self.results or self.results[-1].name != result.name:
            return replace(self, results=[*self.results, result])
        if result.is_kept or not self.results[-1].is_kept:
            return replace(self, results=[*self.results[:-1], result])
        return self
