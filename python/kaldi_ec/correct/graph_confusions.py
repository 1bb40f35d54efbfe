"""Which of an error model's counts go into a decoding graph."""

import logging
from typing import NamedTuple

import numpy as np

from kaldi_ec.confusion.counts import FROM_ALIGNED, Counts, Event
from kaldi_ec.confusion.estimator import Speaker
from kaldi_ec.confusion.inventory import Inventory, Vocabulary, word_units
from kaldi_ec.confusion.model import ConfusionModel
from kaldi_ec.search.edit_transducer import EditTransducer

log = logging.getLogger(__name__)


class GraphConfusions(NamedTuple):
    """The confusions that ``make-lang`` turns into pronunciation variants."""

    edits: EditTransducer
    words: list[int]  # those that the counts cover: the speaker's counts if there are any, else the pool's
    warnings: list[str]  # reasons to expect that the variants will do harm


def _counted_words(counts: Counts, inventory: Inventory, vocabulary: Vocabulary) -> list[int]:
    """The words with a pronunciation all of whose phones have counts in that same context."""
    recognised = counts.only(Event.HEARD)
    units = {inventory.units[unit] for unit in np.unique(recognised.rows[recognised.weight > 0, 1]).tolist()}
    return sorted({word for word, phones in vocabulary.costs if units.issuperset(word_units(phones))})


def graph_confusions(model: ConfusionModel, name: str | None, vocabulary: Vocabulary) -> GraphConfusions:
    """The context model of the counts from forced alignment, if there are any; else the model as it is.

    A speaker that the model lacks gets the pool; with no pool, all the speakers together.
    """
    speaker, policy = model.speaker(name)
    estimator = model.estimator
    counts = speaker.counts
    evaluated = policy
    if name not in model.speakers and not model.pool:
        counts = Counts.total(each.counts for each in model.speakers.values())
        speaker = Speaker(counts)
        evaluated = model.adapted
    aligned = counts.renamed(FROM_ALIGNED)
    has_aligned = any(len(each.rows) for each in (aligned, *model.aligned_estimator.pool))
    warnings = []
    if evaluated.first_pass is not None and not (evaluated.first_pass.scale or evaluated.prefer_alone):
        warnings.append("in training, they did not correct the first pass's held-out errors")
    if policy.settings.method != "context" or not has_aligned:
        warnings.append("they are counted in a phone decode, where many errors are the recogniser's own")
    else:
        if len(counts.rows) and not len(aligned.rows):
            log.warning("Only the prior has counts from forced alignment, so only it is used")
        estimator = model.aligned_estimator
        speaker = Speaker(aligned)
    source = counts if len(speaker.counts.rows) else Counts.total(model.pool.values())
    words = _counted_words(source, model.inventory, vocabulary)
    return GraphConfusions(estimator.transducer(speaker, policy.settings), words, warnings)
