"""Adapts to a speaker's untranscribed utterances, taking a first decode's words as transcripts."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from kaldi_ec.confusion.counts import Counts, count_edits
from kaldi_ec.confusion.estimator import Estimator, Speaker
from kaldi_ec.confusion.settings import Settings
from kaldi_ec.correct.hypotheses import Hypotheses
from kaldi_ec.correct.word_finder import WordFinder
from kaldi_ec.search.edit_alignment import Reference, align_edits, fits
from kaldi_ec.search.edit_transducer import EditTransducer
from kaldi_ec.search.phone_lattice import PhoneLattice

ENOUGH_TRANSCRIBED = 8  # with this many transcribed utterances, untranscribed ones add nothing
MIN_UTTERANCES = 10
MAX_UTTERANCES = 300
FOLDS = 4
_NBEST = 5  # hypotheses that stand in for a transcript, each weighted by its posterior
_UNSUPERVISED_WEIGHT = 0.7  # of their counts, against those from real transcripts

# Decodes an utterance with a transducer: its recognised phones, word lattice and arc costs, or None.
FirstDecode = Callable[[str, EditTransducer], tuple[PhoneLattice, Hypotheses, np.ndarray] | None]


def adapted_transducers(
    utts: Sequence[str],
    first_decode: FirstDecode,
    speaker: Speaker,
    settings: Settings,
    estimator: Estimator,
    finder: WordFinder,
) -> Iterator[EditTransducer]:
    """A transducer for each fold; utterance ``i`` is in fold ``i % FOLDS``.

    Each learns from the other folds alone, so that no utterance confirms its own first decode.
    """
    edits = estimator.transducer(speaker, settings)
    folds: list[list[Counts]] = [[] for _ in range(FOLDS)]
    for index, utt in enumerate(utts[:MAX_UTTERANCES]):
        decoded = first_decode(utt, edits)
        if decoded is None:
            continue
        phones, hypotheses, cost = decoded
        best_phones = PhoneLattice.string(phones.best)
        paths = hypotheses.nbest(cost, _NBEST)
        path_costs = paths.sums(cost)
        likelihoods = np.exp(path_costs.min() - path_costs)
        first, words = paths.words
        for (begin, end), posterior in zip(pairwise(first), likelihoods / likelihoods.sum()):
            transcript = [word for word in words[begin:end].tolist() if word in finder.vocabulary.words]
            reference = Reference(transcript, finder.spellings)
            if fits(best_phones, reference):
                alignment = align_edits(best_phones, edits, reference, posteriors=True)
                counts = count_edits(alignment, estimator.inventory)
                folds[index % FOLDS].append(counts.scaled(_UNSUPERVISED_WEIGHT * posterior))
    for fold in range(FOLDS):
        others = [counts for index, part in enumerate(folds) if index != fold for counts in part]
        yield estimator.transducer(replace(speaker, counts=Counts.total([speaker.counts, *others])), settings)
