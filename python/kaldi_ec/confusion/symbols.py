"""Normalises a phone recogniser's output into the heard symbols of an error model."""

import logging
import re
from collections.abc import Collection, Mapping, Sequence
from itertools import groupby, pairwise

from kaldi_ec.confusion.articulation import describe
from kaldi_ec.formats.ipa import has_ipa_letters, split_ipa
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.marks import PhoneMarks
from kaldi_ec.formats.spelling import nfc

log = logging.getLogger(__name__)

_MARKER = r"eps|/?s|blank|blk|b|pad|sos|eos|bos|sos/eos|cls|sep|space|sil|silence"
_QUIET = re.compile(rf"(?i)(<({_MARKER})>|\[({_MARKER})\]|!?sil|sp|pau|h#|[|▁ε])(_[BEIS])?")
_UNSPACED_SEGMENTS = 2.5  # segments in the average token, from which tokens are not single phones
_PER_FRAME_REPEATS = 0.6  # with this share of repeats, there is a token for every frame

Strings = Mapping[str, Sequence[str]]


def is_silence_symbol(symbol: str, lang: Lang) -> bool:
    """Whether it is silence or a marker such as ``<blank>``, and not a speech phone of the lexicon."""
    pause = lang.bases.get(lang.optional_silence or 0, "")
    if symbol.casefold() != pause.casefold() and not _QUIET.fullmatch(symbol):
        return False
    sounds = (name for phone, name in lang.bases.items() if phone not in lang.silence)
    return symbol.lower() in ("sil", "sp") or symbol not in sounds


def recognised_names(symbols: Collection[str], lang: Lang, trained: Collection[str] = ()) -> dict[str, str]:
    """Map each symbol to its name without position tag or stress. Silence and markers are left out.

    ``trained`` holds the heard symbols of an existing error model, which the names should match.
    """
    sounds = {symbol for symbol in symbols if not is_silence_symbol(symbol, lang)}
    named = [(nfc(lang.phones[phone]), base) for phone, base in lang.bases.items()]
    for table in ({lang.marks.plain(name): base for name, base in named}, dict(named)):
        if table.keys() >= set(map(nfc, sounds)):
            names = {symbol: table[nfc(symbol)] for symbol in sounds}
            break
    else:
        marks = PhoneMarks.of(sounds, {*lang.bases.values(), *trained}).as_stored(sounds, trained)
        names = {symbol: marks.base(symbol) for symbol in sounds}
        if not trained and (meaning := marks.meaning(sounds)):
            log.info("In the heard phones, %s", meaning)
    return {symbol: name for symbol, name in names.items() if not is_silence_symbol(name, lang)}


def spaced(strings: Strings, lang: Lang, trained: Collection[str] = ()) -> Strings:
    """Split IPA that has no spaces between phones, into the lexicon's phones where possible."""
    phones = sorted(set(lang.bases.values()))
    known = {*phones, *lang.phone_ids, *trained}
    tokens = [
        nfc(token) for string in strings.values() for token in string[:50] if not _QUIET.fullmatch(token)
    ]
    sample = tokens[:5000]
    segments = [segment for token in sample for segment in split_ipa(token)]
    mostly_known = 2 * sum(token in known for token in tokens) >= len(tokens)
    if mostly_known or len(segments) < _UNSPACED_SEGMENTS * len(sample):
        return strings
    if not has_ipa_letters(segments) and not known.issuperset(segments):
        return strings
    log.info("The heard phones have no spaces between them, so they are split as IPA")
    whole = {*phones, *(sound.spelling for sound in describe(phones) if sound.manner != "other")}
    return {
        utt: [
            phone
            for token in string
            for phone in ([token] if _QUIET.fullmatch(token) else split_ipa(token, whole))
        ]
        for utt, string in strings.items()
    }


def without_timing(strings: Strings) -> Strings:
    """Reduce the output of ``ali-to-phones --write-lengths`` or ``--per-frame`` to plain phone strings."""
    if any(";" in string for string in strings.values()) and all(
        not string
        or (len(string) % 3 == 2 and {*string[2::3]} <= {";"} and "".join(string[1::3]).isdecimal())
        for string in strings.values()
    ):
        return {utt: string[::3] for utt, string in strings.items()}
    repeats = [a == b for string in strings.values() for a, b in pairwise(string)]
    if len(repeats) >= 20 and sum(repeats) > _PER_FRAME_REPEATS * len(repeats):
        log.info("The heard phones repeat from frame to frame, so each run counts as one")
        return {utt: [token for token, _ in groupby(string)] for utt, string in strings.items()}
    return strings
