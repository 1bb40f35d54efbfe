"""Word-position tags (``_B``) and stress digits (``AH0``) on phone names.

Other alphabets use the same endings for ties and tones, so their meaning is decided for a whole phone
set, never for one symbol.
"""

import re
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from kaldi_ec.formats.spelling import nfc

_POSITION_TAG = re.compile(r"(?<=.)_[BEIS]$")
_VOWEL = "A[AEHOWXY]|AXR|E[AHRY]|I[AHXY]|O[HWY]|U[AHWX]"
_STRESSED = re.compile(f"(?i)({_VOWEL})[012]")
_ARPABET = re.compile(f"(?i)({_VOWEL})[012]?|[CDSTWZ]H|DX|E[LMN]|H[HV]|JH|N[GX]|[BDFGKLMNPQRSTVWYZ]")
_NOT_PINYIN = re.compile("(?i)(A[EHWXY]|E[HY]|IH|O[WY]|U[HW])[012]?|..0")
_NOT_SPEECH = re.compile(r"(?i)[<\[#!+].*|(sil|sp|spn|nsn|lau|pau|noise|brh|cgh|smk)(_[BEIS])?")
_MAJORITY = 0.7
EXAMPLE_NAME = re.compile(r"(.+)\[([1-9][0-9]{0,3})\]")  # cat[2] is the second phone of "cat"


def without_position(phone: str) -> str:
    """For a phone of a set that is known to have position tags."""
    return _POSITION_TAG.sub("", phone)


def position_tag(phone: str) -> str:
    """``_B``, ``_I``, ``_E``, ``_S`` or nothing."""
    return phone[len(without_position(phone)) :]


def position_tags(length: int) -> list[str]:
    """The tag of each phone in a word of this length."""
    return ["_S"] if length == 1 else ["_B", *["_I"] * (length - 2), "_E"]


def _most(matches: Callable[[str], object], names: Collection[str]) -> bool:
    found = sum(bool(matches(name)) for name in names)
    return found >= _MAJORITY * len(names) > 0


def _is_arpabet(names: Collection[str]) -> bool:
    """Pinyin shares ao1, ia2 and a few more with ARPAbet in lower case, and X-SAMPA many letters."""
    is_unambiguous = any(map(_NOT_PINYIN.fullmatch, names)) or not any(map(str.islower, names))
    return is_unambiguous and _most(_ARPABET.fullmatch, names)


class PhoneMarks(NamedTuple):
    """Which endings in a phone set mark variants of one base phone, and can be stripped."""

    positions: bool  # _B, _I, _E and _S. Otherwise they are ties, as in X-SAMPA's t_S
    stress: bool  # 0, 1 and 2 on ARPAbet's vowels. Otherwise digits are tones

    @staticmethod
    def of(phones: Iterable[str], known: Collection[str] = ()) -> "PhoneMarks":
        """Infer the marks of a phone set. An ending on one of the base phones ``known`` is not a mark."""
        names = {name for name in map(nfc, phones) if not _NOT_SPEECH.fullmatch(name)}
        positions = _most(_POSITION_TAG.search, names) or _is_arpabet(set(map(without_position, names)))
        if positions and any(name in known and _POSITION_TAG.search(name) for name in names):
            positions = False
        names = set(map(without_position, names)) if positions else names
        names = {name for name in names if not EXAMPLE_NAME.fullmatch(name)}
        numbered = [name for name in names if name[-1].isdecimal()]
        stress = _is_arpabet(names) and all(_STRESSED.fullmatch(n) and n not in known for n in numbered)
        return PhoneMarks(positions, stress)

    def plain(self, phone: str) -> str:
        """Without its position tag."""
        return without_position(phone) if self.positions else phone

    def base(self, phone: str) -> str:
        """Without its stress digit too: ``AH0_B`` is ``AH``."""
        phone = self.plain(nfc(phone))
        return phone[:-1] if self.stress and _STRESSED.fullmatch(phone) else phone

    def as_stored(self, phones: Collection[str], stored: Collection[str]) -> "PhoneMarks":
        """The marks that turn ``phones`` into the base phones that a saved model has ``stored``.

        Early versions stripped tones and ties too, and their models have to be read in the same way.
        """
        found = self
        for other in (self._replace(positions=True), self._replace(stress=True), PhoneMarks(True, True)):
            fits = [sum(marks.base(phone) in stored for phone in phones) for marks in (found, other)]
            if fits[1] > fits[0] and all(other.base(name) == name for name in stored):
                found = other
        return found

    def meaning(self, phones: Iterable[str]) -> str:
        """A clause for the log on how the endings of these phones are read; empty if they have none."""
        names = sorted(name for name in phones if not _NOT_SPEECH.fullmatch(name))
        clauses = []
        if tagged := next(filter(_POSITION_TAG.search, names), None):
            role = "a place in the word" if self.positions else "part of the name"
            clauses.append(f"{tagged[-2:]} in {tagged} is {role}")
        if numbered := next((n for n in map(self.plain, names) if re.search("[^0-9][0-9]$", n)), None):
            role = "stress" if self.stress else "a tone, or part of the name"
            clauses.append(f"the digit of {numbered} is {role}")
        return ", and ".join(clauses)
