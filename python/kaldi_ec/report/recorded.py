"""What a speaker has recorded so far."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from kaldi_ec.confusion.inventory import Unit, word_units

Words = tuple[str, ...]

_FEWEST_WITHIN = 3  # words of a sentence, for it to count as recorded when it was part of a longer one


class Recorded:
    """``transcripts`` are spelled as in the lexicon."""

    def __init__(self, transcripts: Iterable[Words]) -> None:
        self.takes = Counter(transcripts)

    def units(self, pronunciations: Mapping[str, Sequence[Sequence[str]]]) -> dict[Unit, float]:
        """How often each phone has been said in each context."""
        words = (word for each in self.takes.elements() for word in each if word in pronunciations)
        return dict(Counter(unit for word in words for unit in word_units(pronunciations[word][0])))

    def among(self, sentences: Sequence[Words]) -> set[Words]:
        """Those that were recorded, alone or in a passage."""
        sizes = {len(each) for each in sentences if len(each) >= _FEWEST_WITHIN}
        runs = {
            words[at : at + size]
            for words in self.takes
            for size in sizes
            for at in range(len(words) - size + 1)
        }
        return runs.union(self.takes).intersection(sentences)
