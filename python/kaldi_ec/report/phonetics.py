"""Sounds and their changes, in a speech therapist's order and terms."""

from kaldi_ec.confusion.articulation import Sound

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


def chart_order(sound: Sound) -> tuple[int, int, int, bool, str]:
    """By manner, then from the lips back, so that sounds made alike are neighbours."""
    return _MANNERS.index(sound.manner), sound.place, sound.height, sound.voiced, sound.spelling


def ipa(symbol: str, sound: Sound) -> str:
    """The IPA for an ARPAbet symbol; nothing for one that is IPA already, or unknown."""
    return sound.spelling if sound.manner != "other" and symbol.isascii() and symbol.isupper() else ""


def _direction(step: int, down: str, up: str) -> list[str]:
    return [down if step < 0 else up] if step else []


def change(meant: Sound, heard: Sound) -> str:
    """How one sound differs from another; nothing if either is of an unknown alphabet."""
    manners = (meant.manner, heard.manner)
    if "other" in manners:
        return ""
    if manners == ("vowel", "vowel"):
        found = _direction(heard.height - meant.height, "raised", "lowered")
        found += _direction(heard.place - meant.place, "fronted", "backed")
        found += _direction(heard.rounded - meant.rounded, "unrounded", "rounded")
        if meant.ending != heard.ending:
            coloured = "rhotic" in (meant.ending, heard.ending)
            found.append("with other r-colouring" if coloured else "with another glide")
        return f"vowel {', '.join(found) or 'changed slightly'}"
    if "vowel" in manners:
        return "consonant for a vowel" if meant.manner == "vowel" else "vowel for a consonant"
    found = []
    if meant.manner != heard.manner:
        found.append(_LOST_MANNER.get(manners) or _NEW_MANNER.get(heard.manner, f"made {heard.manner}"))
    # Gliding r to w moves the place as well, but nobody calls that fronting.
    if meant.manner == heard.manner or set(manners) <= {*_OBSTRUENTS, "nasal"}:
        found += _direction(heard.place - meant.place, "fronting", "backing")
    if set(manners) <= set(_OBSTRUENTS):
        found += _direction(heard.voiced - meant.voiced, "devoicing", "voicing")
    return ", ".join(found)
