"""The words that a report reasons about: those that the grammar uses most."""

import logging
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from kaldi_ec.confusion.inventory import Unit, Vocabulary, lang_phones, word_units
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.graph.variants import word_use

log = logging.getLogger(__name__)

MAX_WORDS = 5000


class Words:
    """``common`` runs from the most used word down, and ``share`` is each one's part of running text."""

    def __init__(self, lang: Lang, vocabulary: Vocabulary) -> None:
        self.speller = lang.speller
        self.silence = {name for phone, name in lang_phones(lang).items() if phone in lang.silence}
        self.phones = {
            lang.words[word]: phones
            for word, phones in vocabulary.first_pronunciations.items()
            if self.silence.isdisjoint(phones)
        }
        names = sorted(self.phones, key=lambda word: (len(self.phones[word]), word))
        share = np.zeros(len(names))
        if (lang.path / "G.fst").exists():
            share = word_use(lang.grammar, vocabulary.num_words).share[[lang.word_ids[w] for w in names]]
        self.has_grammar = bool(share.any())
        if not self.has_grammar:
            log.warning("%s has no grammar of these words, so all count as equally common", lang.path)
            share += 1.0
        kept = np.argsort(-share, kind="stable")[: min(MAX_WORDS, np.count_nonzero(share))]
        self.common = [names[index] for index in kept]
        self.share = share[kept] / share[kept].sum()

    def units(self, word: str) -> list[Unit]:
        return word_units(self.phones[word])

    def by_unit(self, words: Iterable[str]) -> dict[Unit, str]:
        """For each phone in context, the first of these words that has it."""
        found: dict[Unit, str] = {}
        for word in words:
            for unit in self.units(word) if word in self.phones else ():
                found.setdefault(unit, word)
        return found

    @cached_property
    def example(self) -> dict[Unit, str]:
        return self.by_unit(self.common)
