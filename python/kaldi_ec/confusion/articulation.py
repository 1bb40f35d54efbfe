"""Articulatory features of ARPAbet, IPA and X-SAMPA symbols, and how far apart two sounds are.

They give a model with no data a sensible start, across alphabets too, and let evidence about one
phone count for phones made in the same way. A symbol of another alphabet is like only itself.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.formats.marks import EXAMPLE_NAME

_ARPABET_TO_IPA = """
    AA:ɑ AE:æ AH:ʌ AO:ɔ AW:aʊ AX:ə AXR:ɚ AY:aɪ EA:ɛə EH:ɛ ER:ɝ EY:eɪ IA:ɪə IH:ɪ IX:ɨ IY:i OH:ɒ OW:oʊ
    OY:ɔɪ UA:ʊə UH:ʊ UW:u UX:ʉ B:b CH:tʃ D:d DH:ð DX:ɾ EL:əl EM:m EN:n F:f G:ɡ HH:h HV:ɦ JH:dʒ K:k L:l
    M:m N:n NG:ŋ NX:n P:p Q:ʔ R:ɹ S:s SH:ʃ T:t TH:θ V:v W:w WH:ʍ Y:j Z:z ZH:ʒ
"""
_ARPABET = dict(pair.split(":") for pair in _ARPABET_TO_IPA.split())
_X_SAMPA = str.maketrans("SZTDNIUEOAQVYCRJLGXB@{}&?1234569_", "ʃʒθðŋɪʊɛɔɑɒʌʏçʁɲʎɣχβəæʉɶʔɨøɜɾɫɐœ͡")
_PLACES = (
    "labial",
    "labiodental",
    "dental",
    "alveolar",
    "postalveolar",
    "palatal",
    "velar",
    "uvular",
    "glottal",
)
# For each manner, a field for each place: the voiceless symbols, a comma, the voiced ones.
_CONSONANTS = {
    "stop": "p,bɓ , , t,dɗɾ ʈ,ɖɽ c,ɟ k,ɡg q,ɢ ʔ,",
    "fricative": "ɸ,β f,v θ,ð sɬ,zɮ ʃʂɕ,ʒʐʑ ç,ʝ x,ɣ χ,ʁ hħ,ɦʕ",
    "nasal": ",m ,ɱ , ,n ,ɳ ,ɲ ,ŋ ,ɴ ,",
    "lateral": ", , , ,lɫ ,ɭ ,ʎ ,ʟ , ,",
    "rhotic": ", , , ,ɹr ,ɻ , , ,ʀ ,",
    "glide": "ʍ,w ,ʋ , , , ,jɥ ,ɰ , ,",
}
# For each height, from close to open, a field for front, central and back: unrounded, rounded.
_VOWELS = ("i,y ɨ,ʉ ɯ,u", "ɪ,ʏ ᵻ,ᵿ ,ʊ", "e,ø əɘɚ,ɵ ɤ,o", "ɛ,œ ʌɜɝɐ,ɞ ,ɔ", "æ,ɶ a, ɑ,ɒ")
_LIGATURES = str.maketrans({"ʧ": "tʃ", "ʤ": "dʒ", "ʦ": "ts", "ʣ": "dz"})
_NEAR_MANNERS = (("stop", "affricate"), ("fricative", "affricate"), ("lateral", "rhotic", "glide"))
# The vowel that each approximant is nearest to.
_AS_VOWEL = {"w": "u", "j": "i", "ɹ": "ɚ", "r": "ɚ", "l": "əl"}
_NO_SOUND = re.compile("(?i)sil|spn|nsn|sp|lau|<.*|#")
FAR = 4.0  # the distance between sounds that have nothing in common


class Sound(NamedTuple):
    """A phone's articulatory features."""

    manner: str  # "vowel", a consonant's manner, or "other"
    place: int = -1  # from the lips back; for a vowel, 0 to 2
    height: int = -1
    voiced: bool = False
    rounded: bool = False
    ending: str = ""  # a diphthong's off-glide, or r-colouring
    spelling: str = ""  # in IPA without diacritics; for "other", the symbol


def _segments() -> dict[str, Sound]:
    table = {}
    for manner, row in _CONSONANTS.items():
        for place, cell in zip(range(len(_PLACES)), row.split(), strict=True):
            for voiced, symbols in enumerate(cell.split(",")):
                table.update(dict.fromkeys(symbols, Sound(manner, place, voiced=bool(voiced))))
    for height, row in enumerate(_VOWELS):
        for place, cell in enumerate(row.split()):
            for rounded, symbols in enumerate(cell.split(",")):
                for symbol in symbols:
                    ending = "rhotic" if symbol in "ɚɝ" else ""
                    table[symbol] = Sound("vowel", place, height, True, bool(rounded), ending)
    return table


_SEGMENTS = _segments()


def _from_ipa(symbol: str) -> Sound:
    letters = unicodedata.normalize("NFD", symbol.translate(_LIGATURES)).replace("c\u0327", "ç")
    letters = "".join(c for c in letters if unicodedata.category(c) in ("Ll", "Lo", "Lu"))
    if not letters or len(letters) > 3 or symbol.startswith("<") or not set(letters) <= _SEGMENTS.keys():
        return Sound("other", spelling=symbol.casefold())
    parts = [_SEGMENTS[letter] for letter in letters]
    sound = parts[0]._replace(spelling=letters)
    last = parts[-1]
    if len(parts) > 1 and sound.manner == "vowel":
        glide = ("front", "central", "back")[last.place] if last.manner == "vowel" else last.manner
        return sound._replace(ending=glide)
    if len(parts) > 1 and (sound.manner, parts[1].manner) == ("stop", "fricative") and letters[1] != "h":
        return sound._replace(manner="affricate", place=parts[1].place)
    return sound


def is_arpabet(alphabet: Sequence[str]) -> bool:
    """Whether a quarter of the symbols are ARPAbet's longer ones. Single letters are in every alphabet."""
    symbols = [symbol for symbol in alphabet if not EXAMPLE_NAME.fullmatch(symbol)]
    return sum(len(symbol) > 1 and symbol.upper() in _ARPABET for symbol in symbols) >= len(symbols) / 4


def _is_x_sampa(alphabet: Sequence[str]) -> bool:
    """X-SAMPA is ASCII: mostly lower-case letters, with capitals and signs for further sounds."""
    symbols = [symbol for symbol in alphabet if not _NO_SOUND.fullmatch(symbol)]
    plain = sum(bool(re.fullmatch("[a-z]", symbol)) for symbol in symbols)
    special = sum(bool(re.fullmatch("[A-Z@{]:?", symbol)) for symbol in symbols)
    return all(map(str.isascii, symbols)) and not is_arpabet(alphabet) and plain >= special > 0


def describe(alphabet: Sequence[str]) -> list[Sound]:
    """The sound of each symbol. The alphabet as a whole decides whether ``th`` or ``y`` is ARPAbet."""
    arpabet = is_arpabet(alphabet)
    x_sampa = _is_x_sampa(alphabet)

    def sound(symbol: str) -> Sound:
        if EXAMPLE_NAME.fullmatch(symbol):
            return Sound("other", spelling=symbol)
        if x_sampa and not _NO_SOUND.fullmatch(symbol):
            return _from_ipa(symbol.replace("r\\", "ɹ").replace("_h", "ʰ").translate(_X_SAMPA))
        if symbol.upper() in _ARPABET and (arpabet or symbol.isupper()):
            return _from_ipa(_ARPABET[symbol.upper()])
        if (arpabet and symbol.isascii()) or _NO_SOUND.fullmatch(symbol):
            return Sound("other", spelling=symbol.casefold())
        return _from_ipa(symbol)

    return [sound(symbol) for symbol in alphabet]


def distance(a: Sound, b: Sound) -> float:
    """0 for the same sound, about 1 for a change of one feature, and at most ``FAR``."""
    if a.spelling == b.spelling:
        return 0.0
    if "other" in (a.manner, b.manner):
        return FAR
    if a.manner == b.manner == "vowel":
        apart = 0.5 * abs(a.height - b.height) + 0.6 * abs(a.place - b.place) + 0.3 * (a.rounded != b.rounded)
        return min(FAR, 0.2 + apart + 0.6 * (a.ending != b.ending))
    if "vowel" in (a.manner, b.manner):
        vowel, consonant = (a, b) if a.manner == "vowel" else (b, a)
        if consonant.spelling not in _AS_VOWEL:
            return FAR
        return min(FAR, 1.3 + distance(vowel, _from_ipa(_AS_VOWEL[consonant.spelling])))
    near = any(a.manner in group and b.manner in group for group in _NEAR_MANNERS)
    manner = 0.0 if a.manner == b.manner else 0.7 if near else 1.2
    place = 0.0 if a.place == b.place else min(1.1, 0.4 + 0.25 * abs(a.place - b.place))
    return 0.2 + manner + place + 0.7 * (a.voiced != b.voiced)


def sound_distances(rows: Sequence[Sound], columns: Sequence[Sound]) -> np.ndarray:
    return np.array([[distance(a, b) for b in columns] for a in rows]).reshape(len(rows), len(columns))


def classes(sounds: Sequence[Sound]) -> dict[str, np.ndarray]:
    """Group the sounds by manner, by broad place, and by voicing or height: a class id for each sound."""

    def place(sound: Sound) -> object:
        if sound.manner == "vowel":
            return ("vowel", sound.place)
        return (0, 0, 1, 1, 2, 2, 3, 3, 4, None)[sound.place]

    features: dict[str, Sequence[object]] = {
        "manner": [sound.manner for sound in sounds],
        "place": [place(sound) for sound in sounds],
        "voice": [(sound.voiced, (sound.height + 1) // 2, sound.manner == "vowel") for sound in sounds],
    }
    return {
        name: np.unique(np.array([repr(v) for v in values]), return_inverse=True)[1]
        for name, values in features.items()
    }
