"""Counts confusions in transcribed utterances, by EM."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from kaldi_ec.confusion.counts import Counts, count_edits, count_patterns
from kaldi_ec.confusion.estimator import Estimator
from kaldi_ec.confusion.inventory import Inventory
from kaldi_ec.confusion.metamodels import expected_state_counts
from kaldi_ec.confusion.settings import Settings, check_choice, check_range
from kaldi_ec.correct.training.examples import Example
from kaldi_ec.search.edit_alignment import Alignment, align_edits
from kaldi_ec.search.edit_transducer import EditTransducer

SOURCES = ("best-path", "posteriors")
_BAUM_WELCH_ROUNDS = 3


@dataclass(frozen=True)
class ConfusionCounter:
    """``source`` says what is aligned: the best path of a phone lattice, or all of its paths."""

    inventory: Inventory
    source: str = "best-path"
    iterations: int = 3

    def __post_init__(self) -> None:
        check_choice("counts", self.source, SOURCES)
        check_range("iterations", self.iterations, 1, 100)

    def alignments(self, examples: Iterable[Example], edits: EditTransducer) -> Iterable[Alignment]:
        for example in examples:
            if example.reference is not None:
                heard = example.best if self.source == "best-path" else example.heard
                yield align_edits(heard, edits, example.reference, posteriors=True)

    def count(self, examples: Sequence[Example], edits: EditTransducer, patterns: bool = False) -> Counts:
        """One E step. ``patterns`` adds the rules and insertion contexts that the papers' methods need."""
        parts = [count_edits(found, self.inventory) for found in self.alignments(examples, edits)]
        for example in examples if patterns else ():
            if example.reference is not None:
                parts.append(
                    count_patterns(align_edits(example.best, edits, example.reference), self.inventory)
                )
        return Counts.total(parts).merged()

    def learn(self, examples: Sequence[Example], estimator: Estimator, settings: Settings) -> Counts:
        """A speaker's counts. Every method starts from the context model's alignments."""
        counts = Counts()
        for left in reversed(range(self.iterations)):
            edits = estimator.rates(counts, settings).transducer(self.inventory)
            counts = self.count(examples, edits, patterns=not left and settings.method != "context")
        return self.refine(counts, examples, estimator, settings)

    def refine(
        self, counts: Counts, examples: Sequence[Example], estimator: Estimator, settings: Settings
    ) -> Counts:
        """Adds the metamodels' own counts, by embedded Baum-Welch; other methods need none."""
        states = Counts()
        for _ in range(_BAUM_WELCH_ROUNDS if settings.method == "metamodel" else 0):
            edits, moves = estimator.metamodels(counts + states, settings).compile(self.inventory)
            states = expected_state_counts(self.alignments(examples, edits), edits, moves, self.inventory)
        return counts + states
