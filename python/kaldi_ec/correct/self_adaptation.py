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

ENOUGH_TRANSCRIBED = 8  # from here on, guesses add nothing to what the transcripts teach
MIN_UTTERANCES, MAX_UTTERANCES = 10, 300
FOLDS = 4
_RIVALS = 5
_TRUST = 0.7  # a guessed count against a transcribed one

# An utterance's phones, its hypotheses under a transducer, and their costs; None if it has none.
Guess = Callable[[str, EditTransducer], tuple[PhoneLattice, Hypotheses, np.ndarray] | None]


def adapted_transducers(
    utts: Sequence[str],
    guess: Guess,
    speaker: Speaker,
    settings: Settings,
    estimator: Estimator,
    finder: WordFinder,
) -> Iterator[EditTransducer]:
    """A transducer for each fold; utterance ``i`` is in fold ``i % FOLDS``.

    Each learns from the other folds alone, so that no utterance confirms its own first guess.
    """
    edits = estimator.transducer(speaker, settings)
    folds: list[list[Counts]] = [[] for _ in range(FOLDS)]
    for index, utt in enumerate(utts[:MAX_UTTERANCES]):
        if (guessed := guess(utt, edits)) is None:
            continue
        heard, hypotheses, cost = guessed
        found, best = hypotheses.nbest(cost, _RIVALS), PhoneLattice.string(heard.best)
        totals = found.sums(cost)
        shares = np.exp(totals.min() - totals)
        first, words = found.words
        for (begin, end), share in zip(pairwise(first), shares / shares.sum()):
            spoken = [word for word in words[begin:end].tolist() if word in finder.vocabulary.words]
            if fits(best, reference := Reference(spoken, finder.spellings)):
                counts = count_edits(
                    align_edits(best, edits, reference, posteriors=True), estimator.inventory
                )
                folds[index % FOLDS].append(counts.scaled(_TRUST * share))
    for fold in range(FOLDS):
        others = [counts for index, part in enumerate(folds) if index != fold for counts in part]
        yield estimator.transducer(replace(speaker, counts=Counts.total([speaker.counts, *others])), settings)
