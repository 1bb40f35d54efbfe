"""Matches words and phones as people type them to the spelling of a symbol table."""

import re
import unicodedata
from collections.abc import Iterable
from functools import cached_property
from itertools import filterfalse

from kaldi_ec.formats.numerals import Numerals

_APOSTROPHES = str.maketrans(dict.fromkeys("’‘ʼ´`", "'"))


def nfc(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def _is_punctuation(char: str) -> bool:
    return unicodedata.category(char).startswith("P")


def _strip_punctuation(word: str, keep: str = "") -> str:
    return word.strip("".join(c for c in word if _is_punctuation(c) and c not in keep))


def _without_invisibles(word: str) -> str:
    return word if word.isascii() else "".join(c for c in word if unicodedata.category(c) != "Cf")


def _normalized(word: str) -> str:
    return _without_invisibles(nfc(word)).translate(_APOSTROPHES)


def _is_plain(word: str) -> bool:
    """Whether it is lower-case ASCII letters alone, and so its own folded form."""
    return word.isascii() and word.isalpha() and word.islower()


class Speller:
    """Finds the vocabulary's spelling of a token, ignoring case, punctuation around it and Unicode form.

    A token that is in the vocabulary exactly as typed is never altered. Other numerals are put in words.
    """

    def __init__(self, vocabulary: Iterable[str]) -> None:
        self._words = set(vocabulary)
        self._numerals = Numerals(self._first_spelling)
        self._readings: dict[str, list[list[str]]] = {}

    @cached_property
    def _by_folded_form(self) -> dict[str, list[str]]:
        """Without the plain words, which are nearly all of a published model's."""
        found: dict[str, list[str]] = {}
        for word in filterfalse(_is_plain, self._words):
            found.setdefault(_normalized(word).casefold(), []).append(word)
        return found

    def _folding_to(self, folded: str) -> list[str]:
        plain = [folded] if _is_plain(folded) and folded in self._words else []
        return sorted(plain + self._by_folded_form.get(folded, []))

    def _find(self, token: str) -> list[str]:
        """The closest matches. Punctuation is stripped only as far as needed, and the same case wins."""
        token = _normalized(token)
        for form in (
            token,
            _strip_punctuation(token, keep="'."),
            _strip_punctuation(token, keep="'"),
            _strip_punctuation(token),
        ):
            if found := self._folding_to(form.casefold()):
                found = [word for word in found if _normalized(word) == form] or found
                return [word for word in found if word == _without_invisibles(word)] or found
        return []

    def _first_spelling(self, word: str) -> str | None:
        return word if word in self._words else next(iter(self._find(word)), None)

    def readings(self, token: str) -> list[list[str]]:
        """The ways to say an unknown token that has digits, the likeliest first. Empty for any other."""
        if not any(map(str.isdecimal, token)) or token in self._words or self._find(token):
            return []
        if token not in self._readings:
            self._readings[token] = self._numerals.readings(_normalized(token))
        return self._readings[token]

    def candidates(self, token: str) -> list[str]:
        """The words that an unknown token could equally stand for, such as ``US`` and ``us``."""
        return [] if token in self._words else self._find(token)

    def spell(self, token: str) -> list[str]:
        """The words a token stands for: none for punctuation, and the token itself if it is unknown."""
        if token in self._words:
            return [token]
        found = self._find(token)
        if len(found) == 1:
            return found
        if not _strip_punctuation(token):
            return []
        if readings := self.readings(token):
            return list(readings[0])
        parts = [
            self._find(part) for part in re.split(r"[-–—,;/…]+|\.{2,}", token) if _strip_punctuation(part)
        ]
        if len(parts) > 1 and all(len(part) == 1 for part in parts):
            return [part[0] for part in parts]
        return [token]

    def spell_all(self, tokens: Iterable[str]) -> list[str]:
        return [word for token in tokens for word in self.spell(token)]
