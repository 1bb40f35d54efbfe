"""Matches words and phones as people type them to the spelling of a symbol table."""

import re
import unicodedata
from collections.abc import Iterable

_APOSTROPHES = str.maketrans(dict.fromkeys("’‘ʼ´`", "'"))
_POSITION_TAG = re.compile(r"(?<=.)_[BEIS]$")
# Only ARPAbet vowels carry stress: in other alphabets a final digit is a tone or part of the name.
_STRESSED = re.compile(r"(?i)(A[AEHOWXY]|AXR|E[AHRY]|I[AHXY]|O[HWY]|U[AHWX])[012]")


def nfc(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def without_position(phone: str) -> str:
    return _POSITION_TAG.sub("", phone)


def base_phone(phone: str) -> str:
    """A phone without its position tag and stress digit: ``AH0_B`` is ``AH``."""
    phone = without_position(nfc(phone))
    return phone[:-1] if _STRESSED.fullmatch(phone) else phone


def _is_punctuation(char: str) -> bool:
    return unicodedata.category(char).startswith("P")


def _strip(word: str, keep: str = "") -> str:
    return word.strip("".join(c for c in word if _is_punctuation(c) and c not in keep))


def _plain(word: str) -> str:
    return nfc(word).translate(_APOSTROPHES)


class Speller:
    """Finds the vocabulary's spelling of a token. A word it has exactly as typed is never altered."""

    def __init__(self, vocabulary: Iterable[str]) -> None:
        self._words = set(vocabulary)
        self._loose: dict[str, list[str]] = {}

    def _find(self, token: str) -> list[str]:
        if not self._loose:
            for word in sorted(self._words):
                self._loose.setdefault(_plain(word).casefold(), []).append(word)
        token = _plain(token)
        for form in (token, _strip(token, keep="'."), _strip(token, keep="'"), _strip(token)):
            if found := self._loose.get(form.casefold()):
                return [word for word in found if _plain(word) == form] or found
        return []

    def rivals(self, token: str) -> list[str]:
        """The words that an unknown token could equally stand for, such as ``US`` and ``us``."""
        return [] if token in self._words else self._find(token)

    def spell(self, token: str) -> list[str]:
        """The words a token stands for: none for punctuation, and the token itself if it is unknown."""
        if token in self._words:
            return [token]
        if len(found := self._find(token)) == 1:
            return found
        if not _strip(token):
            return []
        parts = [self._find(part) for part in re.split(r"[-–—,;/…]+|\.{2,}", token) if _strip(part)]
        if len(parts) > 1 and all(len(part) == 1 for part in parts):
            return [part[0] for part in parts]
        return [token]

    def spell_all(self, tokens: Iterable[str]) -> list[str]:
        return [word for token in tokens for word in self.spell(token)]
