"""Formats a recording's results as text, CTM, JSON or subtitles, piece by piece as its utterances end."""

import json
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from html import escape

from kaldi_ec.live.results import Result, Word, joined_results
from kaldi_ec.verify.calibration import DECIMALS

FORMATS = ("text", "ctm", "json", "srt", "vtt")
# A subtitle cue has at most two lines, and spans no long pause.
_LINE_WIDTH = 42
_MAX_CUE_SECONDS = 7.0
_MAX_PAUSE_SECONDS = 1.0


def _start(word: Word) -> float:
    return word.start or 0.0


def _end(word: Word) -> float:
    return word.end or 0.0


def _fits(cue: list[Word], word: Word) -> bool:
    """Whether a subtitle cue has room for one more word."""
    return (
        len(textwrap.wrap(Result([*cue, word]).text, _LINE_WIDTH)) <= 2
        and _end(word) - _start(cue[0]) <= _MAX_CUE_SECONDS
        and _start(word) - _end(cue[-1]) <= _MAX_PAUSE_SECONDS
    )


def _cues(words: Sequence[Word]) -> Iterator[list[Word]]:
    cue: list[Word] = []
    for word in words:
        if cue and not _fits(cue, word):
            yield cue
            cue = []
        cue.append(word)
    if cue:
        yield cue


def _timestamp(seconds: float, decimal_mark: str) -> str:
    whole, thousandths = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}{decimal_mark}{thousandths:03}"


def _subtitles(results: Iterable[Result], is_vtt: bool) -> Iterator[str]:
    """The cues of a WebVTT or SRT file."""
    if is_vtt:
        yield "WEBVTT\n\n"
    for number, cue in enumerate((cue for each in results for cue in _cues(each.words)), 1):
        start = _start(cue[0])
        end = max(_end(cue[-1]), start + 0.01)
        times = " --> ".join(_timestamp(each, "." if is_vtt else ",") for each in (start, end))
        lines = textwrap.wrap(Result(cue).text, _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)
        text = "\n".join(lines)
        yield f"{number}\n{times}\n{escape(text, quote=False) if is_vtt else text}\n\n"


def _json(name: str, result: Result) -> str:
    return json.dumps({"recording": name, "text": result.text, **asdict(result)}, ensure_ascii=False) + "\n"


def printed(results: Iterable[Result], name: str, form: str, is_live: bool = False) -> Iterator[str]:
    """Format the utterances of the recording ``name`` in ``form``, one of ``FORMATS``.

    Text and JSON have one line for the whole recording, or with ``is_live`` one for each utterance.
    """
    if form in ("srt", "vtt"):
        yield from _subtitles(results, form == "vtt")
    elif form == "ctm":
        for word in (word for each in results for word in each.words):
            duration = _end(word) - _start(word)
            yield f"{name} 1 {_start(word):.2f} {duration:.2f} {word.word} {word.confidence:.{DECIMALS}f}\n"
    elif form == "json":
        yield from (_json(name, each) for each in (results if is_live else [joined_results(list(results))]))
    elif is_live:
        yield from (each.text + "\n" for each in results if each.words)
    else:
        for index, text in enumerate(each.text for each in results if each.words):
            yield f" {text}" if index else text
        yield "\n"
