"""Builds L and L_disambig, in the shape of an existing lang dir's or in the usual one."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import MAX_WORD_PHONES, Lang, Pronunciation, likeliest

Arc = tuple[int, int, int, int, float]  # src, dst, phone, word, cost


class WordJunctions(NamedTuple):
    """How a pronunciation hangs between words. Silence probabilities may make these a word's own."""

    entries: tuple[tuple[int, float], ...]  # state, cost
    exits: tuple[tuple[int, int, float], ...]  # a last label (or 0), state, cost


class WordPath(NamedTuple):
    word: int
    phones: tuple[int, ...]
    cost: float
    joints: WordJunctions


@dataclass(frozen=True)
class LexiconSkeleton:
    """All of ``L_disambig.fst`` but the pronunciations: its start, silence, back-off and any phone loop."""

    arcs: Sequence[Arc]
    finals: dict[int, float]

    @staticmethod
    def usual(
        silence: int, probability: float, after_silence: int, back_off: tuple[int, int]
    ) -> tuple["LexiconSkeleton", WordJunctions]:
        """``after_silence`` is a disambiguation symbol, and ``back_off`` is #0 as a phone and a word."""
        if not probability:
            return LexiconSkeleton([(0, 0, *back_off, 0.0)], {0: 0.0}), WordJunctions(
                ((0, 0.0),), ((0, 0, 0.0),)
            )
        endings = ((0, 1, -math.log1p(-probability)), (0, 2, -math.log(probability)))
        arcs = [(0, state, 0, 0, cost) for _, state, cost in endings]
        arcs += [(2, 3, silence, 0, 0.0), (3, 1, after_silence, 0, 0.0), (1, 1, *back_off, 0.0)]
        return LexiconSkeleton(arcs, {1: 0.0}), WordJunctions(((1, 0.0),), endings)

    def build(self, paths: Sequence[WordPath], marks: Sequence[int], drop: Sequence[int] = ()) -> Fst:
        """``marks`` is each path's disambiguation symbol or 0. The symbols in ``drop`` are left out."""
        arcs = [
            (src, dst, 0 if phone in drop else phone, word, cost)
            for src, dst, phone, word, cost in self.arcs
            if not (word and phone in drop and src == dst)
        ]
        size = 1 + max(max(arc[:2]) for arc in self.arcs) if self.arcs else 1
        for (word, phones, cost, (entries, exits)), mark in zip(paths, marks):
            labels = (*phones, mark) if mark else phones
            tailed = any(tail for tail, _, _ in exits)
            sources = [(state, word, cost + extra) for state, extra in entries]
            for label in labels if tailed else labels[:-1]:
                arcs += [(state, size, label, output, paid) for state, output, paid in sources]
                sources, size = [(size, 0, 0.0)], size + 1
            for tail, end, extra in exits:
                label = (0 if tail in drop else tail) if tailed else labels[-1]
                arcs += [(state, end, label, output, paid + extra) for state, output, paid in sources]
        return Fst.from_arcs(arcs, self.finals).sorted_by("olabel")


def disambiguators(paths: Sequence[WordPath], silence: int | None) -> list[int]:
    """A number from 1 for each pronunciation that repeats or begins another, or is the silence; else 0."""
    repeats = Counter(path.phones for path in paths)
    prefixes = {path.phones[:size] for path in paths for size in range(1, len(path.phones))} | {(silence,)}
    used: Counter[tuple[int, ...]] = Counter()
    numbers = []
    for path in paths:
        used[path.phones] += repeats[path.phones] > 1 or path.phones in prefixes
        numbers.append(used[path.phones])
    return numbers


def with_pronunciations(
    frame: LexiconSkeleton, paths: Sequence[WordPath], more: Sequence[Pronunciation]
) -> tuple[LexiconSkeleton, list[WordPath]]:
    """Each new one joins its neighbours as its word's likeliest pronunciation does."""
    best = likeliest(paths)
    return frame, sorted([*paths, *(WordPath(*each, best[each.word].joints) for each in more)])


def disambiguated_lexicon(
    frame: LexiconSkeleton, paths: Sequence[WordPath], lang: Lang
) -> tuple[Fst, set[int]]:
    """L with disambiguation symbols above the phones of ``lang``, and all such symbols."""
    top = max(lang.phones)
    marks = [number and top + number for number in disambiguators(paths, lang.optional_silence)]
    return frame.build(paths, marks), (lang.disambig | set(marks)) - {0}


def split_lexicon_fst(lang: Lang) -> tuple[LexiconSkeleton, list[WordPath]]:
    """The frame and the pronunciations of a lang dir's ``L_disambig.fst``."""
    source, fst = lang.path / "L_disambig.fst", lang.disambiguated_lexicon_fst
    arcs, first = fst.arcs.tolist(), fst.first.tolist()  # (phone, word, cost, dst)
    number, frame_arcs, queue = {fst.start: 0}, [], [fst.start]
    starts = []
    for state in queue:
        for arc in arcs[first[state] : first[state + 1]]:
            phone, word, cost, dst = arc
            if word and word != lang.phone_loop and not (dst == state and phone in lang.disambig):
                starts.append((state, arc))
                continue
            if dst not in number:
                number[dst] = len(number)
                queue.append(dst)
            frame_arcs.append((number[state], number[dst], phone, word, cost))
    finals = {index: float(fst.final[state]) for state, index in number.items() if fst.final[state] < np.inf}
    between = {phone for _, _, phone, word, _ in frame_arcs if not word}

    def walk(arc: tuple[int, int, float, int]) -> Iterator[tuple[tuple[int, ...], int, int, float]]:
        """(phones, last label, end state, cost) of each way to finish a word: a chain that may fork last."""
        labels, cost, state = [arc[0]], arc[2], arc[3]
        while state not in number and len(labels) < MAX_WORD_PHONES:
            leaving = arcs[first[state] : first[state + 1]]
            if all(dst in number for *_, dst in leaving):
                tailed = len({phone for phone, *_ in leaving}) > 1
                for phone, _, extra, dst in leaving:
                    yield (*labels, *[phone] * (not tailed)), phone * tailed, number[dst], cost + extra
                return
            if len(leaving) > 1:
                break
            labels, cost, state = [*labels, leaving[0][0]], cost + leaving[0][2], leaving[0][3]
        if state not in number:
            raise bad_file(
                source, "is not a list of pronunciations", "Give a lang dir from utils/prepare_lang.sh"
            )
        yield tuple(labels), 0, number[state], cost

    ways: dict[tuple[int, tuple[int, ...]], dict[tuple[int, int, int], float]] = {}
    for state, arc in starts:
        for labels, tail, end, cost in walk(arc):
            phones = tuple(label for label in labels if label and label not in lang.disambig)
            ways.setdefault((arc[1], phones), {})[number[state], tail, end] = cost
    if not ways or not all(phones and lang.phones.keys() >= {*phones, *between} for _, phones in ways):
        raise bad_file(source, "does not fit phones.txt", "Give a lang dir from utils/prepare_lang.sh")
    paths = []
    for (word, phones), costs in sorted(ways.items()):
        # A cost is the sum of an entry's and an exit's, so the cheapest way's row and column give all.
        (entry, *leave), least = min(costs.items(), key=lambda item: item[1])
        entries = tuple((src, cost - least) for (src, *rest), cost in costs.items() if rest == leave)
        exits = tuple((tail, end, cost - least) for (src, tail, end), cost in costs.items() if src == entry)
        paths.append(WordPath(word, phones, least, WordJunctions(entries, exits)))
    return LexiconSkeleton(frame_arcs, finals), paths
