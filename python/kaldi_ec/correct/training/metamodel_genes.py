"""Searches the chapter's chromosome: a speaker's extended metamodels and grammar scale."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kaldi_ec.confusion.counts import MAX_CONTEXT, Counts, Event
from kaldi_ec.confusion.estimator import Speaker
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.confusion.settings import Weights
from kaldi_ec.correct.training.examples import Example, TrainingSet
from kaldi_ec.correct.training.verdict import SEARCH_FOLDS, Searcher, Verdict, forgetting
from kaldi_ec.errors import warn_count
from kaldi_ec.heldout.guard import Guard
from kaldi_ec.optimize.space import Block, SearchResult
from kaldi_ec.scoring.wer import count_errors
from kaldi_ec.search.cascade import Search
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.word_tree import WordTree, lattice_tree

log = logging.getLogger(__name__)

MAX_COUNT, MAX_GRAMMAR_SCALE = 100, 10
_GRAMMAR_STEP = 0.25  # the grammar-scale gene counts quarters, since costs here are not inflated as HTK's are
_FITNESS_BEAM, _FITNESS_MAX_ACTIVE = 8.0, 400  # random individuals are flat, and would fill any beam


class _Chromosome:
    """Two context lengths for each phone, the grammar scale, and then the matrix of counts."""

    def __init__(self, model: ConfusionModel, speaker: Speaker, scale: float) -> None:
        inventory = self._inventory = model.inventory
        self._build = model.estimator.extended(speaker.counts, model.adapted.settings)
        self._scale, self._split = scale, 2 * (len(inventory.phones) - 1)
        counted = speaker.counts.matrix(Event.TUNED, inventory)
        if not counted.any():
            counted = speaker.counts.matrix(Event.HEARD, inventory)
        largest = np.maximum(counted[1:].max(axis=1, keepdims=True), MAX_COUNT)
        self._counted = np.round(counted[1:] * MAX_COUNT / largest)
        lengths = model.estimator.context_lengths(speaker)[1:]
        self.start = np.concatenate([lengths.ravel(), [1 / _GRAMMAR_STEP], self._counted.ravel()])
        self.blocks = [
            Block(0, self._split, 0, MAX_CONTEXT, 5, 1.0, whole=True),
            Block(self._split, self._split + 1, 0, MAX_GRAMMAR_SCALE, 1, 1.0, whole=True),
            Block(self._split + 1, len(self.start), 0, MAX_COUNT, 94, 1.0, whole=True),
        ]

    def scale(self, genes: np.ndarray) -> float:
        """Scaling the grammar up is scaling C down. A gene of 0 stands for half a step."""
        return round(self._scale / (_GRAMMAR_STEP * max(float(genes[self._split]), 0.5)), 3)

    def _tables(self, genes: np.ndarray) -> list[np.ndarray]:
        parts = (genes[self._split + 1 :].reshape(self._counted.shape), genes[: self._split].reshape(-1, 2))
        return [np.vstack([0 * part[:1], part]) for part in parts]

    def transducer(self, genes: np.ndarray) -> EditTransducer:
        return self._build(*self._tables(genes))

    def applied(self, speaker: Speaker, genes: np.ndarray) -> Speaker:
        matrix, lengths = self._tables(genes)
        counts = speaker.counts.only(*(event for event in Event if event != Event.TUNED))
        contexts = dict(zip(self._inventory.phones[1:], lengths[1:].astype(int).tolist()))
        return replace(speaker, counts=counts + Counts.of_matrix(Event.TUNED, matrix), contexts=contexts)


def tune_metamodels(
    model: ConfusionModel, training: TrainingSet, run: Searcher
) -> tuple[ConfusionModel, list[Verdict]]:
    speakers, verdicts, skipped = dict(model.speakers), [], []
    said = [[word for each in own for word in each.words] for own in training.speakers.values()]
    training.splitter.tell(training.splitter.coverage(said))
    for name, own in training.speakers.items():
        if name not in speakers or len({example.words for example in own}) < 2:
            skipped.append(name)
            continue
        speakers[name], verdict = _tune_speaker(model, name, training, run)
        verdicts.append(verdict)
    warn_count(log, skipped, "speakers are not in the model or have only one prompt, and are not tuned")
    return replace(model, speakers=speakers), verdicts


def _tune_speaker(
    model: ConfusionModel, name: str, training: TrainingSet, run: Searcher
) -> tuple[Speaker, Verdict]:
    (whole, policy), own = model.speaker(name), training.speakers[name]
    finder, combined = training.finder, training.first_pass is not None
    weights = (policy.first_pass or Weights()) if combined else policy.alone

    def tree(example: Example) -> WordTree:
        if (lattice := training.lattice(example.utt)) is None:
            return finder.tree
        return lattice_tree(finder.spellings, lattice, lattice.costs(weights.lm_weight))

    trees = {example.utt: tree(example) for example in own}

    def errors(part: Sequence[Example], edits: EditTransducer, search: Search) -> list[int]:
        return [count_errors(e.words, search.best(e.heard, edits, trees[e.utt])[0]).total for e in part]

    def scaled(chromosome: _Chromosome, genes: np.ndarray) -> Search:
        # With a first pass the scale belongs to all speakers, and is left to --genes weights.
        return replace(
            finder.search(weights), scale=chromosome.scale(chromosome.start if combined else genes)
        )

    def search(known: ConfusionModel, searched: Sequence[Example]) -> tuple[_Chromosome, SearchResult]:
        chromosome = _Chromosome(known, known.speakers[name], weights.scale or 0.25)

        def fitness(genes: np.ndarray) -> float:
            quick = replace(scaled(chromosome, genes), beam=_FITNESS_BEAM, max_active=_FITNESS_MAX_ACTIVE)
            wrong = sum(errors(searched, chromosome.transducer(genes), quick))
            return 100.0 * (1 - wrong / max(1, sum(len(example.words) for example in searched)))

        return chromosome, run(chromosome.start, chromosome.blocks, fitness)

    split, before, after = training.splitter.split(own, SEARCH_FOLDS), [], []
    for fold in split.folds:
        held, rest = ([own[at] for at in part] for part in fold)
        chromosome, result = search(known := forgetting(model, own, rest), rest)
        before += errors(held, known.transducer(name), scaled(chromosome, chromosome.start))
        after += errors(held, chromosome.transducer(result.genes), scaled(chromosome, result.genes))
    chromosome, result = search(model, own)
    if not (verdict := Verdict(name, result, Guard(split), np.array(before), np.array(after))).accepted:
        return whole, verdict
    tuned = chromosome.applied(whole, result.genes)
    return tuned if combined else replace(tuned, scale=chromosome.scale(result.genes)), verdict
