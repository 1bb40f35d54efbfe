"""What a speaker has recorded so far: by transcripts, or else by a profile's counts of phones."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kaldi_ec.confusion.inventory import Unit, word_units

Words = tuple[str, ...]

_SAID = 0.4  # counts are posteriors, and a word that was said once may have less than 1
_FEWEST_WITHIN = 3  # words of a sentence, for it to count as recorded when it was part of a longer one


class LearnedFrom(NamedTuple):
    """The recordings of one speaker of a profile."""

    transcripts: Mapping[str, Words | None]  # by utterance id, as the lexicon spells; None if it was not kept
    units: Mapping[Unit, float]  # how often each phone was said in each context, in those without transcripts


class Recorded:
    """A profile's recordings, and ``more`` by utterance id. One that is in both counts once."""

    def __init__(
        self,
        learned: LearnedFrom,
        more: Mapping[str, Words],
        pronunciations: Mapping[str, Sequence[Sequence[str]]],
    ) -> None:
        self._pronunciations = pronunciations
        self._unexplained = dict(learned.units)
        self._transcripts = Counter(words for words in learned.transcripts.values() if words)
        for utt, words in more.items():
            if learned.transcripts.get(utt) != words:
                self._transcripts[words] += 1
            if utt in learned.transcripts and learned.transcripts[utt] is None:
                _subtract(self._unexplained, self._units_of(words, self._unexplained))

    def _units_of(self, words: Words, counts: Mapping[Unit, float]) -> dict[Unit, float]:
        """The part of ``counts`` that is one utterance of the words. Empty if they cannot have been said."""
        found: dict[Unit, float] = defaultdict(float)
        for word in words:
            said = 0.0
            for units in map(word_units, self._pronunciations.get(word, ())):
                share = min(1 - said, *(counts.get(unit, 0.0) - found[unit] for unit in units))
                for unit in units:
                    found[unit] += max(share, 0.0)
                said += max(share, 0.0)
            if said < _SAID:
                return {}
        return found

    def units(self) -> dict[Unit, float]:
        """How often each phone has been said in each context."""
        found = defaultdict(float, self._unexplained)
        for words, times in self._transcripts.items():
            for word in filter(self._pronunciations.__contains__, words):
                for unit in word_units(self._pronunciations[word][0]):
                    found[unit] += times
        return found

    def among(self, sentences: Sequence[Words]) -> set[Words]:
        """Those that were recorded, alone or in a passage, or may have been for all that the counts show."""
        sizes = {len(each) for each in sentences if len(each) >= _FEWEST_WITHIN}
        runs = {
            words[at : at + size]
            for words in self._transcripts
            for size in sizes
            for at in range(len(words) - size + 1)
        }
        known = runs.union(self._transcripts)
        return {each for each in sentences if each in known or self._units_of(each, self._unexplained)}

    def takes(self, commands: Sequence[Words], most: int) -> list[int]:
        """How often each was recorded. The counts are dealt out in rounds, since commands share words."""
        found = [self._transcripts[each] for each in commands]
        counts = dict(self._unexplained)
        longest_first = sorted(range(len(commands)), key=lambda at: -len(commands[at]))
        for _ in range(most):
            for at in longest_first:
                if units := self._units_of(commands[at], counts):
                    _subtract(counts, units)
                    found[at] += 1
        return found


def _subtract(counts: dict[Unit, float], part: Mapping[Unit, float]) -> None:
    for unit in part.keys() & counts.keys():
        counts[unit] = max(counts[unit] - part[unit], 0.0)
