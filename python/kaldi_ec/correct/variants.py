"""Pronunciation variants: the likely paths of the error model C composed with L, within a size budget."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.inventory import Inventory, word_units
from kaldi_ec.formats.lang_dir import Lang
from kaldi_ec.formats.marks import position_tags
from kaldi_ec.graph.lexicon_fst import WordPath
from kaldi_ec.graph.word_use import grammar_use
from kaldi_ec.progress import progress
from kaldi_ec.search.edit_transducer import NONE, EditTransducer

GROWTH = 2.5  # the default factor by which variants may enlarge a graph
COST_SCALE = 1.2  # the default scale of their costs
_GROWTH_PER_BUDGET = 0.75  # measured with triphones and a bigram: variants share much of the graph
_BEAM = 5.0
# Frequent words are cheap to vary for what they cover, but their variants are short and confusable.
FREQUENCY_POWER = 0.5
MAX_WORDS = 30_000  # only the most frequent get variants
_MAX_PATHS = 24  # partial strings kept after each phone
_MAX_INSERTIONS = 2  # after each phone

PhoneString = tuple[int, ...]  # phone ids of the inventory
_Paths = dict[tuple[PhoneString, int], float]  # the cost of each (output so far, state of the transducer)
_Arc = tuple[float, PhoneString, int]  # cost, output, next state


class EditExpander:
    """Runs an edit transducer forwards: from a word's units to the phone strings it may be recognised as."""

    def __init__(self, edits: EditTransducer, inventory: Inventory, allowed: np.ndarray) -> None:
        """``allowed`` masks the phones that a variant may use. A recognised symbol becomes the nearest."""
        self._edits = edits
        self._columns = edits.column.tolist()
        distance = np.where(allowed[:, None], inventory.distance, np.inf)
        is_usable = distance.min(axis=0) < 1.5
        is_usable[-1] = False  # the symbol ``UNKNOWN``
        self._symbol_to_phone = np.eye(len(allowed))[distance.argmin(axis=0)].T * is_usable
        self._arc_cache: dict[tuple[int, int, bool], list[_Arc]] = {}

    def _outputs(self, symbol_costs: np.ndarray) -> list[tuple[float, PhoneString]]:
        """The likely phones with their costs, each summed over the recognised symbols that map to it."""
        mass = self._symbol_to_phone @ np.exp(-symbol_costs)
        likely = np.flatnonzero(mass > math.exp(-2 * _BEAM))
        return [(cost, (phone,)) for cost, phone in zip((-np.log(mass[likely])).tolist(), likely.tolist())]

    def _arcs(self, state: int, unit: int, inserting: bool) -> list[_Arc]:
        """The arcs from ``state`` that consume ``unit``, or insert one phone after it. Cheapest first."""
        column = self._columns[unit]
        key = (state, column, inserting)
        if key in self._arc_cache:
            return self._arc_cache[key]
        edits = self._edits
        found: list[_Arc] = []
        if state == 0:
            table = edits.insert if inserting else edits.substitute
            found += [(cost, output, 0) for cost, output in self._outputs(table[:, column])]
            if not inserting:
                found.append((edits.delete[column], (), 0))
        if len(edits.arcs):
            phone = NONE if inserting else edits.phone[unit]
            matches = (edits.arcs["src"] == state) & (edits.arcs["phone"] == phone)
            for _, dst, _, emission, cost in edits.arcs[matches]:
                outputs = [(0.0, ())] if emission == NONE else self._outputs(edits.emissions[:, emission])
                found += [(cost + extra, output, int(dst)) for extra, output in outputs]
        self._arc_cache[key] = sorted((float(cost), output, dst) for cost, output, dst in found)
        return self._arc_cache[key]

    def strings(self, units: Iterable[int]) -> dict[PhoneString, float]:
        """The likeliest non-empty outputs for ``units`` with their costs, cheapest first, by beam search."""
        paths: _Paths = {((), 0): 0.0}
        for unit in units:
            paths = frontier = self._extend(paths, unit, False, np.inf)
            for _ in range(_MAX_INSERTIONS):
                frontier = self._extend(frontier, unit, True, min(paths.values(), default=0.0) + _BEAM)
                paths = paths | {key: min(cost, paths.get(key, cost)) for key, cost in frontier.items()}
            paths = dict(sorted(paths.items(), key=itemgetter(1))[:_MAX_PATHS])
        return {phones: cost for (phones, state), cost in paths.items() if phones and state == 0}

    def _extend(self, paths: _Paths, unit: int, inserting: bool, cutoff: float) -> _Paths:
        """Extend each path by one arc. ``cutoff`` tightens to the beam around the best so far."""
        extended: _Paths = {}
        arcs = {state: self._arcs(state, unit, inserting) for state in {state for _, state in paths}}
        for (phones, state), path_cost in paths.items():
            for cost, output, dst in arcs[state]:
                total = path_cost + cost
                if total > cutoff:
                    break
                if total + _BEAM < cutoff:
                    cutoff = total + _BEAM
                key = (phones + output, dst)
                if total < extended.get(key, math.inf):
                    extended[key] = total
        return extended


class Variant(NamedTuple):
    """Another pronunciation of a word, derived from its lexicon entry ``source``."""

    source: WordPath
    phones: tuple[int, ...]  # phone ids of the lang dir
    cost: float  # of ``source`` being recognised as these phones
    excess: float  # that cost, less the cost of its being recognised as itself

    def path(self, scale: float) -> WordPath:
        """The variant as a lexicon entry, with ``scale`` times its excess cost."""
        return self.source._replace(phones=self.phones, cost=self.source.cost + scale * max(self.excess, 0.0))


class Variants:
    """Proposes variants in a lang dir's own phones, with their stress digits and position tags."""

    def __init__(self, lang: Lang, by_word: Mapping[int, Sequence[WordPath]], inventory: Inventory) -> None:
        self._lang = lang
        self._inventory = inventory
        self._base = lang.bases
        self.by_word = by_word
        # Each base phone with its commonest stress digit, as in AH -> AH0.
        self._commonest = {
            base: lang.marks.plain(lang.phones[phone])
            for base, phone in lang.lexicon_table.commonest_forms(lang.bases).items()
            if phone not in lang.silence
        }
        self._allowed = np.array([phone in self._commonest for phone in inventory.phones])

    def _lang_phones(self, names: list[str], source: WordPath) -> tuple[int, ...] | None:
        """The lang dir's phone ids for a variant's base phones, or None if it lacks one.

        Phones kept from ``source`` keep their stress, and a changed vowel takes that of the one it replaces.
        """
        lang = self._lang
        bases = [self._base[phone] for phone in source.phones]
        old_stress = [lang.marks.plain(lang.phones[p])[len(base) :] for p, base in zip(source.phones, bases)]
        stress = [""] * len(names)
        if any(old_stress):
            for _, old, old_end, new, new_end in difflib.SequenceMatcher(None, bases, names).get_opcodes():
                stress[new:new_end] = (old_stress[old:old_end] + stress[new:new_end])[: new_end - new]
        tags = position_tags(len(names)) if lang.marks.positions else [""] * len(names)
        ids = [
            lang.phone_ids.get(name + digit + tag) or lang.phone_ids.get(self._commonest[name] + tag, 0)
            for name, digit, tag in zip(names, stress, tags)
        ]
        return tuple(ids) if all(ids) else None

    def of(self, word: int, expander: EditExpander, limit: int = _MAX_PATHS) -> list[Variant]:
        """The likeliest variants of a word, up to ``limit`` for each pronunciation.

        Pronunciations that the word already has are left out. Words of silence or noise get no variants.
        """
        inventory = self._inventory
        sources = self.by_word.get(word, [])
        known = [[self._base[phone] for phone in source.phones] for source in sources]
        found: dict[PhoneString, Variant] = {}
        for source, bases in zip(sources, known):
            if not self._lang.silence.isdisjoint(source.phones):
                continue
            strings = expander.strings(inventory.unit_ids[unit] for unit in word_units(bases))
            unchanged = tuple(inventory.phone_ids[name] for name in bases)
            own_cost = strings.get(unchanged, max(strings.values(), default=0.0))
            count = 0
            for string, cost in strings.items():
                names = [inventory.phones[phone] for phone in string]
                is_cheapest = string not in found or cost < found[string].cost
                if is_cheapest and names not in known and (phones := self._lang_phones(names, source)):
                    found[string] = Variant(source, phones, cost, cost - own_cost)
                    count += 1
                    if count == limit:
                        break
        return list(found.values())

    def expander(self, edits: EditTransducer) -> EditExpander:
        return EditExpander(edits, self._inventory, self._allowed)

    def for_growth(self, edits: EditTransducer, growth: float, max_words: int | None = None) -> list[Variant]:
        """The variants of most use for their size, enough to make the graph about ``growth`` times as large.

        A pronunciation's size is its length, plus the arcs of G that carry its word. With ``max_words``, only
        that many of the commonest words are varied, and only their part of the graph counts.
        """
        share, arcs = grammar_use(self._lang)
        words = sorted((word for word in self.by_word if arcs[word]), key=lambda word: -share[word])
        words = words[:max_words]
        old_size = sum(arcs[word] + len(path.phones) for word in words for path in self.by_word[word])
        budget = (growth - 1) / _GROWTH_PER_BUDGET * old_size
        expander = self.expander(edits)
        variants = [
            variant
            for word in progress(words[:MAX_WORDS], "proposing variants")
            for variant in self.of(word, expander)
        ]
        word_of = np.array([variant.source.word for variant in variants], int)
        size = arcs[word_of] + [len(variant.phones) for variant in variants]
        use = share[word_of] ** FREQUENCY_POWER * np.exp([-variant.cost for variant in variants])
        order = np.argsort(-use / size, kind="stable")
        return [variants[index] for index in order[np.cumsum(size[order]) <= budget]]
