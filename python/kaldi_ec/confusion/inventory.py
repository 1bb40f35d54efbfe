"""The symbols of an error model.

*Phones* are what the lexicon says was meant, without position or stress. A *unit* is a word-internal
triphone of them. *Recognised* symbols are what the recogniser put out, and may be of another alphabet.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from kaldi_ec.confusion import articulation
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.lexicon_table import LexiconTable
from kaldi_ec.search.word_tree import UnitLexicon

EDGE = "#"  # the neighbour of a word's first and last phones; as a phone, the start of the utterance
UNKNOWN = "<unk>"  # stands for recognised symbols that are like none seen in training
_NEAR_ENOUGH = 1.5  # the articulatory distance within which one symbol can stand for another
_DIACRITIC_DISTANCE = 0.5  # between symbols that differ in length, aspiration, tone or letter case

Unit = tuple[str, str, str]  # left neighbour, phone, right neighbour


def word_units(phones: Sequence[str]) -> list[Unit]:
    return list(zip([EDGE, *phones], phones, [*phones[1:], EDGE]))


def full_alphabet(phones: Sequence[str], recognised: set[str]) -> set[str]:
    """The symbols ``recognised`` in training, and one in their alphabet for each phone that has none yet."""
    if 2 * len(recognised.intersection(phones)) >= len(recognised):
        return recognised.union(phones)
    symbols = sorted(recognised)
    sounds = articulation.describe(phones)
    apart = articulation.sound_distances(sounds, articulation.describe(symbols)).min(axis=1)
    missing = [(p, sound) for p, sound, gap in zip(phones, sounds, apart) if gap and sound.manner != "other"]
    return recognised.union(p if articulation.is_arpabet(symbols) else sound.spelling for p, sound in missing)


class Inventory:
    """Numbers the symbols. Phone 0 is ``EDGE``, and unit 0 is the start of the utterance.

    An *outcome* is a recognised symbol or, last, nothing: a deletion, or the end of a run of insertions.
    """

    def __init__(self, phones: Iterable[str], recognised: Iterable[str], units: Iterable[Unit]) -> None:
        self.phones = [EDGE, *sorted(set(phones) - {EDGE})]
        self.recognised = [*sorted(set(recognised) - {UNKNOWN}), UNKNOWN]
        self.phone_ids = {phone: index for index, phone in enumerate(self.phones)}
        self.recognised_ids = {symbol: index for index, symbol in enumerate(self.recognised)}
        # Unit p is phone p alone in a word. It also holds what is counted without context.
        alone = [(EDGE, phone, EDGE) for phone in self.phones]
        self.units = [*alone, *sorted(set(units) - set(alone))]
        self.unit_ids = {unit: index for index, unit in enumerate(self.units)}
        table = np.array([[self.phone_ids[phone] for phone in unit] for unit in self.units])
        self.left, self.phone, self.right = np.ascontiguousarray(table.T)

    @property
    def nothing(self) -> int:
        """The number of the outcome that is no symbol."""
        return len(self.recognised)

    @cached_property
    def phone_sounds(self) -> list[articulation.Sound]:
        return articulation.describe(self.phones)

    @cached_property
    def recognised_sounds(self) -> list[articulation.Sound]:
        return articulation.describe(self.recognised)

    @cached_property
    def distance(self) -> np.ndarray:
        """Articulatory distances, phones by recognised symbols. A phone's namesake is alone in being at 0."""
        table = articulation.sound_distances(self.phone_sounds, self.recognised_sounds)
        shared = self.phone_ids.keys() & self.recognised_ids.keys()
        is_one_alphabet = 2 * len(shared) >= len(self.recognised) - 1
        namesakes = [
            (row, column)
            for row, column in ((self.phone_ids[name], self.recognised_ids[name]) for name in shared)
            if is_one_alphabet or not table[row, column] or self.phone_sounds[row].manner == "other"
        ]
        for row, column in namesakes:
            table[row, table[row] == 0] = _DIACRITIC_DISTANCE
            table[table[:, column] == 0, column] = _DIACRITIC_DISTANCE
        for cell in namesakes:
            table[cell] = 0.0
        return table

    @cached_property
    def correct(self) -> np.ndarray:
        """A mask of phones by recognised symbols, true at each phone's nearest symbol, if that is near."""
        nearest = self.distance.min(axis=1, keepdims=True)
        return (self.distance <= nearest) & (nearest < _NEAR_ENOUGH)

    def nearest_recognised_id(self, symbol: str) -> int:
        """The number of a recognised symbol; for one never seen in training, that of the nearest."""
        if symbol in self.recognised_ids:
            return self.recognised_ids[symbol]
        sound = articulation.describe([*self.recognised, symbol])[-1]
        apart = articulation.sound_distances([sound], self.recognised_sounds)[0]
        return int(apart.argmin()) if apart.min() < _NEAR_ENOUGH else self.recognised_ids[UNKNOWN]


class _FirstPronunciations(Mapping[int, tuple[str, ...]]):
    def __init__(self, table: LexiconTable, names: Sequence[str]) -> None:
        """``table`` has one entry for each word."""
        self._table = table
        self._names = names

    def __getitem__(self, word: int) -> tuple[str, ...]:
        words, first, phones, _ = self._table
        at = int(words.searchsorted(np.int32(word))) if 0 < word < 2**31 else len(words)
        if at == len(words) or words[at] != word:
            raise KeyError(word)
        return tuple(self._names[phone] for phone in phones[first[at] : first[at + 1]].tolist())

    def __iter__(self) -> Iterator[int]:
        return iter(self._table.words.tolist())

    def __len__(self) -> int:
        return len(self._table.words)


class Vocabulary:
    """A lang dir's pronunciations in base phones. ``table`` numbers those by their places in ``phones``."""

    def __init__(self, lang: Lang) -> None:
        self.phones = sorted(set(lang.bases.values()))
        self.num_words = max(lang.words) + 1
        place = np.zeros(max(lang.phones) + 1, np.int32)
        place[list(lang.bases)] = [self.phones.index(name) for name in lang.bases.values()]
        table = lang.lexicon_table._replace(phones=place[lang.lexicon_table.phones])
        self.table = _without_repeats(table)
        self._unit_codes = np.flatnonzero(np.bincount(self._contexts()))
        names = [*self.phones, EDGE]
        codes = np.unravel_index(self._unit_codes, (len(names),) * 3)
        self._units = [(names[left], names[phone], names[right]) for left, phone, right in zip(*codes)]
        self.units = set(self._units)

    def _contexts(self) -> np.ndarray:
        """For each phone of ``table``, a number for it and its two neighbours."""
        _, first, phones, _ = self.table
        edge = len(self.phones)
        left = np.roll(phones, 1)
        right = np.roll(phones, -1)
        left[first[:-1]] = right[first[1:] - 1] = edge
        return (left * (edge + 1) + phones) * (edge + 1) + right

    @cached_property
    def words(self) -> set[int]:
        return set(self.table.words.tolist())

    @cached_property
    def costs(self) -> dict[tuple[int, tuple[str, ...]], float]:
        name = self.phones.__getitem__
        return {(word, tuple(map(name, phones))): cost for word, phones, cost in self.table.rows()}

    @cached_property
    def likeliest(self) -> LexiconTable:
        """Each word's likeliest pronunciation."""
        order = np.lexsort((self.table.costs, self.table.words))
        return self.table.take(order[np.diff(self.table.words[order], prepend=-1) > 0])

    @cached_property
    def first_pronunciations(self) -> Mapping[int, tuple[str, ...]]:
        """The same, by word."""
        return _FirstPronunciations(self.likeliest, self.phones)

    def spellings(self, inventory: Inventory) -> UnitLexicon:
        """The pronunciations as unit ids, for the search."""
        ids = np.zeros(self._unit_codes.max(initial=0) + 1, np.int32)
        ids[self._unit_codes] = [inventory.unit_ids[unit] for unit in self._units]
        return UnitLexicon(self.table._replace(phones=ids[self._contexts()]), self.num_words)


def _without_repeats(table: LexiconTable) -> LexiconTable:
    """Of a word's entries with the same phones, the first, at the least of their costs."""
    is_shared = np.bincount(table.words)[table.words] > 1
    first: dict[tuple[int, tuple[int, ...]], int] = {}
    costs = table.costs.copy()
    is_kept = np.ones(len(costs), bool)
    for at, (word, phones, cost) in zip(
        np.flatnonzero(is_shared).tolist(), table.take(np.flatnonzero(is_shared)).rows()
    ):
        if (earlier := first.setdefault((word, phones), at)) != at:
            costs[earlier] = min(costs[earlier], cost)
            is_kept[at] = False
    return table if is_kept.all() else table._replace(costs=costs).take(np.flatnonzero(is_kept))
