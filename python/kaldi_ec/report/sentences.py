"""The sentences that prompts are chosen from, and the choice among them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources
from itertools import islice

import numpy as np

from kaldi_ec.confusion.counts import Counts, Event
from kaldi_ec.confusion.inventory import Inventory, Unit, word_units
from kaldi_ec.models.word_lookup import Phones, WordLookup
from kaldi_ec.report.prompts import Prompt, PromptChooser
from kaldi_ec.report.words import MAX_WORDS

# The everyday sentences' words are over half of running English, and a small part of any other language.
_ENGLISH_SHARE = 0.25
_ENGLISH_WORDS = 0.5  # the part of them that an English lexicon has, where there is no grammar to ask


def everyday_sentences() -> list[str]:
    text = resources.files("kaldi_ec.report").joinpath("everyday_sentences.txt").read_text(encoding="utf-8")
    return [line for line in text.splitlines() if line and not line.startswith("#")]


def as_prompts(lines: Iterable[str], lookup: WordLookup) -> list[Prompt]:
    """Of those that have the same words, the first."""
    found: dict[tuple[str, ...], Prompt] = {}
    for line in lines:
        if words := tuple(lookup.speller.spell_all(line.split())):
            found.setdefault(words, Prompt(line, words))
    return list(found.values())


def is_english(everyday: Sequence[Prompt], lookup: WordLookup) -> bool:
    """A large lexicon of another language has many English words, but its grammar seldom uses them."""
    words = {word for each in everyday for word in each.words}
    if lookup.shares:
        return sum(lookup.shares.get(word, 0.0) for word in words) >= _ENGLISH_SHARE
    return len(words & lookup.word_ids.keys()) >= _ENGLISH_WORDS * len(words)


def common_words(lookup: WordLookup) -> dict[str, float]:
    """The words that the grammar uses most, with their shares."""
    return dict(islice(lookup.shares.items(), MAX_WORDS))


class _Words:
    """The ``CommonWords`` among those that were looked up."""

    def __init__(self, shares: Mapping[str, float], pronunciations: Mapping[str, Sequence[Phones]]) -> None:
        self._pronunciations = pronunciations
        self.common = [word for word in shares if word in pronunciations]
        self.share = np.array([shares[word] for word in self.common], float)

    def units(self, word: str) -> list[Unit]:
        return word_units(self._pronunciations[word][0])


def best_sentences(
    offered: Sequence[Prompt],
    count: int,
    recorded: Mapping[Unit, float],
    shares: Mapping[str, float],
    pronunciations: Mapping[str, Sequence[Phones]],
) -> list[Prompt]:
    """The ``count`` that cover most of the sounds that are not yet ``recorded``, the best first.

    Sounds count by the ``shares`` of their words, or with none, by their use in the ``offered``.
    """
    if not offered:
        return []
    words = _Words(shares or Counter(word for each in offered for word in each.words), pronunciations)
    units = {unit for word in pronunciations for unit in words.units(word)}
    inventory = Inventory(
        {phone for unit in units.union(recorded) for phone in unit}, (), units.union(recorded)
    )
    counts = Counts.of(Event.HEARD, [inventory.unit_ids[unit] for unit in recorded], 0, [*recorded.values()])
    by_text = {each.text: each for each in offered}
    advice = PromptChooser(inventory, words, offered, covers=True).advise(counts, count)
    chosen = [by_text.pop(each.text) for each in advice.choices]
    return [*chosen, *by_text.values()][:count]  # the rest have no sound that the grammar uses
