"""Pronunciation variants: the likely paths of C ∘ L, and those that earn their place in a graph."""

import difflib
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.inventory import Inventory, word_units
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.marks import position_tags
from kaldi_ec.graph.lexicon_fst import WordPath
from kaldi_ec.graph.word_use import WordUse, word_use
from kaldi_ec.progress import progress
from kaldi_ec.search.edit_transducer import NONE, EditTransducer

GROWTH, COST_SCALE = 2.5, 1.2  # the defaults
_GROWTH_PER_BUDGET = 0.75  # measured with triphones and a bigram: variants share much of the graph
_BEAM = 5.0
# Frequent words are cheap to vary for what they cover, but their variants are short and confusable.
FREQUENCY_POWER = 0.5
MAX_WORDS = 30_000  # only the most frequent get variants
_KEPT = 24  # partial strings kept after each phone

PhoneString = tuple[int, ...]  # phones of the inventory


class EditExpander:
    """Runs an edit transducer forwards: from a word's units to the phone strings it may be heard as."""

    def __init__(self, edits: EditTransducer, inventory: Inventory, sayable: np.ndarray) -> None:
        """``sayable`` marks the phones that a variant may use. Heard symbols become the nearest of them."""
        self._edits, self._columns = edits, edits.column.tolist()
        apart = np.where(sayable[:, None], inventory.distance, np.inf)
        usable = (apart.min(axis=0) < 1.5) & (np.arange(inventory.nothing) < inventory.nothing - 1)
        self._as_phone = np.eye(len(sayable))[apart.argmin(axis=0)].T * usable
        self._moves: dict[tuple[int, int, bool], list[tuple[float, PhoneString, int]]] = {}

    def _choices(self, costs: np.ndarray) -> list[tuple[float, PhoneString]]:
        mass = self._as_phone @ np.exp(-costs)
        likely = np.flatnonzero(mass > math.exp(-2 * _BEAM))
        return [(cost, (phone,)) for cost, phone in zip((-np.log(mass[likely])).tolist(), likely.tolist())]

    def _steps(self, state: int, unit: int, inserting: bool) -> list[tuple[float, PhoneString, int]]:
        """(cost, sounds, next state) for taking ``unit``, or for one insertion after it. Cheapest first."""
        edits, key = self._edits, (state, self._columns[unit], inserting)
        if key not in self._moves:
            found: list[tuple[float, PhoneString, int]] = []
            if state == 0:
                found += [
                    (*c, 0)
                    for c in self._choices((edits.insert if inserting else edits.substitute)[:, key[1]])
                ]
                found += [] if inserting else [(edits.delete[key[1]], (), 0)]
            phone = NONE if inserting else edits.phone[unit]
            arcs = edits.arcs
            for _, dst, _, emission, cost in (
                arcs[(arcs["src"] == state) & (arcs["phone"] == phone)] if len(arcs) else ()
            ):
                choices = [(0.0, ())] if emission == NONE else self._choices(edits.emissions[:, emission])
                found += [(cost + extra, sounds, int(dst)) for extra, sounds in choices]
            self._moves[key] = sorted((float(cost), sounds, dst) for cost, sounds, dst in found)
        return self._moves[key]

    def strings(self, units: Iterable[int]) -> dict[PhoneString, float]:
        """The likeliest strings that keep at least one phone, with their costs."""
        paths: dict[tuple[PhoneString, int], float] = {((), 0): 0.0}
        for unit in units:
            paths = frontier = self._extend(paths, unit, False, np.inf)
            for _ in range(2):
                frontier = self._extend(frontier, unit, True, min(paths.values(), default=0.0) + _BEAM)
                paths = paths | {key: min(cost, paths.get(key, cost)) for key, cost in frontier.items()}
            paths = dict(sorted(paths.items(), key=itemgetter(1))[:_KEPT])
        return {sounds: cost for (sounds, state), cost in paths.items() if sounds and not state}

    def _extend(
        self, paths: dict[tuple[PhoneString, int], float], unit: int, inserting: bool, cutoff: float
    ) -> dict[tuple[PhoneString, int], float]:
        longer: dict[tuple[PhoneString, int], float] = {}
        steps = {state: self._steps(state, unit, inserting) for state in {state for _, state in paths}}
        for (sounds, state), paid in paths.items():
            for cost, more, dst in steps[state]:
                if (total := paid + cost) > cutoff:
                    break
                if total + _BEAM < cutoff:
                    cutoff = total + _BEAM
                if total < longer.get(key := (sounds + more, dst), math.inf):
                    longer[key] = total
        return longer


class Variant(NamedTuple):
    source: WordPath
    phones: tuple[int, ...]
    cost: float  # of being heard so
    excess: float  # that cost less the source's own

    def path(self, scale: float) -> WordPath:
        return self.source._replace(phones=self.phones, cost=self.source.cost + scale * max(self.excess, 0.0))


class Variants:
    """Proposes variants in a lang dir's own phones, with their stress digits and position tags."""

    def __init__(self, lang: Lang, paths: Sequence[WordPath], inventory: Inventory) -> None:
        self._lang, self._inventory, self._base = lang, inventory, lang.bases
        self.by_word: dict[int, list[WordPath]] = {}
        for path in paths:
            self.by_word.setdefault(path.word, []).append(path)
        used = Counter(phone for path in paths for phone in path.phones if phone not in lang.silence)
        self._usual = {
            self._base[p]: lang.marks.plain(lang.phones[p]) for p, _ in reversed(used.most_common())
        }
        self._sayable = np.array([phone in self._usual for phone in inventory.phones])

    def _spell(self, sounds: list[str], source: WordPath) -> tuple[int, ...] | None:
        """Kept phones keep their stress, and a changed vowel takes that of the one it replaces."""
        ids, bases = self._lang.phone_ids, [self._base[phone] for phone in source.phones]
        stress = [
            self._lang.marks.plain(self._lang.phones[p])[len(base) :] for p, base in zip(source.phones, bases)
        ]
        marks = [""] * len(sounds)
        if any(stress):
            for _, a, a_end, b, b_end in difflib.SequenceMatcher(None, bases, sounds).get_opcodes():
                marks[b:b_end] = (stress[a:a_end] + marks[b:b_end])[: b_end - b]
        tags = position_tags(len(sounds)) if self._lang.marks.positions else [""] * len(sounds)
        found = [
            ids.get(s + mark + tag) or ids.get(self._usual[s] + tag, 0)
            for s, mark, tag in zip(sounds, marks, tags)
        ]
        return tuple(found) if all(found) else None

    def of(self, word: int, speech: EditExpander, most: int = _KEPT) -> list[Variant]:
        """The ``most`` likeliest of each pronunciation, without those that the word already has.

        Words of silence or noise get none.
        """
        inventory, sources = self._inventory, self.by_word.get(word, [])
        known = [[self._base[phone] for phone in source.phones] for source in sources]
        found: dict[PhoneString, Variant] = {}
        for source, bases in zip(sources, known):
            if not self._lang.silence.isdisjoint(source.phones):
                continue
            strings = speech.strings(inventory.unit_ids[unit] for unit in word_units(bases))
            own = strings.get(
                tuple(inventory.phone_ids[p] for p in bases), max(strings.values(), default=0.0)
            )
            left = most
            for sounds, cost in strings.items():
                names = [inventory.phones[sound] for sound in sounds]
                better = sounds not in found or cost < found[sounds].cost
                if better and names not in known and (phones := self._spell(names, source)):
                    found[sounds] = Variant(source, phones, cost, cost - own)
                    if not (left := left - 1):
                        break
        return list(found.values())

    @cached_property
    def _word_use(self) -> WordUse:
        return word_use(self._lang.grammar, max(self._lang.words) + 1)

    def speech(self, edits: EditTransducer) -> EditExpander:
        return EditExpander(edits, self._inventory, self._sayable)

    def for_growth(
        self, edits: EditTransducer, growth: float, most_words: int | None = None
    ) -> list[Variant]:
        """Those that make the graph about ``growth`` times as large, or its ``most_words`` commonest."""
        return self.within_budget(edits, (growth - 1) / _GROWTH_PER_BUDGET, most_words)

    def within_budget(
        self, edits: EditTransducer, budget: float, most_words: int | None = None
    ) -> list[Variant]:
        """The variants of most use for their size, up to ``budget`` times the size of the words of G.

        A pronunciation's size is its length, plus the arcs of G that carry its word.
        """
        share, arcs = self._word_use
        words = sorted((word for word in self.by_word if arcs[word]), key=lambda word: -share[word])[
            :most_words
        ]
        paths = [path for word in words for path in self.by_word[word]]
        room = budget * sum(arcs[path.word] + len(path.phones) for path in paths)
        speech = self.speech(edits)
        variants = [
            variant
            for word in progress(words[:MAX_WORDS], "proposing variants")
            for variant in self.of(word, speech)
        ]
        owner = np.array([variant.source.word for variant in variants], int)
        size = arcs[owner] + [len(variant.phones) for variant in variants]
        use = share[owner] ** FREQUENCY_POWER * np.exp([-variant.cost for variant in variants])
        order = np.argsort(-use / size, kind="stable")
        return [variants[index] for index in order[np.cumsum(size[order]) <= room]]
