"""Pronunciations for words that a model lacks, guessed from their spelling as its lexicon spells."""

import logging
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.spelling import nfc
from kaldi_ec.graph.g2p import LONGEST_WORD, G2p, is_learnable

log = logging.getLogger(__name__)

_MOST_GUESSES = 3
_LEAST_CHANCE = 0.1  # of a guess after the first, for it to be added
_MOST_LISTED = 30  # words in one line of the log
# Letters, with apostrophes or hyphens between them. Brackets mark noises, and a last hyphen a broken word.
_WORD = re.compile(r"""["'“‘«„¿¡]*([^\W\d_]+(?:['’-][^\W\d_]+)*)["'”’».,;:!?…]*""")


class GuessedPhones(NamedTuple):
    names: tuple[str, ...]  # without position tags
    cost: float  # minus the log of its chance


def _is_word(token: str) -> re.Match[str] | None:
    """Vowel signs and accents count as letters."""
    return _WORD.fullmatch("".join("a" if unicodedata.category(c)[0] == "M" else c for c in token))


class Guesser:
    """It learns letters to sounds from the lexicon of ``lang`` when it is first asked."""

    def __init__(self, lang: Lang) -> None:
        self._lang = lang

    @cached_property
    def _g2p(self) -> G2p | None:
        lang = self._lang
        plain = {phone: lang.marks.plain(lang.phones[phone]) for phone in lang.bases}
        spelling = dict(lang.words.items())
        entries = [
            (spelling[word], tuple(map(plain.__getitem__, phones)))
            for word, phones, _ in lang.pronunciations
            if lang.silence.isdisjoint(phones)
        ]
        return G2p(entries) if any(is_learnable(*each) for each in entries) else None

    def guesses(self, word: str) -> list[GuessedPhones]:
        """The likeliest first. There are none for a word with letters that the lexicon lacks."""
        found = self._g2p.guesses(word) if self._g2p else []
        return [GuessedPhones(*each) for each in found if all(self._lang.word_phones(each.phones))]

    def likely(self, word: str) -> list[tuple[int, ...]]:
        """The phone ids of the guesses that are worth adding."""
        guesses = self.guesses(word)[:_MOST_GUESSES]
        kept = guesses[:1] + [each for each in guesses[1:] if each.cost < -math.log(_LEAST_CHANCE)]
        return [self._lang.word_phones(each.names) for each in kept]

    def why_not(self, word: str) -> str:
        """For a word with no guesses."""
        if self._g2p and (letters := self._g2p.unknown_letters(word)):
            return f"no word of the model has the letters {letters}"
        return "it is too long" if len(word) > LONGEST_WORD else "the lexicon does not show how it sounds"

    @cached_property
    def _usual_case(self) -> str:
        counts = Counter("upper" if word.isupper() else "lower" for word in self._lang.words.values())
        return counts.most_common(1)[0][0]

    def written(self, word: str) -> str:
        """A name stays as the user wrote it. A word that is all in one case gets that of the lexicon."""
        word = nfc(word).replace("’", "'")
        if not (word.isupper() or word.islower()):
            return word
        return word.upper() if self._usual_case == "upper" else word.lower()

    def new_words(self, tokens: Iterable[str]) -> list[str]:
        """The words among some tokens that the lexicon lacks and can be guessed, the commonest first."""
        lang = self._lang
        forms: dict[str, Counter[str]] = {}
        for token, count in Counter(tokens).items():
            is_known = all(word in lang.word_ids for word in lang.speller.spell(token))
            if not is_known and not lang.speller.candidates(token) and (match := _is_word(token)):
                word = self.written(token[match.start(1) : match.end(1)])
                forms.setdefault(word.casefold(), Counter())[word] += count
        ranked = sorted(forms.values(), key=lambda own: -own.total())
        return [word for own in ranked if self.guesses(word := own.most_common(1)[0][0])]


def log_guessed(pronunciations: Sequence[tuple[str, Sequence[int]]], lang: Lang) -> None:
    """Lists every word, so that a typing mistake is seen."""
    first = dict(reversed(pronunciations))
    listed = [
        f"{word} ({' '.join(lang.marks.plain(lang.phones[p]) for p in first[word])})"
        for word in sorted(first)
    ]
    for at in range(0, len(listed), _MOST_LISTED):
        log.warning(
            "New words, from their spelling. Check for typing mistakes: %s",
            ", ".join(listed[at : at + _MOST_LISTED]),
        )
