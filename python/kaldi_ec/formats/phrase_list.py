"""Lists of phrases: one a line or in Vosk's JSON list, each a sentence or a template in hassil's syntax."""

import json
import math
import os
import re
from collections.abc import Container, Iterable
from typing import Any, NamedTuple

from kaldi_ec.errors import KaldiEcError, PathLike, bad_file
from kaldi_ec.formats.text import read_text

MOST_SENTENCES = 50_000  # that all the templates of a list may stand for
_UNKNOWN = "[unk]"  # Vosk's entry for all other speech, which is rejected here in any case
_JSON = re.compile(r"""\s*(\[\s*("|'[^'\n]*'\s*[,\]]|\]\s*$)|\{\s*")""")
_GIVE_JSON = 'Write it as ["lights on", "lights off"], or give one phrase on each line'
_MARKS = re.compile(r"[][(){}|]")
_INNERMOST_GROUP = re.compile(r"\([^][()]*\)|\[[^][()]*\]")


class Phrase(NamedTuple):
    """An entry of a list as it was written, and where."""

    text: str
    path: PathLike | None = None
    line: int | None = None

    def error(self, problem: str, fix: str) -> KaldiEcError:
        if self.path is None:
            return KaldiEcError(f"The phrase {self.text!r} {problem}. {fix}.")
        return bad_file(self.path, f"the phrase {self.text!r} {problem}", fix, self.line)

    def sentences(self, vocabulary: Container[str], most: int = MOST_SENTENCES) -> list[list[str]]:
        """The tokens of each sentence that it stands for. A word such as ``[noise]`` is no template."""
        tokens = _tokens(self.text)
        if not any(_MARKS.search(token) for token in tokens if token not in vocabulary):
            return [tokens]
        from hassil import parse_sentence
        from hassil.parser import ParseError
        from hassil.sample import sample_sentence

        template = " ".join(re.sub(r"(\W)", r"\\\1", each) if each in vocabulary else each for each in tokens)
        self._check_marks(re.sub(r"\\.", "", template))
        try:
            parsed = parse_sentence(template)
        except (ParseError, RecursionError):
            raise self.error("is not a template", "Write [optional words] and (one|another)") from None
        if _count(parsed.expression) > most:
            raise self.error(f"takes the list past {MOST_SENTENCES:,} sentences", "Give it fewer choices")
        return [each.split() for each in sample_sentence(parsed) if each.strip()]

    def _check_marks(self, template: str) -> None:
        if re.search(r"[{}<>]", template):
            raise self.error("names a {list} or a <rule>", "Write its choices out, as (one|another)")
        while _INNERMOST_GROUP.search(template):
            template = _INNERMOST_GROUP.sub("", template)
        if unpaired := re.search(r"[][()]", template):
            raise self.error(f"has an unpaired '{unpaired[0]}'", "Write [optional words] and (one|another)")


def _tokens(text: str) -> list[str]:
    return [token for token in text.split() if token.lower() != _UNKNOWN]


def _count(expression: Any) -> int:
    """The number of sentences in a parsed template."""
    from hassil import Alternative, Group, Permutation

    if not isinstance(expression, Group):
        return 1
    counts = [_count(each) for each in expression.items]
    if isinstance(expression, Alternative):
        return sum(counts)
    return math.prod(counts) * (math.factorial(len(counts)) if isinstance(expression, Permutation) else 1)


def _from_json(text: str, path: PathLike) -> list[str]:
    try:
        entries = json.loads(text)
    except json.JSONDecodeError as error:
        raise bad_file(path, f"is not a JSON list ({error.msg})", _GIVE_JSON, error.lineno) from None
    if not (isinstance(entries, list) and all(isinstance(each, str) for each in entries)):
        raise bad_file(path, "is JSON, but not a list of strings", _GIVE_JSON)
    return entries


def read_phrases(path: PathLike) -> list[Phrase]:
    text = read_text(path)
    if _JSON.match(text):
        entries = _from_json(text, path)
        starts = (match.start() for match in re.finditer(r'"(?:[^"\\]|\\.)*"', text))
        found = [Phrase(each, path, text.count("\n", 0, at) + 1) for each, at in zip(entries, starts)]
    else:
        found = [Phrase(line.strip(), path, number) for number, line in enumerate(text.split("\n"), 1)]
    if not (phrases := [each for each in found if _tokens(each.text)]):
        raise bad_file(path, "has no phrases", "Give one on each line")
    return phrases


def given_phrases(phrases: Any) -> list[Phrase]:
    """From Python: strings, the JSON text that Vosk takes, or a file as a ``Path``."""
    if isinstance(phrases, os.PathLike):
        return read_phrases(phrases)
    if isinstance(phrases, str) and _JSON.match(phrases):
        phrases = _from_json(phrases, "phrases")
    found = []
    for each in phrases if isinstance(phrases, Iterable) and not isinstance(phrases, str) else ():
        if not isinstance(each, str) or not each.strip():
            raise KaldiEcError(f"The phrase {each!r} has no words. Give each phrase as a string.")
        if _tokens(each):
            found.append(Phrase(each))
    if not found:
        raise KaldiEcError('Give the phrases as a list of at least one, such as ["lights on", "lights off"].')
    return found
