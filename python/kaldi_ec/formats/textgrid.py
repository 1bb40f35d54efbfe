"""Transcripts in Praat's TextGrids."""

import re
from pathlib import Path
from typing import NamedTuple

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.text import read_text

# What a tier may hold, as its name or the end of that: "words", or an aligner's "ann - words".
_KINDS = {
    "utterances": r"utterances?|sentences?|phrases?|transcripts?|transcriptions?|text|orthography|ortho|trn",
    "words": r"words?|ort|ort-mau",
    "other": r"phones?|phonemes?|phonetic|phon|segments?|mau|kan|kan-mau|syllables?|syll|tones?|notes?|"
    r"comments?|translations?|gloss|silences",
}
_PAUSES = ("", "sil", "sp", "<sil>", "<p:>", "<eps>", "#", "_")


class Segment(NamedTuple):
    """A transcript of a recording, or of its part between two times in seconds."""

    words: list[str]
    start: float = 0.0
    end: float | None = None
    speaker: str = ""  # empty unless it is not the recording's


def _kind_and_speaker(tier_name: str) -> tuple[str, str]:
    speaker, _, last = tier_name.strip().rpartition(" - ")
    for kind, pattern in _KINDS.items():
        if re.fullmatch(pattern, last, re.IGNORECASE):
            return kind, speaker
    return "speaker", tier_name.strip()


def read_textgrid(path: Path) -> list[Segment]:
    """Each labelled interval is an utterance, and a tier of words is one. Raises KaldiEcError.

    Several tiers whose names say nothing of their kind are speakers, as in the Montreal Forced Aligner.
    """
    from praatio.utilities import errors, textgrid_io

    text = read_text(path)
    tiers: dict[str, list[list[Segment]]] = {}
    try:
        for tier in textgrid_io.parseTextgridStr(text)["tiers"]:
            kind, speaker = _kind_and_speaker(tier["name"])
            segments = [
                Segment(label.split(), float(start), float(end), speaker)
                for start, end, label in (tier["entries"] if tier["class"] == "IntervalTier" else ())
                if label.strip().lower() not in _PAUSES
            ]
            if segments:
                tiers.setdefault(kind, []).append(segments)
    except (errors.PraatioException, ValueError, LookupError, TypeError, AttributeError):
        raise bad_file(path, "is not a whole TextGrid", "Save it again from Praat, as a text file") from None
    kind = next((each for each in ("utterances", "words", "speaker") if each in tiers), "")
    if not kind:
        raise bad_file(path, "has no tier of labelled intervals", "Put the words in an interval tier")
    by_speaker = {tier[0].speaker: tier for tier in reversed(tiers[kind])}
    found = []
    for speaker, tier in by_speaker.items():
        if kind == "words":
            words = [word for each in tier for word in each.words]
            is_alone = len(by_speaker) == 1
            tier = [Segment(words)] if is_alone else _phrases(tier)
        found += [each._replace(speaker=speaker if len(by_speaker) > 1 else "") for each in tier]
    return sorted(found, key=lambda each: each.start)


def _phrases(words: list[Segment]) -> list[Segment]:
    """Words joined wherever no pause is between them."""
    joined = words[:1]
    for word in words[1:]:
        if word.start - (joined[-1].end or 0.0) < 0.3:
            joined[-1] = joined[-1]._replace(words=joined[-1].words + word.words, end=word.end)
        else:
            joined.append(word)
    return joined
