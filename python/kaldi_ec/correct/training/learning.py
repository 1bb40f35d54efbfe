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
    """Aligns transcripts with recognised phones by forward-backward, and counts the edits.

    ``source`` says what is aligned: the best path of a phone lattice, or all of its paths.
    """

    inventory: Inventory
    source: str = "best-path"
    iterations: int = 3

    def __post_init__(self) -> None:
        check_choice("counts", self.source, SOURCES)
        check_range("iterations", self.iterations, 1, 100)

    def alignments(self, examples: Iterable[Example], edits: EditTransducer) -> Iterable[Alignment]:
        for example in examples:
            if example.reference is not None:
                phones = example.best_phones if self.source == "best-path" else example.phones
                yield align_edits(phones, edits, example.reference, posteriors=True)

    def count(self, examples: Sequence[Example], edits: EditTransducer, patterns: bool = False) -> Counts:
        """One E step. ``patterns`` adds the rules and insertion contexts that all but ``context`` need."""
        parts = [count_edits(alignment, self.inventory) for alignment in self.alignments(examples, edits)]
        for example in examples:
            if patterns and example.reference is not None:
                viterbi = align_edits(example.best_phones, edits, example.reference)
                parts.append(count_patterns(viterbi, self.inventory))
        return Counts.total(parts).merged()

    def learn(self, examples: Sequence[Example], estimator: Estimator, settings: Settings) -> Counts:
        """A speaker's counts after EM. Every method starts from the context model's alignments."""
        counts = Counts()
        for iteration in range(1, self.iterations + 1):
            edits = estimator.rates(counts, settings).transducer(self.inventory)
            patterns = iteration == self.iterations and settings.method != "context"
            counts = self.count(examples, edits, patterns)
        return self.refine(counts, examples, estimator, settings)

    def refine(
        self, counts: Counts, examples: Sequence[Example], estimator: Estimator, settings: Settings
    ) -> Counts:
        """Adds the metamodels' own counts, by embedded Baum-Welch; other methods need none."""
        state_counts = Counts()
        for _ in range(_BAUM_WELCH_ROUNDS if settings.method == "metamodel" else 0):
            edits, arc_states = estimator.metamodels(counts + state_counts, settings).compile(self.inventory)
            state_counts = expected_state_counts(
                self.alignments(examples, edits), edits, arc_states, self.inventory
            )
        return counts + state_counts
