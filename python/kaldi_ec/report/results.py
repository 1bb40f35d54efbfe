"""Word errors before and after, for one speaker or for all."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from kaldi_ec.errors import PathLike
from kaldi_ec.scoring.score import Score, compare_errors
from kaldi_ec.scoring.significance import Comparison
from kaldi_ec.scoring.wer import Errors, align_words, sum_errors

SHOWN_UTTERANCES = 20
SHOWN_MISTAKES = 10
LEVEL = 0.05  # of significance
_AROUND = 4  # words on each side, in an example
_LEAST_CHANGED = 6  # with fewer, even all going one way has a chance above LEVEL

WordPair = tuple[str | None, str | None]  # reference, hypothesis
Aligned = list[WordPair]


class Change(NamedTuple):
    """An utterance on which two systems make different numbers of errors."""

    utt: str
    said: list[str]
    before: Aligned
    after: Aligned
    errors_before: int
    errors_after: int


class Mistake(NamedTuple):
    """A word error, how often each system made it, and an utterance that has it."""

    said: str | None
    found: str | None
    before: int
    after: int
    utt: str
    example: Aligned  # the words around it


@dataclass(frozen=True)
class SystemResult:
    before: Errors
    after: Errors | None
    comparison: Comparison | None
    verdict: str
    fixed: list[Change]  # the first SHOWN_UTTERANCES
    broken: list[Change]
    fewer: int  # utterances with fewer errors after
    more: int  # and with more
    now_right: int  # utterances that became wholly right
    now_wrong: int  # and that ceased to be
    mistakes: list[Mistake]
    said: Counter[str]  # the words of the references
    swapped: Counter[frozenset[str | None]]  # how often two words were taken for each other, before

    def mixed_up(self, first: str, second: str) -> int:
        return self.swapped[frozenset((first, second))]


def short_names(paths: Sequence[PathLike]) -> list[str]:
    """Paths without the folders that they share, which tell a reader nothing and may be private."""
    whole = [os.path.abspath(path) for path in paths]
    shared = os.path.commonpath([os.path.dirname(path) for path in whole]) if whole else ""
    return [os.path.relpath(path, shared) for path in whole]


def verdict(before: Score, after: Score, utts: Sequence[str], comparison: Comparison) -> str:
    changed = sum(before.utterances[utt].total != after.utterances[utt].total for utt in utts)
    if not changed:
        return "no change"
    if comparison.p_value >= LEVEL:
        return "could be chance"
    if changed < _LEAST_CHANGED:
        return "too few to tell"
    return "better" if comparison.difference < 0 else "worse"


def _aligned(system: Score, utt: str) -> Aligned:
    ref = system._references[utt]
    hyp = system._hypotheses.get(utt, [])
    return align_words(ref, hyp) if ref or hyp else []


def _mistakes(system: Score, utts: Sequence[str]) -> dict[WordPair, list[str]]:
    """The utterances in which each word error was made."""
    found: dict[WordPair, list[str]] = {}
    for utt in utts:
        for pair in _aligned(system, utt) if system.utterances[utt].total else ():
            if pair[0] != pair[1]:
                found.setdefault(pair, []).append(utt)
    return found


def _commonest(
    before: Score, after: Score, first: dict[WordPair, list[str]], second: dict[WordPair, list[str]]
) -> list[Mistake]:
    """``first`` and ``second`` are the ``_mistakes`` of ``before`` and ``after``."""
    ranked = []
    for pair in first | second:
        system, where = (before, first[pair]) if pair in first else (after, second[pair])
        errors, utt = min((system.utterances[utt].total, utt) for utt in where)
        counts = len(first.get(pair, ())), len(second.get(pair, ()))
        # Among equals, one word for another in an otherwise good utterance tells the most.
        ranked.append(((-max(counts), None in pair, errors), pair, counts, system, utt))
    found: list[Mistake] = []
    for _, pair, counts, system, utt in sorted(ranked, key=lambda each: each[0]):
        if len(found) < SHOWN_MISTAKES and (max(counts) > 1 or all(utt != each.utt for each in found)):
            aligned = _aligned(system, utt)
            at = aligned.index(pair)
            found.append(Mistake(*pair, *counts, utt, aligned[max(at - _AROUND, 0) : at + _AROUND + 1]))
    return found


def result(before: Score, after: Score | None, utts: Sequence[str]) -> SystemResult:
    """How ``after`` differs from ``before`` on these utterances; with no ``after``, the mistakes alone."""
    last = after or before
    first = _mistakes(before, utts)
    second = _mistakes(last, utts)
    errors = {utt: (before.utterances[utt].total, last.utterances[utt].total) for utt in utts}
    fewer = [utt for utt, (old, new) in errors.items() if new < old]
    more = [utt for utt, (old, new) in errors.items() if new > old]

    def changes(chosen: list[str]) -> list[Change]:
        chosen = sorted(chosen, key=lambda utt: (min(errors[utt]) > 0, min(errors[utt]) - max(errors[utt])))
        return [
            Change(utt, before._references[utt], _aligned(before, utt), _aligned(last, utt), *errors[utt])
            for utt in chosen[:SHOWN_UTTERANCES]
        ]

    comparison = compare_errors(before.utterances, after.utterances, utts) if after else None
    return SystemResult(
        sum_errors(before.utterances[utt] for utt in utts),
        sum_errors(after.utterances[utt] for utt in utts) if after else None,
        comparison,
        verdict(before, last, utts, comparison) if comparison else "",
        changes(fewer),
        changes(more),
        len(fewer),
        len(more),
        sum(not errors[utt][1] for utt in fewer),
        sum(not errors[utt][0] for utt in more),
        _commonest(before, last, first, second),
        Counter(word for utt in utts for word in before._references[utt]),
        Counter(frozenset(pair) for pair, where in first.items() for _ in where),
    )
