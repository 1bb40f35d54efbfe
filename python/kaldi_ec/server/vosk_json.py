"""Results as Vosk writes them."""

import json
from collections.abc import Sequence
from difflib import SequenceMatcher
from itertools import pairwise
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from kaldi_ec import Alternative, Result, Word

_NO_INPUT = '<interpretation confidence="1.0">\n<instance/>\n<input><noinput/></input>\n</interpretation>\n'


def _dumps(content: dict[str, Any]) -> str:
    """With Vosk's spacing, since many programs cut the text out by its position."""
    return json.dumps(content, ensure_ascii=False, indent=2, separators=(",", " : "), sort_keys=True)


def _entry(word: Word) -> dict[str, Any]:
    return {"conf": round(word.confidence, 6), "end": word.end, "start": word.start, "word": word.word}


def partial_json(text: str, words: Sequence[Word] = ()) -> str:
    content: dict[str, Any] = {"partial": text}
    if words:
        content["partial_result"] = [_entry(each) for each in words]
    return _dumps(content)


def _alternatives(result: Result, count: int) -> list[Alternative]:
    """Those of a rejected result are phrases that were not said, so they are not offered."""
    if result.rejected or not result.alternatives:
        return [Alternative(result.text, 1.0)]
    return result.alternatives[:count]


def _timed(text: str, best: Sequence[Word]) -> list[dict[str, Any]]:
    """The words of an alternative. Where they differ from the ``best`` ones, they share their time evenly."""
    words = text.split()
    entries = []
    matcher = SequenceMatcher(None, [each.word for each in best], words, autojunk=False)
    for kind, first, after, own_first, own_after in matcher.get_opcodes():
        if kind == "equal":
            spans = [(each.start, each.end) for each in best[first:after]]
        else:
            if first < after:
                start = best[first].start
                end = best[after - 1].end
            else:
                start = best[first - 1].end if first else best[0].start
                end = best[first].start if first < len(best) else start
            edges = np.linspace(start or 0, end or 0, own_after - own_first + 1).round(4).tolist()
            spans = list(pairwise(edges))
        for word, (start, end) in zip(words[own_first:own_after], spans):
            entries.append({"end": end, "start": start, "word": word})
    return entries


def result_json(result: Result, with_words: bool, max_alternatives: int) -> str:
    """As after ``SetWords(with_words)`` and ``SetMaxAlternatives(max_alternatives)``."""
    with_words = with_words and bool(result.words)
    if max_alternatives <= 0:
        content: dict[str, Any] = {"text": result.text}
        if with_words:
            content["result"] = [_entry(each) for each in result.words]
        return _dumps(content)
    entries = []
    for each in _alternatives(result, max_alternatives):
        entry: dict[str, Any] = {"confidence": round(each.confidence, 6), "text": each.text}
        if with_words and each.text:
            entry["result"] = _timed(each.text, result.words)
        entries.append(entry)
    return _dumps({"alternatives": entries})


def result_nlsml(result: Result, max_alternatives: int) -> str:
    """As after ``SetNLSML(True)``."""
    body = "".join(
        f'<interpretation grammar="default" confidence="{each.confidence:g}">\n'
        f'<input mode="speech">{escape(each.text)}</input>\n'
        f"<instance>{escape(each.text)}</instance>\n"
        "</interpretation>\n"
        for each in _alternatives(result, max_alternatives)
        if each.text
    )
    return f'<?xml version="1.0"?>\n<result grammar="default">\n{body or _NO_INPUT}</result>\n'
