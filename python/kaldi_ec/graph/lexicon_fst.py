"""Builds L and L_disambig, in the shape of an existing lang dir's or in the usual one."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kaldi_ec.errors import bad_file
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.lang_dir import MAX_WORD_PHONES, Lang, Pronunciation, likeliest

Arc = tuple[int, int, int, int, float]  # src, dst, phone, word, cost


class WordJunctions(NamedTuple):
    """The arcs by which a pronunciation leaves and rejoins the ``LexiconSkeleton``.

    With word-dependent silence probabilities, they differ from word to word.
    """

    entries: tuple[tuple[int, float], ...]  # state, cost
    exits: tuple[tuple[int, int, float], ...]  # a last label (or 0), state, cost


class WordPath(NamedTuple):
    """One pronunciation as a path of L."""

    word: int
    phones: tuple[int, ...]
    cost: float
    junctions: WordJunctions


@dataclass(frozen=True)
class LexiconSkeleton:
    """All of ``L_disambig.fst`` but the pronunciations: its start, silence, back-off and any phone loop."""

    arcs: Sequence[Arc]
    finals: dict[int, float]

    @staticmethod
    def usual(
        silence: int, probability: float, after_silence: int, back_off: tuple[int, int]
    ) -> tuple["LexiconSkeleton", WordJunctions]:
        """The skeleton and junctions of utils/make_lexicon_fst.pl, for a silence of this ``probability``.

        ``after_silence`` is a disambiguation symbol, and ``back_off`` is #0 as a phone and as a word.
        """
        if not probability:
            skeleton = LexiconSkeleton([(0, 0, *back_off, 0.0)], {0: 0.0})
            return skeleton, WordJunctions(((0, 0.0),), ((0, 0, 0.0),))
        endings = ((0, 1, -math.log1p(-probability)), (0, 2, -math.log(probability)))
        arcs = [(0, state, 0, 0, cost) for _, state, cost in endings]
        arcs += [(2, 3, silence, 0, 0.0), (3, 1, after_silence, 0, 0.0), (1, 1, *back_off, 0.0)]
        return LexiconSkeleton(arcs, {1: 0.0}), WordJunctions(((1, 0.0),), endings)

    def build(self, paths: Sequence[WordPath], marks: Sequence[int], drop: Sequence[int] = ()) -> Fst:
        """L with these pronunciations.

        ``marks`` has each path's disambiguation symbol, or 0. The symbols in ``drop`` are left out.
        """
        arcs = [
            (src, dst, 0 if phone in drop else phone, word, cost)
            for src, dst, phone, word, cost in self.arcs
            if not (word and phone in drop and src == dst)
        ]
        size = 1 + max(max(arc[:2]) for arc in self.arcs) if self.arcs else 1
        for (word, phones, cost, (entries, exits)), mark in zip(paths, marks):
            labels = (*phones, mark) if mark else phones
            has_exit_labels = any(exit_label for exit_label, _, _ in exits)
            sources = [(state, word, cost + extra) for state, extra in entries]
            for label in labels if has_exit_labels else labels[:-1]:
                arcs += [(state, size, label, output, arc_cost) for state, output, arc_cost in sources]
                sources = [(size, 0, 0.0)]
                size += 1
            for exit_label, end, extra in exits:
                label = (0 if exit_label in drop else exit_label) if has_exit_labels else labels[-1]
                arcs += [(state, end, label, output, arc_cost + extra) for state, output, arc_cost in sources]
        return Fst.from_arcs(arcs, self.finals).sorted_by("olabel")


def disambiguators(paths: Sequence[WordPath], silence: int | None) -> list[int]:
    """As utils/add_lex_disambig.pl: the n of each pronunciation's symbol #n, or 0 if it needs none.

    It needs one if it repeats another, is a prefix of another, or is the optional silence.
    """
    repeats = Counter(path.phones for path in paths)
    prefixes = {path.phones[:size] for path in paths for size in range(1, len(path.phones))} | {(silence,)}
    used: Counter[tuple[int, ...]] = Counter()
    numbers = []
    for path in paths:
        if repeats[path.phones] > 1 or path.phones in prefixes:
            used[path.phones] += 1
        numbers.append(used[path.phones])
    return numbers


def with_pronunciations(
    skeleton: LexiconSkeleton, paths: Sequence[WordPath], more: Sequence[Pronunciation]
) -> tuple[LexiconSkeleton, list[WordPath]]:
    """Adds the pronunciations ``more``, each with the junctions of its word's likeliest one."""
    best = likeliest(paths)
    return skeleton, sorted([*paths, *(WordPath(*each, best[each.word].junctions) for each in more)])


def disambiguated_lexicon(
    skeleton: LexiconSkeleton, paths: Sequence[WordPath], lang: Lang
) -> tuple[Fst, set[int]]:
    """L with disambiguation symbols above the phones of ``lang``, and all such symbols."""
    top = max(lang.phones)
    marks = [top + number if number else 0 for number in disambiguators(paths, lang.optional_silence)]
    return skeleton.build(paths, marks), (lang.disambig | set(marks)) - {0}


def usual_lexicon(lang: Lang, entries: Sequence[Pronunciation]) -> tuple[LexiconSkeleton, list[WordPath]]:
    """What ``split_lexicon_fst`` finds in the usual L of these entries, with silence half of the time."""
    back_off = (lang.phone_ids["#0"], lang.word_ids["#0"])
    skeleton, usual = LexiconSkeleton.usual(lang.optional_silence or 0, 0.5, lang.phone_ids["#1"], back_off)
    junctions = usual._replace(exits=tuple((label, state, 0.0) for label, state, _ in usual.exits))
    ending = math.log(2)
    return skeleton, [WordPath(word, phones, cost + ending, junctions) for word, phones, cost in entries]


def paths_by_word(paths: Iterable[WordPath]) -> dict[int, list[WordPath]]:
    found: dict[int, list[WordPath]] = {}
    for path in paths:
        found.setdefault(path.word, []).append(path)
    return found


class UsualPaths(Mapping[int, list[WordPath]]):
    """The ``paths_by_word`` of a lang dir with no ``L.fst``. A word's are made when they are asked for."""

    def __init__(self, lang: Lang) -> None:
        self._lang = lang
        self._words = np.unique(lang.lexicon_table.words)

    def __getitem__(self, word: int) -> list[WordPath]:
        if not (entries := self._lang.lexicon_table.rows_of([word])):
            raise KeyError(word)
        return usual_lexicon(self._lang, entries)[1]

    def __iter__(self) -> Iterator[int]:
        return iter(self._words.tolist())

    def __len__(self) -> int:
        return len(self._words)


def split_lexicon_fst(lang: Lang) -> tuple[LexiconSkeleton, list[WordPath]]:
    """The skeleton and the pronunciations of a lang dir's ``L_disambig.fst``."""
    if not lang.has_lexicon_fst:
        return usual_lexicon(lang, lang.pronunciations)
    source = lang.path / "L_disambig.fst"
    fst = lang.disambiguated_lexicon_fst
    arcs = fst.arcs.tolist()  # (phone, word, cost, dst)
    first = fst.first.tolist()
    number = {fst.start: 0}
    skeleton_arcs = []
    queue = [fst.start]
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
            skeleton_arcs.append((number[state], number[dst], phone, word, cost))
    finals = {index: float(fst.final[state]) for state, index in number.items() if fst.final[state] < np.inf}
    skeleton_phones = {phone for _, _, phone, word, _ in skeleton_arcs if not word}

    def walk(arc: tuple[int, int, float, int]) -> Iterator[tuple[tuple[int, ...], int, int, float]]:
        """(phones, last label, end state, cost) of each way to finish a word: a chain that may fork last."""
        labels = [arc[0]]
        cost = arc[2]
        state = arc[3]
        while state not in number and len(labels) < MAX_WORD_PHONES:
            leaving = arcs[first[state] : first[state + 1]]
            if all(dst in number for *_, dst in leaving):
                has_exit_labels = len({phone for phone, *_ in leaving}) > 1
                for phone, _, extra, dst in leaving:
                    if has_exit_labels:
                        yield tuple(labels), phone, number[dst], cost + extra
                    else:
                        yield (*labels, phone), 0, number[dst], cost + extra
                return
            if len(leaving) > 1:
                break
            labels = [*labels, leaving[0][0]]
            cost = cost + leaving[0][2]
            state = leaving[0][3]
        if state not in number:
            raise bad_file(
                source, "is not a list of pronunciations", "Give a lang dir from utils/prepare_lang.sh"
            )
        yield tuple(labels), 0, number[state], cost

    junction_costs: dict[tuple[int, tuple[int, ...]], dict[tuple[int, int, int], float]] = {}
    for state, arc in starts:
        for labels, exit_label, end, cost in walk(arc):
            phones = tuple(label for label in labels if label and label not in lang.disambig)
            junction_costs.setdefault((arc[1], phones), {})[number[state], exit_label, end] = cost
    if not junction_costs or not all(
        phones and lang.phones.keys() >= {*phones, *skeleton_phones} for _, phones in junction_costs
    ):
        raise bad_file(source, "does not fit phones.txt", "Give a lang dir from utils/prepare_lang.sh")
    paths = []
    for (word, phones), costs in sorted(junction_costs.items()):
        # A cost is the sum of an entry's and an exit's, so the cheapest way's row and column give all.
        (entry, *leave), least = min(costs.items(), key=lambda item: item[1])
        entries = tuple((src, cost - least) for (src, *rest), cost in costs.items() if rest == leave)
        exits = tuple(
            (exit_label, end, cost - least) for (src, exit_label, end), cost in costs.items() if src == entry
        )
        paths.append(WordPath(word, phones, least, WordJunctions(entries, exits)))
    return LexiconSkeleton(skeleton_arcs, finals), paths
