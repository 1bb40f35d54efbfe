"""The symbols of an error model.

*Phones* are what the lexicon says was meant, without position or stress. A *unit* is a word-internal
triphone of them. *Recognised* symbols are what the recogniser put out, and may be of another alphabet.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from kaldi_ec.confusion import articulation
from kaldi_ec.formats.lang_dir import Lang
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


class Vocabulary:
    """A lang dir's pronunciations in base phones."""

    def __init__(self, lang: Lang) -> None:
        names = lang.bases
        self.phones = sorted(set(names.values()))
        self.num_words = max(lang.words) + 1
        self.costs: dict[tuple[int, tuple[str, ...]], float] = {}
        for word, phones, cost in lang.pronunciations:
            key = (word, tuple(map(names.__getitem__, phones)))
            self.costs[key] = min(cost, self.costs.get(key, cost))
        self.words = {word for word, _ in self.costs}
        self.units = {unit for _, phones in self.costs for unit in word_units(phones)}

    @cached_property
    def first_pronunciations(self) -> dict[int, tuple[str, ...]]:
        """Each word's likeliest pronunciation."""
        return dict(sorted(self.costs, key=self.costs.__getitem__)[::-1])

    def spellings(self, inventory: Inventory) -> UnitLexicon:
        """The pronunciations as unit ids, for the search."""
        number = inventory.unit_ids.__getitem__
        entries = [(word, tuple(map(number, word_units(p))), cost) for (word, p), cost in self.costs.items()]
        return UnitLexicon(entries, self.num_words)
