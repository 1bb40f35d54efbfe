"""Transcripts as Kaldi's ``text``, or in sclite's trn and stm formats."""

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.ctm import CtmEntry, read_nist_rows
from kaldi_ec.formats.text import parse_number, read_table

_TIME = re.compile(r"[0-9]+\.?[0-9]*")
_TRN = re.compile(r"(.*)\((\S+?)( -?[0-9]+)?\)")  # Sphinx puts a score after the id
_IGNORED = "IGNORE_TIME_SEGMENT_IN_SCORING"


class StmSegment(NamedTuple):
    utt: str  # the recording's name, if the recording has no other segment
    recording: str
    channel: str
    speaker: str
    end: float
    words: list[str] | None  # None for a stretch that is not scored


def _scored_words(words: Sequence[str], path: PathLike, line: int) -> list[str]:
    if "{" in words and "/" in words:
        raise bad_file(path, "has sclite's { alternatives }", "Keep one of them, or score with sclite", line)
    return [word for word in words if word not in ("<s>", "</s>")]


def read_stm(path: PathLike) -> list[StmSegment]:
    """The lines ``recording channel speaker start end [<labels>] words``, sorted by end time.

    The list is empty if the file is not an stm.
    """
    rows = read_nist_rows(path)
    if not all(f[4:] and _TIME.fullmatch(f[3]) and _TIME.fullmatch(f[4]) for _, f in rows):
        return []
    # A transcript of numerals could get this far, but real times have fractions and start before they end.
    if not any("." in f[4] for _, f in rows) or any(float(f[3]) > float(f[4]) for _, f in rows):
        return []
    num_segments = Counter(fields[0] for _, fields in rows)
    found = []
    for line, (recording, channel, speaker, start, end, *words) in rows:
        has_labels = words and re.fullmatch("<.*>", words[0]) and words[0].lower() != "<unk>"
        is_ignored = _IGNORED in map(str.upper, words)
        scored = None if is_ignored else _scored_words(words[1:] if has_labels else words, path, line)
        utt = recording if num_segments[recording] == 1 else f"{recording}-{channel}-{speaker}-{start}"
        found.append(StmSegment(utt, recording, channel, speaker, parse_number(end, path, line), scored))
    return sorted(found, key=lambda segment: segment.end)


def by_segment(ctm: Mapping[str, Sequence[CtmEntry]], segments: Sequence[StmSegment]) -> dict[str, list[str]]:
    """The words of a CTM, by the utterance id of the stm segment that they fall in.

    As in sclite, a word belongs to the first segment that ends after its middle, or else to the last.
    """
    tracks: dict[str, dict[str, list[StmSegment]]] = {}
    for segment in segments:
        tracks.setdefault(segment.recording, {}).setdefault(segment.channel, []).append(segment)
    found: dict[str, list[str]] = {each.utt: [] for each in segments if each.recording in ctm}
    for recording, channels in tracks.items():
        for entry in ctm.get(recording, ()):
            alias = {"1": "A", "2": "B", "A": "1", "B": "2"}.get(entry.channel, "")
            track = channels.get(entry.channel) or channels.get(alias) or next(iter(channels.values()))
            at = bisect_right(track, entry.start + entry.duration / 2, key=lambda segment: segment.end)
            found[track[min(at, len(track) - 1)].utt].append(entry.token)
    return found


def _read_trn(path: PathLike, wanted: Container[str]) -> dict[str, list[str]]:
    """Lines of ``words (utterance)``. The result is empty if the file is not a trn."""
    rows = read_nist_rows(path)
    found: dict[str, list[str]] = {}
    if not all(fields[-1].endswith(")") for _, fields in rows) or any(f[0] in wanted for _, f in rows):
        return {}
    for line, fields in rows:
        match = _TRN.fullmatch(" ".join(fields))
        if not match or match[2] in found:
            return {}
        found[match[2]] = _scored_words(match[1].split(), path, line)
    return found


def read_transcripts(path: PathLike, wanted: Container[str] = ()) -> dict[str, list[str]]:
    """The tokens of each utterance, from a file in any of the three formats.

    ``wanted`` has the expected utterance ids. A line that begins with one shows that the file is no trn.
    """
    if segments := read_stm(path):
        return {segment.utt: segment.words for segment in segments if segment.words is not None}
    return _read_trn(path, wanted) or read_table(path)
