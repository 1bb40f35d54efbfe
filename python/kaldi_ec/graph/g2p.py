"""Letters to sounds, by a joint-sequence n-gram (Bisani and Ney, 2008) that is learned from a lexicon.

A *graphone* is a letter with the phones that it stands for. A word is a sentence of graphones.
"""

import math
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.graph.kneser_ney import kneser_ney
from kaldi_ec.graph.letter_alignment import Strings, letter_sounds
from kaldi_ec.graph.ngram import BOUNDARY

LONGEST_WORD = 60  # letters
_ORDER = 6
_PATHS = 60  # the most that the search keeps after each letter
_BEAM = 1e-5  # and their least share of the best one's probability


class Guess(NamedTuple):
    phones: tuple[str, ...]
    cost: float  # minus the log of its share among the guesses


def letters_of(word: str) -> str:
    """Without case, with accents as letters of their own, and with Hangul's syllables taken apart."""
    return word.lower() if word.isascii() else unicodedata.normalize("NFKD", word.lower())


def is_learnable(word: str, phones: Sequence[str]) -> bool:
    """An abbreviation may have too many phones for its letters."""
    return 0 < len(phones) <= 2 * len(letters_of(word)) <= 2 * LONGEST_WORD


class G2p:
    """Learns from ``lexicon``, which has words with their phones. At least one must be ``is_learnable``."""

    def __init__(self, lexicon: Iterable[tuple[str, Sequence[str]]]) -> None:
        entries = [(letters_of(word), phones) for word, phones in lexicon if is_learnable(word, phones)]
        alphabet = sorted(set("".join(letters for letters, _ in entries)))
        names = ["", *sorted({phone for _, phones in entries for phone in phones})]
        letter_ids = {letter: index for index, letter in enumerate(alphabet, 1)}
        phone_ids = {name: index for index, name in enumerate(names)}
        words = Strings.of([letters for letters, _ in entries], letter_ids)
        sounds = letter_sounds(words, Strings.of([phones for _, phones in entries], phone_ids))
        shape = (len(alphabet) + 1, len(names), len(names))
        graphones, labels = np.unique(
            np.ravel_multi_index((words.labels, *sounds.T), shape), return_inverse=True
        )
        letter, *pair = np.unravel_index(graphones, shape)
        self._phones = [(), *(tuple(names[phone] for phone in own if phone) for own in zip(*pair))]
        self._graphones = {name: 1 + np.flatnonzero(letter == index) for name, index in letter_ids.items()}
        self._model = kneser_ney(np.insert(labels + 1, words.first, BOUNDARY), _ORDER)

    def unknown_letters(self, word: str) -> str:
        """Those that the lexicon lacks. Accents and punctuation that it lacks are passed over instead."""
        unknown = (each for each in letters_of(word) if each not in self._graphones)
        return "".join(dict.fromkeys(each for each in unknown if unicodedata.category(each)[0] not in "MP"))

    def guesses(self, word: str) -> list[Guess]:
        """Pronunciations, the likeliest first. There are none for a word with ``unknown_letters``."""
        letters = [each for each in letters_of(word) if each in self._graphones]
        if self.unknown_letters(word) or not 0 < len(letters) <= LONGEST_WORD:
            return []
        chances: dict[tuple[str, ...], float] = {}
        for path, chance in zip(*self._best_paths(letters)):
            if phones := tuple(phone for graphone in path for phone in self._phones[graphone]):
                chances[phones] = chances.get(phones, 0.0) + chance
        total = sum(chances.values())
        found = [Guess(phones, math.log(total / chance)) for phones, chance in chances.items() if chance]
        return sorted(found, key=lambda each: each.cost)

    def _best_paths(self, letters: Sequence[str]) -> tuple[list[list[int]], list[float]]:
        """Sentences of graphones that spell the letters, and numbers in proportion to their probabilities."""
        paths = np.array([[BOUNDARY]])  # latest first
        chances = np.ones(1)
        for choices in (*map(self._graphones.__getitem__, letters), np.array([BOUNDARY])):
            states = self._model.tree.longest(paths[:, : _ORDER - 1])
            source = np.repeat(np.arange(len(paths)), len(choices))
            graphones = np.tile(choices, len(paths))
            chances = chances[source] * self._model.probabilities(states[source], graphones)
            best = np.argsort(-chances, kind="stable")[:_PATHS]
            best = best[chances[best] >= _BEAM * chances[best[0]]]
            paths = np.column_stack([graphones[best], paths[source[best]]])
            chances = chances[best] / chances[best[0]]
        return paths[:, ::-1].tolist(), chances.tolist()
