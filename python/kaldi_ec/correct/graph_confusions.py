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
    edits: EditTransducer
    words: list[int]  # that the counts come from: the speaker's own if there are any, and else the pool's
    doubts: list[str]  # reasons to expect harm from them


def _counted_words(counts: Counts, inventory: Inventory, vocabulary: Vocabulary) -> list[int]:
    """Those with a pronunciation all of whose phones were counted between their neighbours."""
    heard = counts.only(Event.HEARD)
    units = {inventory.units[unit] for unit in np.unique(heard.rows[heard.weight > 0, 1]).tolist()}
    return sorted({word for word, phones in vocabulary.costs if units.issuperset(word_units(phones))})


def graph_confusions(model: ConfusionModel, name: str | None, vocabulary: Vocabulary) -> GraphConfusions:
    """The context model of the counts from forced alignment, if there are any; else the model as it is.

    A speaker that the model lacks gets the pool; with no pool, all the speakers together.
    """
    speaker, policy = model.speaker(name)
    estimator, counts, tried = model.estimator, speaker.counts, policy
    if name not in model.speakers and not model.pool:
        counts = Counts.total(each.counts for each in model.speakers.values())
        speaker, tried = Speaker(counts), model.adapted
    aligned = counts.renamed(FROM_ALIGNED)
    has_aligned, doubts = any(len(each.rows) for each in (aligned, *model.aligned_estimator.pool)), []
    if tried.first_pass is not None and not (tried.first_pass.scale or tried.prefer_alone):
        doubts.append("in training, they did not correct the first pass's held-out errors")
    if policy.settings.method != "context" or not has_aligned:
        doubts.append("they are counted in a phone decode, where many errors are the recogniser's own")
    else:
        if len(counts.rows) and not len(aligned.rows):
            log.warning("Only the prior has counts from forced alignment, so only it is used")
        estimator, speaker = model.aligned_estimator, Speaker(aligned)
    taught = counts if len(speaker.counts.rows) else Counts.total(model.pool.values())
    words = _counted_words(taught, model.inventory, vocabulary)
    return GraphConfusions(estimator.transducer(speaker, policy.settings), words, doubts)
