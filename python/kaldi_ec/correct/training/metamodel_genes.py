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
_LEAST_SCALE = 0.01  # stands for none, which would let C's impossible edits through
_COUNTED_SHARE = 3  # the chapter counts on 5 sentences of the 15 that give the fitness, 10 of 30, or 14 of 44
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
        scale = self._scale / (_GRAMMAR_STEP * max(float(genes[self._split]), 0.5))
        return round(min(max(scale, _LEAST_SCALE), 100), 3)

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
    model: ConfusionModel, training: TrainingSet, run: Searcher, unchecked: bool
) -> tuple[ConfusionModel, list[Verdict]]:
    speakers, verdicts, skipped = dict(model.speakers), [], []
    said = [[word for each in own for word in each.words] for own in training.speakers.values()]
    training.splitter.tell(training.splitter.coverage(said))
    for name, own in training.speakers.items():
        if name not in speakers or len({example.words for example in own}) < 2:
            skipped.append(name)
            continue
        speakers[name], verdict = _tune_speaker(model, name, training, run, unchecked)
        verdicts.append(verdict)
    warn_count(log, skipped, "speakers are not in the model or have only one prompt, and are not tuned")
    return replace(model, speakers=speakers), verdicts


def _counted_part(searched: Sequence[Example], speaker: Speaker) -> list[Example]:
    """Counted utterances are too easy to tell individuals apart, so most of them are to be forgotten."""
    counted = [each for each in searched if each.utt in speaker.utterances]
    return counted[:: -(-_COUNTED_SHARE * len(counted) // len(searched)) or 1]


def _tune_speaker(
    model: ConfusionModel, name: str, training: TrainingSet, run: Searcher, unchecked: bool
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

    def scaled(scale: float) -> Search:
        return replace(finder.search(weights), scale=max(scale, _LEAST_SCALE))

    def chromosome_of(known: ConfusionModel) -> _Chromosome:
        return _Chromosome(known, known.speakers[name], weights.scale or 0.25)

    def search(known: ConfusionModel, searched: Sequence[Example]) -> tuple[_Chromosome, SearchResult]:
        """What changes in a model that counted a part of ``searched`` is then changed in ``known``."""
        chromosome = chromosome_of(forgetting(known, searched, _counted_part(searched, whole)))

        def fitness(genes: np.ndarray) -> float:
            quick = replace(
                scaled(chromosome.scale(genes)), beam=_FITNESS_BEAM, max_active=_FITNESS_MAX_ACTIVE
            )
            wrong = sum(errors(searched, chromosome.transducer(genes), quick))
            return 100.0 * (1 - wrong / max(1, sum(len(example.words) for example in searched)))

        result, full = run(chromosome.start, chromosome.blocks, fitness), chromosome_of(known)
        genes = np.where(result.genes == chromosome.start, full.start, result.genes)
        return full, result._replace(genes=genes)

    split, before, after = training.splitter.split(own, SEARCH_FOLDS), [], []
    for fold in split.folds:
        held, rest = ([own[at] for at in part] for part in fold)
        chromosome, result = search(known := forgetting(model, own, rest), rest)
        before += errors(held, known.transducer(name), scaled(weights.scale))
        after += errors(held, chromosome.transducer(result.genes), scaled(chromosome.scale(result.genes)))
    chromosome, result = search(model, own)
    verdict = Verdict(name, result, Guard(split), np.array(before), np.array(after), unchecked)
    if not verdict.accepted:
        return whole, verdict
    tuned, scale = chromosome.applied(whole, result.genes), chromosome.scale(result.genes)
    return replace(tuned, first_pass_scale=scale) if combined else replace(tuned, scale=scale), verdict
