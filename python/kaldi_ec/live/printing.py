"""A recording's results as text, CTM, JSON or subtitles, a piece for each utterance as it ends."""

import json
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from html import escape

from kaldi_ec.live.results import Result, Word, joined_results
from kaldi_ec.verify.calibration import DECIMALS

FORMATS = ("text", "ctm", "json", "srt", "vtt")
_WIDTH, _CUE_SECONDS, _GAP = 42, 7.0, 1.0  # a cue has at most two lines, and no long pause


def _span(word: Word) -> tuple[float, float]:
    return word.start or 0.0, word.end or 0.0


def _cues(words: Sequence[Word]) -> Iterator[list[Word]]:
    cue: list[Word] = []
    for word in words:
        (start, end), lines = _span(word), textwrap.wrap(Result([*cue, word]).text, _WIDTH)
        if cue and (lines[2:] or end - _span(cue[0])[0] > _CUE_SECONDS or start - _span(cue[-1])[1] > _GAP):
            yield cue
            cue = []
        cue.append(word)
    if cue:
        yield cue


def _clock(seconds: float, mark: str) -> str:
    whole, thousandths = divmod(round(1000 * seconds), 1000)
    return f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}{mark}{thousandths:03}"


def _subtitles(results: Iterable[Result], is_vtt: bool) -> Iterator[str]:
    yield "WEBVTT\n\n" * is_vtt
    for number, cue in enumerate((cue for each in results for cue in _cues(each.words)), 1):
        start, end = _span(cue[0])[0], max(_span(cue[-1])[1], _span(cue[0])[0] + 0.01)
        lines = "\n".join(
            textwrap.wrap(Result(cue).text, _WIDTH, break_long_words=False, break_on_hyphens=False)
        )
        times = " --> ".join(_clock(each, "." if is_vtt else ",") for each in (start, end))
        yield f"{number}\n{times}\n{escape(lines, quote=False) if is_vtt else lines}\n\n"


def _json(name: str, result: Result) -> str:
    return json.dumps({"recording": name, "text": result.text, **asdict(result)}, ensure_ascii=False) + "\n"


def printed(results: Iterable[Result], name: str, form: str, is_live: bool = False) -> Iterator[str]:
    """Text and JSON have a line for the recording, or if it ``is_live`` for each utterance."""
    if form in ("srt", "vtt"):
        yield from _subtitles(results, form == "vtt")
    elif form == "ctm":
        for word in (word for each in results for word in each.words):
            start, end = _span(word)
            yield f"{name} 1 {start:.2f} {end - start:.2f} {word.word} {word.confidence:.{DECIMALS}f}\n"
    elif form == "json":
        yield from (_json(name, each) for each in (results if is_live else [joined_results(list(results))]))
    elif is_live:
        yield from (each.text + "\n" for each in results if each.words)
    else:
        yield from (
            " " * (at > 0) + text for at, text in enumerate(each.text for each in results if each.words)
        )
        yield "\n"
