"""Cross-validation folds in which as many words are new as will be in use.

Holding out utterances shows how a learner does on words that it was trained on. Holding out whole
prompts, or every utterance with some word, shows how it does on the rest. A split has one round of
folds, or two that are weighed together. A *learner* is whatever is fitted to a fold's training part.
"""

import itertools
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, IntEnum
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.heldout.coverage import Coverage, Transcribed, grammar_shares

# A round stands for use by itself if their shares of new words are within this ratio and this difference.
_MAX_RATIO = 1.5
_MAX_DIFFERENCE = 0.15


class Level(IntEnum):
    """What is held out with an utterance: nothing else, its whole prompt, or one of its words."""

    UTTERANCE = 0
    PROMPT = 1
    WORD = 2


class Learners(Enum):
    """Who learns from the utterances, and on whom the result is used."""

    SHARED = "one learner for all the speakers, used on them"
    EACH_SPEAKER = "a learner for each speaker, who takes that speaker's part of every fold"
    NEW_SPEAKERS = "one learner, used on other speakers"


class Fold(NamedTuple):
    held: np.ndarray  # the utterances to test on, by their index
    rest: np.ndarray  # those to learn from, which need not be all the others


class Round(NamedTuple):
    """Folds that hold out each utterance once."""

    level: Level
    folds: list[Fold]
    topics: list[Hashable]  # for each utterance, the prompt or word that is held out with it, or None
    new_words: float  # the share of held-out words that their learner was not trained on
    weight: float = 1.0


@dataclass(frozen=True)
class Split:
    """The folds of some utterances, ``items``.

    A *row* is an utterance as held out in one fold, so with two rounds each has two rows. Rows run
    through ``folds`` in order.
    """

    items: Sequence[Transcribed]
    rounds: Sequence[Round]
    coverage: Coverage
    learners: Learners

    @cached_property
    def folds(self) -> list[Fold]:
        return [fold for each in self.rounds for fold in each.folds]

    @cached_property
    def rows(self) -> np.ndarray:
        """The utterance of each row."""
        return np.concatenate([np.zeros(0, int), *(fold.held for fold in self.folds)])

    @cached_property
    def words(self) -> np.ndarray:
        """The length of each row's transcript."""
        return np.array([len(self.items[at].words) for at in self.rows], int)

    @cached_property
    def round_of(self) -> np.ndarray:
        """For each row, the index of its round."""
        sizes = [sum(len(fold.held) for fold in each.folds) for each in self.rounds]
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def weights(self) -> np.ndarray:
        """The weight of each row. Those of one utterance sum to 1."""
        return np.array([each.weight for each in self.rounds])[self.round_of]

    @cached_property
    def row_folds(self) -> list[Fold]:
        """The same folds over rows, for what is fitted to the held-out results of another learner."""
        ends = np.cumsum([len(fold.held) for fold in self.folds])
        return [
            Fold(np.arange(end - len(fold.held), end), np.flatnonzero(np.isin(self.rows, fold.rest)))
            for fold, end in zip(self.folds, ends)
        ]

    @property
    def is_stricter_than_use(self) -> bool:
        """Every word was spoken, but many so seldom that holding out an utterance takes them away."""
        return self.coverage.is_complete and self.rounds[0].new_words > 0.5

    def by_learner(self, fold: Fold) -> Iterator[tuple[str | None, Fold]]:
        """The fold's parts in the order of its rows, each with its speaker if speakers learn apart."""
        if self.learners is not Learners.EACH_SPEAKER:
            yield None, fold
            return
        speaker = np.array([each.speaker for each in self.items])
        for name, held in itertools.groupby(fold.held, speaker.__getitem__):
            yield str(name), Fold(np.array(list(held)), fold.rest[speaker[fold.rest] == name])

    def testing_on(self, wanted: Sequence[bool]) -> "Split":
        """A copy that tests only on the ``wanted`` utterances. The others are still learned from."""
        mask = np.array(wanted, bool)

        def thinned(folds: list[Fold]) -> list[Fold]:
            return [Fold(held[mask[held]], rest) for held, rest in folds if mask[held].any()]

        return replace(self, rounds=[each._replace(folds=thinned(each.folds)) for each in self.rounds])


def _shuffled(key: object) -> int:
    """A sort key that looks random, and is the same in every run."""
    return zlib.crc32(repr(key).encode())


def _assign_folds(items: Sequence[Transcribed], topics: Sequence[Hashable], count: int) -> np.ndarray:
    """A fold for each utterance, the same for those of one topic.

    Each speaker's repetitions of a prompt are spread first, then each speaker, and then each prompt.
    Utterances of a later ``batch`` move none of the earlier ones.
    """
    batches = [getattr(each, "batch", 0) for each in items]
    groups: dict[tuple[int, Hashable], list[int]] = {}
    for index in sorted(
        range(len(items)), key=lambda at: (batches[at], _shuffled(items[at].words), items[at].utt)
    ):
        topic = items[index].utt if topics[index] is None else topics[index]
        groups.setdefault((batches[index], topic), []).append(index)
    loads: defaultdict[Hashable, np.ndarray] = defaultdict(lambda: np.zeros(count, int))
    fold_of = np.zeros(len(items), int)
    of_topic: dict[Hashable, int] = {}
    for (_, topic), group in groups.items():
        keys = [
            (None, items[at].words, items[at].speaker, (items[at].speaker, items[at].words)) for at in group
        ]
        load = np.sum([[loads[key] for key in members] for members in keys], axis=0)
        fold_of[group] = fold = of_topic.setdefault(topic, int(np.lexsort(load)[0]))
        for key in itertools.chain(*keys):
            loads[key][fold] += 1
    return fold_of


class Splitter:
    """Makes splits that suit the grammar of ``lang``. The other arguments are as for ``grammar_shares``."""

    def __init__(self, lang: Lang, among: Collection[int] | None = None, evenly: bool = False) -> None:
        self._lang = lang
        self._shares = grammar_shares(lang, among, evenly)
        self._records: dict[bytes, dict[str, Any]] = {}

    def split(self, items: Sequence[Transcribed], count: int, learners: Learners = Learners.SHARED) -> Split:
        """Makes rounds of up to ``count`` folds.

        For new speakers, a round crosses up to ``count`` groups of speakers with as many groups of
        prompts.
        """
        if len({each.speaker for each in items}) < 2:
            learners = Learners.SHARED
        trained_on = _by_learner(items, range(len(items)), learners).values()
        coverage = self.coverage(
            [[word for each in members for word in each.words] for members in trained_on]
        )
        rounds = _rounds(partial(self._round, items, count, learners), coverage, learners)
        return Split(items, rounds, coverage, learners)

    def coverage(self, trained_on: Collection[Iterable[int]]) -> Coverage:
        """The coverage of some learners, given the words that each was trained on."""
        return Coverage.of(trained_on, self._shares)

    def report(self, coverage: Coverage) -> dict[str, Any]:
        """Log what is not covered, once, and return it for a stage's record."""
        key = coverage.unspoken.tobytes()
        if key not in self._records:
            self._records[key] = coverage.report(self._lang, self._shares)
        return dict(self._records[key])

    def is_outside(self, item: Transcribed) -> bool:
        """Whether it has a word that the grammar lacks, or no word."""
        return not item.words or not all(map(self._is_known, item.words))

    def _is_known(self, word: int) -> bool:
        return word > 0 and self._shares[word] > 0

    def _topics(self, items: Sequence[Transcribed], level: Level) -> list[Hashable]:
        """For each utterance, the prompt or word that is held out with it, or None.

        A prompt outside the grammar is always held out whole: use will bring others, and not this one.
        """
        prompts = Counter(each.words for each in items)
        counts = Counter(word for each in items for word in set(each.words))

        def topic(item: Transcribed) -> Hashable:
            if self.is_outside(item):
                return item.words if level > Level.UTTERANCE or prompts[item.words] > 1 else None
            if level < Level.WORD:
                return item.words if level == Level.PROMPT else None
            # One of its rarer words, so that most utterances are left to learn from.
            rare = [word for word in item.words if counts[word] <= 2 * min(counts[w] for w in item.words)]
            return min(rare, key=lambda word: _shuffled((word, item.words)))

        return [topic(item) for item in items]

    def _round(self, items: Sequence[Transcribed], count: int, learners: Learners, level: Level) -> Round:
        topics = self._topics(items, level)
        part = _assign_folds(items, topics, count)
        side = part  # a fold learns only from utterances of other sides
        if learners is Learners.NEW_SPEAKERS:
            side = np.unique([each.speaker for each in items], return_inverse=True)[1] % count
            part = side * (count + 1) + np.where([topic is None for topic in topics], 0, 1 + part)
        folds = []
        new = 0
        total = 0
        for number in np.unique(part):
            held = np.array(sorted(np.flatnonzero(part == number).tolist(), key=lambda at: items[at].speaker))
            hidden = {topics[at] for at in held}
            unrelated = [each.words not in hidden and hidden.isdisjoint(each.words) for each in items]
            fold = Fold(held, np.flatnonzero((side != side[held[0]]) & unrelated))
            folds.append(fold)
            trained_on = _by_learner(items, fold.rest, learners)
            for name, members in _by_learner(items, held, learners).items():
                seen = {word for each in trained_on.get(name, ()) for word in each.words}
                tested = [word for each in members for word in each.words if self._is_known(word)]
                new += sum(word not in seen for word in tested)
                total += len(tested)
        return Round(level, folds, topics, new / max(total, 1))


def _by_learner(
    items: Sequence[Transcribed], which: Iterable[int], learners: Learners
) -> dict[str, list[Transcribed]]:
    groups: dict[str, list[Transcribed]] = {}
    for item in (items[at] for at in which):
        groups.setdefault(item.speaker if learners is Learners.EACH_SPEAKER else "", []).append(item)
    return groups


def _rounds(make: Callable[[Level], Round], coverage: Coverage, learners: Learners) -> list[Round]:
    """The one round whose share of new words is like that in use, or the two on either side of it."""
    loose = make(Level.UTTERANCE)
    gap = coverage.gap
    if coverage.is_complete or (learners is Learners.NEW_SPEAKERS and loose.new_words * _MAX_RATIO >= gap):
        return [loose]
    strict = make(Level.PROMPT)
    if strict.new_words * _MAX_RATIO < gap:
        loose = strict
        strict = make(Level.WORD)
    elif strict.new_words <= max(min(gap * _MAX_RATIO, gap + _MAX_DIFFERENCE), loose.new_words):
        return [strict]
    share = max((gap - loose.new_words) / max(strict.new_words - loose.new_words, 1e-9), gap)
    return [strict] if share >= 1 else [loose._replace(weight=1 - share), strict._replace(weight=share)]
