"""Training data for error models: transcribed utterances with their recognised phones."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from kaldi_ec.correct.word_finder import WordFinder
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.heldout.folds import Splitter
from kaldi_ec.search.edit_alignment import Reference
from kaldi_ec.search.phone_lattice import PhoneLattice


@dataclass(frozen=True)
class Example:
    """A transcribed utterance with its recognised phones."""

    utt: str
    speaker: str
    words: tuple[int, ...]  # -1 for a word outside the lexicon
    reference: Reference | None  # the words' pronunciations; None if the utterance cannot be aligned
    phones: PhoneLattice  # the recognised phones
    best_phones: PhoneLattice  # their best path only


def group_by_speaker(examples: Iterable[Example]) -> dict[str, list[Example]]:
    groups: dict[str, list[Example]] = {}
    for example in examples:
        groups.setdefault(example.speaker, []).append(example)
    return dict(sorted(groups.items()))


@dataclass(frozen=True)
class TrainingSet:
    """Examples, and what is needed to decode them.

    ``first_pass`` gives an utterance's word lattice, or None. It may read it from disk each time.
    """

    examples: Sequence[Example]
    finder: WordFinder
    first_pass: Callable[[str], Lattice | None] | None = None

    @cached_property
    def speakers(self) -> dict[str, list[Example]]:
        return group_by_speaker(self.examples)

    @cached_property
    def splitter(self) -> Splitter:
        return Splitter(self.finder.lang)

    def lattice(self, utt: str) -> Lattice | None:
        return None if self.first_pass is None else self.first_pass(utt)

    def is_complete(self, utt: str) -> bool:
        """Whether the utterance is in the first pass, if there is one."""
        return self.first_pass is None or self.lattice(utt) is not None
