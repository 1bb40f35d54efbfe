"""Word errors, counted and printed as Kaldi's compute-wer does."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import kaldialign


@dataclass(frozen=True)
class Errors:
    """Error counts, which can be added up. ``words`` is the number of reference words."""

    words: int = 0
    insertions: int = 0
    deletions: int = 0
    substitutions: int = 0
    sentences: int = 0
    wrong_sentences: int = 0

    @property
    def total(self) -> int:
        return self.insertions + self.deletions + self.substitutions

    @property
    def wer(self) -> float:
        """In per cent."""
        return 100.0 * self.total / max(self.words, 1)

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(*(a + b for a, b in zip(astuple(self), astuple(other))))

    def __str__(self) -> str:
        return (
            f"%WER {self.wer:.2f} [ {self.total} / {self.words}, "
            f"{self.insertions} ins, {self.deletions} del, {self.substitutions} sub ]"
        )


def count_errors(reference: Sequence[Hashable], hypothesis: Sequence[Hashable]) -> Errors:
    if not reference:
        return Errors(insertions=len(hypothesis), sentences=1, wrong_sentences=int(bool(hypothesis)))
    edits = kaldialign.edit_distance(list(reference), list(hypothesis))
    return Errors(
        len(reference),
        edits["ins"],
        edits["del"],
        edits["sub"],
        sentences=1,
        wrong_sentences=int(edits["total"] > 0),
    )


def sum_errors(errors: Iterable[Errors]) -> Errors:
    return sum(errors, Errors())


def align_words(reference: Sequence[Any], hypothesis: Sequence[Any]) -> list[tuple[Any, Any]]:
    """Pairs (reference word, hypothesis word), with None for the side that has no word."""
    words = [None, *dict.fromkeys([*reference, *hypothesis])]
    ids = {word: index for index, word in enumerate(words)}
    pairs = kaldialign.align([ids[w] for w in reference], [ids[w] for w in hypothesis], 0)
    return [(words[a], words[b]) for a, b in pairs]
