"""IPA that was written without spaces between its phones."""

import unicodedata
from collections.abc import Container, Iterable

from kaldi_ec.formats.spelling import nfc

_TIES = "\u035c\u0361"
_NO_SOUNDS = str.maketrans(dict.fromkeys("ˈˌ'.,/[]|‖‿-"))  # stress, syllables and brackets
_MAX_SEGMENTS = 3  # in one phone


def has_ipa_letters(symbols: Iterable[str]) -> bool:
    """Whether any symbol has a letter that only IPA uses."""
    return any("\u0250" <= char <= "\u02ff" or char in "æðθŋ" for symbol in symbols for char in symbol)


def split_ipa(text: str, phones: Container[str] = ()) -> list[str]:
    """Split a transcription into segments: letters, each with its diacritics and ties.

    Neighbouring segments that together spell one of ``phones``, such as a diphthong, stay together.
    """
    segments: list[str] = []
    for char in nfc(text).translate(_NO_SOUNDS):
        is_mark = unicodedata.category(char) in ("Mn", "Lm", "Sk", "No", "Nd") or char == ":"
        if segments and (is_mark or segments[-1][-1] in _TIES):
            segments[-1] += char
        else:
            segments.append(char)
    found = []
    while segments:
        size = next((n for n in range(_MAX_SEGMENTS, 1, -1) if "".join(segments[:n]) in phones), 1)
        found.append("".join(segments[:size]))
        del segments[:size]
    return found
