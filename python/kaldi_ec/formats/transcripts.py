"""What was said in each utterance: Kaldi's ``text``, and sclite's trn and stm."""

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

from kaldi_ec.errors import PathLike, bad_file
from kaldi_ec.formats.ctm import CtmEntry
from kaldi_ec.formats.text import parse_number, read_rows, read_table

_TIME = re.compile(r"[0-9]+\.?[0-9]*")
_TRN = re.compile(r"(.*)\((\S+?)( -?[0-9]+)?\)")  # Sphinx puts a score after the id
_IGNORED = "IGNORE_TIME_SEGMENT_IN_SCORING"


class StmSegment(NamedTuple):
    utt: str  # the recording's name, if this is all of it
    recording: str
    channel: str
    speaker: str
    end: float
    words: list[str] | None  # None for a stretch that is not scored


def _rows(path: PathLike) -> list[tuple[int, list[str]]]:
    return [(line, fields) for line, fields in read_rows(path) if not fields[0].startswith(";;")]


def _plain(words: Sequence[str], path: PathLike, line: int) -> list[str]:
    if "{" in words and "/" in words:
        raise bad_file(path, "has sclite's { alternatives }", "Keep one of them, or score with sclite", line)
    return [word for word in words if word not in ("<s>", "</s>")]


def read_stm(path: PathLike) -> list[StmSegment]:
    """Lines of ``recording channel speaker start end [<labels>] words`` by time. Empty for other forms."""
    rows = _rows(path)
    if not all(f[4:] and _TIME.fullmatch(f[3]) and _TIME.fullmatch(f[4]) for _, f in rows):
        return []
    # Utterances of numbers may look so too, but times have fractions and go forward.
    if not any("." in f[4] for _, f in rows) or any(float(f[3]) > float(f[4]) for _, f in rows):
        return []
    sizes, found = Counter(fields[0] for _, fields in rows), []
    for line, (recording, channel, speaker, start, end, *words) in rows:
        has_labels = words and re.fullmatch("<.*>", words[0]) and words[0].lower() != "<unk>"
        said = None if _IGNORED in map(str.upper, words) else _plain(words[bool(has_labels) :], path, line)
        utt = recording if sizes[recording] == 1 else f"{recording}-{channel}-{speaker}-{start}"
        found.append(StmSegment(utt, recording, channel, speaker, parse_number(end, path, line), said))
    return sorted(found, key=lambda segment: segment.end)


def by_segment(ctm: Mapping[str, Sequence[CtmEntry]], segments: Sequence[StmSegment]) -> dict[str, list[str]]:
    """As in sclite, a word belongs to the first segment that ends after its middle, or else to the last."""
    tracks: dict[str, dict[str, list[StmSegment]]] = {}
    for segment in segments:
        tracks.setdefault(segment.recording, {}).setdefault(segment.channel, []).append(segment)
    found: dict[str, list[str]] = {each.utt: [] for each in segments if each.recording in ctm}
    for recording, channels in tracks.items():
        for entry in ctm.get(recording, ()):
            alias = {"1": "A", "2": "B", "A": "1", "B": "2"}.get(entry.channel, "")
            own = channels.get(entry.channel) or channels.get(alias) or next(iter(channels.values()))
            at = bisect_right(own, entry.start + entry.duration / 2, key=lambda segment: segment.end)
            found[own[min(at, len(own) - 1)].utt].append(entry.token)
    return found


def _read_trn(path: PathLike, wanted: Container[str]) -> dict[str, list[str]]:
    """Lines of ``words (utterance)``. Empty for other forms."""
    rows, found = _rows(path), dict[str, list[str]]()
    if not all(fields[-1].endswith(")") for _, fields in rows) or any(f[0] in wanted for _, f in rows):
        return {}
    for line, fields in rows:
        if not (match := _TRN.fullmatch(" ".join(fields))) or match[2] in found:
            return {}
        found[match[2]] = _plain(match[1].split(), path, line)
    return found


def read_transcripts(path: PathLike, wanted: Container[str] = ()) -> dict[str, list[str]]:
    """The tokens of each utterance. The ids that are ``wanted`` settle any doubt about the form."""
    if segments := read_stm(path):
        return {segment.utt: segment.words for segment in segments if segment.words is not None}
    return _read_trn(path, wanted) or read_table(path)
