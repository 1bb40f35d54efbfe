"""Sounds and their changes, in a speech therapist's order and terms."""

from collections.abc import Sequence

import numpy as np

from kaldi_ec.confusion.articulation import Sound, describe, is_arpabet
from kaldi_ec.confusion.inventory import Inventory

_MANNERS = ("stop", "affricate", "fricative", "nasal", "lateral", "rhotic", "glide", "vowel", "other")
_NEW_MANNER = {
    "stop": "stopping",
    "affricate": "affrication",
    "fricative": "frication",
    "nasal": "nasalisation",
    "glide": "gliding",
}
_LOST_MANNER = {("nasal", "stop"): "denasalisation", ("affricate", "fricative"): "deaffrication"}
_OBSTRUENTS = ("stop", "affricate", "fricative")
_LIQUIDS = ("rhotic", "lateral")
# Without its stress digits, ARPAbet has one symbol for a full vowel and for its weak form.
_ALSO_WRITTEN = {
    ("ʌ", "ə"),
    ("ʌ", "ɐ"),
    ("ɝ", "ɚ"),
    ("ɝ", "ɜ"),
    ("ɪ", "ᵻ"),
    ("ɹ", "r"),
    ("l", "ɫ"),
    ("ɡ", "g"),
}


def _holds_liquid(sound: Sound) -> bool:
    """Whether one symbol writes a vowel and the r or l after it, as ``ɑːɹ`` does."""
    return sound.ending in _LIQUIDS and len(sound.spelling) > 1


def heard_right(inventory: Inventory) -> np.ndarray:
    """``inventory.correct``, widened to symbols that differ only in notation, such as ``ə`` for ``AH``."""
    right = inventory.correct.copy()
    for symbol, heard in enumerate(inventory.recognised_sounds):
        if inventory.recognised[symbol] not in inventory.phone_ids:  # else the lexicon tells the two apart
            spelling = heard.spelling[:-1] if _holds_liquid(heard) else heard.spelling
            for phone, meant in enumerate(inventory.phone_sounds):
                same = meant.spelling == spelling or (meant.spelling, spelling) in _ALSO_WRITTEN
                right[phone, symbol] |= same
    return right


def may_contain(meant: Sound, heard: Sound) -> bool:
    """Whether ``meant``, an r or l that seems dropped, could be the end of the symbol ``heard``."""
    return _holds_liquid(heard) and heard.ending == meant.manner


def chart_order(sound: Sound) -> tuple[int, int, int, bool, str]:
    """By manner, then from the lips back, so that sounds made alike are neighbours."""
    return _MANNERS.index(sound.manner), sound.place, sound.height, sound.voiced, sound.spelling


def ipa(alphabet: Sequence[str]) -> list[str]:
    """The IPA for each ARPAbet symbol. Other alphabets get none: SAMPA's ``S`` is not /s/."""
    arpabet = is_arpabet(alphabet)
    return [sound.spelling if arpabet and sound.manner != "other" else "" for sound in describe(alphabet)]


def _direction(step: int, down: str, up: str) -> list[str]:
    return [down if step < 0 else up] if step else []


def _new_ending(meant: str, heard: str) -> str:
    if "rhotic" in (meant, heard):
        return "r-coloured" if heard == "rhotic" else "without r-colouring"
    return "with another glide" if meant and heard else "made a diphthong" if heard else "without its glide"


def change(meant: Sound, heard: Sound) -> str:
    """The phonological process, such as "fronting"; empty if either sound is of an unknown alphabet."""
    manners = (meant.manner, heard.manner)
    if "other" in manners:
        return ""
    if manners == ("vowel", "vowel"):
        found = _direction(heard.height - meant.height, "raised", "lowered")
        found += _direction(heard.place - meant.place, "fronted", "backed")
        found += _direction(heard.rounded - meant.rounded, "unrounded", "rounded")
        if meant.ending != heard.ending:
            found.append(_new_ending(meant.ending, heard.ending))
        return f"vowel {', '.join(found) or 'changed slightly'}"
    if "vowel" in manners:
        return "consonant for a vowel" if meant.manner == "vowel" else "vowel for a consonant"
    if heard.spelling == "ɾ" and meant.spelling in ("t", "d"):
        return "flapping"
    found = []
    if meant.manner != heard.manner:
        found.append(_LOST_MANNER.get(manners) or _NEW_MANNER.get(heard.manner, f"made {heard.manner}"))
    # Gliding r to w, or stopping f to p, moves the place as well, but nobody calls that fronting.
    step = heard.place - meant.place
    if meant.manner == heard.manner or (abs(step) > 1 and set(manners) <= {*_OBSTRUENTS, "nasal"}):
        found += _direction(step, "fronting", "backing")
    if set(manners) <= set(_OBSTRUENTS):
        found += _direction(heard.voiced - meant.voiced, "devoicing", "voicing")
    return ", ".join(found)
