"""The words that a report reasons about: those that the grammar uses most."""

import logging
from collections.abc import Iterable
from functools import cached_property
from itertools import islice

import numpy as np

from kaldi_ec.confusion.inventory import Unit, Vocabulary, word_units
from kaldi_ec.errors import bad_file
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.graph.word_use import grammar_use

log = logging.getLogger(__name__)

MAX_WORDS = 5000

Pronounced = tuple[str, tuple[str, ...]]  # a word and its phones


class WordStats:
    """The lexicon's speech words in base phones, and how often the grammar uses them.

    ``phones`` has each word's likeliest pronunciation. ``common`` lists the most used words in order, and
    ``share`` their unigram probabilities.
    """

    def __init__(self, lang: Lang, vocabulary: Vocabulary) -> None:
        self.lang = lang
        self.speller = lang.speller
        self.silence = {name for phone, name in lang.bases.items() if phone in lang.silence}
        first = vocabulary.first_pronunciations
        self.phones = {
            word: phones
            for word, index in lang.word_ids.items()
            if (phones := first.get(index)) and self.silence.isdisjoint(phones)
        }
        if not self.phones:
            raise bad_file(lang.path / "L.fst", "has only silence and noise", "Give a lang dir with words")
        self._vocabulary = vocabulary
        names = sorted(self.phones, key=lambda word: (len(self.phones[word]), word))
        share = np.zeros(len(names))
        if lang.has_grammar:
            share = grammar_use(lang).share[[lang.word_ids[w] for w in names]]
        self.has_grammar = bool(share.any())
        if not self.has_grammar:
            log.warning("%s has no grammar of these words, so all count as equally common", lang.path)
            share += 1.0
        kept = np.argsort(-share, kind="stable")[: min(MAX_WORDS, np.count_nonzero(share))]
        self.common = [names[index] for index in kept]
        self.share = share[kept] / share[kept].sum()

    def pronunciations(self, word: str) -> list[tuple[str, ...]]:
        name = self._vocabulary.phones.__getitem__
        entries = self._vocabulary.table.rows_of([self.lang.word_ids.get(word, -1)])
        return [tuple(map(name, each.phones)) for each in entries]

    def units(self, word: str) -> list[Unit]:
        return word_units(self.phones[word])

    def with_phone(self, phone: str, count: int) -> list[str]:
        """The commonest words that have the phone."""
        return list(islice((word for word in self.common if phone in self.phones[word]), count))

    def by_unit(self, words: Iterable[str]) -> dict[Unit, Pronounced]:
        """For each phone in context, the first of these words that has it in any pronunciation."""
        found: dict[Unit, Pronounced] = {}
        for word in words:
            for phones in self.pronunciations(word):
                for unit in word_units(phones):
                    found.setdefault(unit, (word, phones))
        return found

    @cached_property
    def example(self) -> dict[Unit, Pronounced]:
        """The commonest word with each phone in context."""
        return self.by_unit(self.common)
