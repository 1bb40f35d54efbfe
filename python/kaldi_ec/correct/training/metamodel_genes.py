"""``tune --genes metamodels``: a genetic or tabu search over each speaker's extended metamodels.

The chromosome is that of section 4.1 of *the chapter*, which docs/methods.md cites.

The grammar-scale gene counts quarters of the trained scale, and with a first pass sets the weight of C
against it. As in the chapter, counts come from at most a third of the utterances that give the fitness. A
model that has counted more forgets them for the search, and then takes the genes that changed.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kaldi_ec.confusion.counts import MAX_CONTEXT, Counts, Event
from kaldi_ec.confusion.estimator import Speaker
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.confusion.settings import Weights
from kaldi_ec.correct.training.examples import Example, TrainingSet
from kaldi_ec.correct.training.held_out import DEFAULT_SCALE
from kaldi_ec.correct.training.verdict import SEARCH_FOLDS, Searcher, Verdict, without_utterances
from kaldi_ec.errors import warn_count
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.optimize.space import Block, SearchResult
from kaldi_ec.scoring.wer import count_errors
from kaldi_ec.search.cascade import Search
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.word_tree import WordTree, lattice_tree

log = logging.getLogger(__name__)

MAX_COUNT = 100
MAX_GRAMMAR_SCALE = 10
_MIN_SCALE = 0.01  # in place of 0, which would let the error model's impossible edits through
# The chapter takes counts from 5 of the 15 sentences that give the fitness, 10 of 30, or 14 of 44.
_SEARCHED_PER_COUNTED = 3
_GRAMMAR_STEP = 0.25  # the grammar-scale gene counts quarters, since costs here are not inflated as HTK's are
# Random individuals have flat distributions, and would fill a wider search.
_FITNESS_BEAM = 8.0
_FITNESS_MAX_ACTIVE = 400


class _Chromosome:
    """Maps a vector of genes to a speaker's error model.

    The genes are the two context lengths (J, K) of each phone, the grammar scale, and then the confusion
    matrix as counts up to ``MAX_COUNT``. ``start`` encodes the speaker as trained.
    """

    def __init__(self, model: ConfusionModel, speaker: Speaker, scale: float) -> None:
        inventory = self._inventory = model.inventory
        self._build = model.estimator.extended(speaker.counts, model.adapted.settings)
        self._scale = scale
        self._scale_gene = 2 * (len(inventory.phones) - 1)
        counted = speaker.counts.matrix(Event.TUNED, inventory)
        if not counted.any():
            counted = speaker.counts.matrix(Event.HEARD, inventory)
        largest = np.maximum(counted[1:].max(axis=1, keepdims=True), MAX_COUNT)
        self._counted = np.round(counted[1:] * MAX_COUNT / largest)
        lengths = model.estimator.context_lengths(speaker)[1:]
        self.start = np.concatenate([lengths.ravel(), [1 / _GRAMMAR_STEP], self._counted.ravel()])
        self.blocks = [
            Block(0, self._scale_gene, 0, MAX_CONTEXT, 5, 1.0, is_integer=True),
            Block(self._scale_gene, self._scale_gene + 1, 0, MAX_GRAMMAR_SCALE, 1, 1.0, is_integer=True),
            Block(self._scale_gene + 1, len(self.start), 0, MAX_COUNT, 94, 1.0, is_integer=True),
        ]

    def scale(self, genes: np.ndarray) -> float:
        """The error model's weight, which is inverse to the grammar scale. A gene of 0 is half a step."""
        scale = self._scale / (_GRAMMAR_STEP * max(float(genes[self._scale_gene]), 0.5))
        return round(min(max(scale, _MIN_SCALE), 100), 3)

    def _tables(self, genes: np.ndarray) -> list[np.ndarray]:
        """The confusion matrix and the context lengths, each with a row of zeros for phone 0."""
        parts = (
            genes[self._scale_gene + 1 :].reshape(self._counted.shape),
            genes[: self._scale_gene].reshape(-1, 2),
        )
        return [np.vstack([np.zeros_like(part[:1]), part]) for part in parts]

    def transducer(self, genes: np.ndarray) -> EditTransducer:
        return self._build(*self._tables(genes))

    def applied(self, speaker: Speaker, genes: np.ndarray) -> Speaker:
        """The speaker with the genes' matrix and context lengths stored."""
        matrix, lengths = self._tables(genes)
        counts = speaker.counts.only(*(event for event in Event if event != Event.TUNED))
        contexts = dict(zip(self._inventory.phones[1:], lengths[1:].astype(int).tolist()))
        return replace(speaker, counts=counts + Counts.of_matrix(Event.TUNED, matrix), contexts=contexts)


def tune_metamodels(
    model: ConfusionModel, training: TrainingSet, searcher: Searcher, unchecked: bool
) -> tuple[ConfusionModel, list[Verdict]]:
    """Tune each speaker of ``training``. ``unchecked`` keeps results that held-out data does not confirm."""
    speakers = dict(model.speakers)
    verdicts = []
    skipped = []
    spoken_words = [
        [word for each in examples for word in each.words] for examples in training.speakers.values()
    ]
    training.splitter.report(training.splitter.coverage(spoken_words))
    for name, examples in training.speakers.items():
        if name not in speakers or len({example.words for example in examples}) < 2:
            skipped.append(name)
            continue
        speakers[name], verdict = _tune_speaker(model, name, training, searcher, unchecked)
        verdicts.append(verdict)
    warn_count(log, skipped, "speakers are not in the model or have only one prompt, and are not tuned")
    return replace(model, speakers=speakers), verdicts


def _counted_part(searched: Sequence[Example], speaker: Speaker) -> list[Example]:
    """The utterances whose counts the model keeps during a search: at most a third of ``searched``.

    Those that it has counted are too easy to tell good individuals from bad ones.
    """
    counted = [each for each in searched if each.utt in speaker.utterances]
    stride = math.ceil(_SEARCHED_PER_COUNTED * len(counted) / len(searched))
    return counted[:: max(stride, 1)]


def _tune_speaker(
    model: ConfusionModel, name: str, training: TrainingSet, searcher: Searcher, unchecked: bool
) -> tuple[Speaker, Verdict]:
    speaker, policy = model.speaker(name)
    examples = training.speakers[name]
    finder = training.finder
    has_first_pass = training.first_pass is not None
    weights = (policy.first_pass or Weights()) if has_first_pass else policy.alone

    def tree(example: Example) -> WordTree:
        if (lattice := training.lattice(example.utt)) is None:
            return finder.tree
        return lattice_tree(finder.spellings, lattice, lattice.costs(weights.lm_weight))

    trees = {example.utt: tree(example) for example in examples}

    def errors(part: Sequence[Example], edits: EditTransducer, search: Search) -> list[int]:
        return [count_errors(e.words, search.best(e.phones, edits, trees[e.utt])[0]).total for e in part]

    def scaled(scale: float) -> Search:
        return replace(finder.search(weights), scale=max(scale, _MIN_SCALE))

    def chromosome_of(trained: ConfusionModel) -> _Chromosome:
        return _Chromosome(trained, trained.speakers[name], weights.scale or DEFAULT_SCALE)

    def search(trained: ConfusionModel, searched: Sequence[Example]) -> tuple[_Chromosome, SearchResult]:
        """Search with most counts of ``searched`` removed, and copy the genes that changed to ``trained``."""
        chromosome = chromosome_of(without_utterances(trained, searched, _counted_part(searched, speaker)))

        def fitness(genes: np.ndarray) -> float:
            quick = replace(
                scaled(chromosome.scale(genes)), beam=_FITNESS_BEAM, max_active=_FITNESS_MAX_ACTIVE
            )
            num_errors = sum(errors(searched, chromosome.transducer(genes), quick))
            return 100.0 * (1 - num_errors / max(1, sum(len(example.words) for example in searched)))

        result = searcher(chromosome.start, chromosome.blocks, fitness)
        full = chromosome_of(trained)
        genes = np.where(result.genes == chromosome.start, full.start, result.genes)
        return full, result._replace(genes=genes)

    split = training.splitter.split(examples, SEARCH_FOLDS)
    before = []
    after = []
    for fold in split.folds:
        held, rest = ([examples[at] for at in part] for part in fold)
        trained = without_utterances(model, examples, rest)
        chromosome, result = search(trained, rest)
        before += errors(held, trained.transducer(name), scaled(weights.scale))
        after += errors(held, chromosome.transducer(result.genes), scaled(chromosome.scale(result.genes)))
    chromosome, result = search(model, examples)
    verdict = Verdict(name, result, Guard(split), np.array(before), np.array(after), unchecked)
    if not verdict.accepted:
        return speaker, verdict
    tuned = chromosome.applied(speaker, result.genes)
    scale = chromosome.scale(result.genes)
    if has_first_pass:
        return replace(tuned, first_pass_scale=scale), verdict
    return replace(tuned, scale=scale), verdict
