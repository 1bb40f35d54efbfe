"""A verifier before tuning: a subspace and a duration for each phone, from aligned speech."""

import itertools
import logging
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kaldi_ec.verify.features import PatternFrontEnd
from kaldi_ec.verify.subspace import Subspaces
from kaldi_ec.verify.verifier import Tuned, Verifier

log = logging.getLogger(__name__)


DEFAULT_LM_WEIGHT = 12.0
MIN_EXAMPLES = 10
MAX_SIMILARITY_PERCENTILE = 95
_BATCH = 4000  # patterns gathered before their outer products are added

Segments = tuple[np.ndarray, np.ndarray]  # of an utterance: rows of (phone, frames), and their patterns


class PhoneSums(NamedTuple):
    """The sufficient statistics of each phone's subspace and duration. Those of several jobs add up."""

    products: np.ndarray  # the sum of the patterns' outer products
    durations: np.ndarray  # the count of segments, and the sums of their log lengths and of those squared

    @staticmethod
    def of(utterances: Iterable[Segments], num_phones: int, pattern_size: int) -> "PhoneSums":
        sums = PhoneSums(np.zeros((num_phones, pattern_size, pattern_size)), np.zeros((num_phones, 3)))
        batch = []
        for segments in utterances:
            batch.append(segments)
            if sum(len(rows) for rows, _ in batch) > _BATCH:
                sums._add(batch)
                batch = []
        if batch:
            sums._add(batch)
        return sums

    def _add(self, batch: Sequence[Segments]) -> None:
        rows, patterns = (np.concatenate(part) for part in zip(*batch))
        np.add.at(self.durations, rows[:, 0], np.log(rows[:, 1:]) ** np.arange(3))
        for phone in np.unique(rows[:, 0]):
            phone_patterns = patterns[rows[:, 0] == phone].astype(np.float64)
            self.products[phone] += phone_patterns.T @ phone_patterns

    @property
    def enough(self) -> np.ndarray:
        """A mask of the phones that have enough examples to get a subspace."""
        return self.durations[:, 0] >= MIN_EXAMPLES


def untuned_verifier(
    sums: PhoneSums,
    names: Sequence[str],
    front_end: PatternFrontEnd,
    score: str,
    eigenvectors: int,
    sample: Iterable[Segments],
) -> Verifier:
    """Fit the subspaces and durations. ``names`` are the phones of ``sums``.

    ``sample`` is some training speech, from which the paper's scores take their maximum similarity.
    """
    kept = sums.enough
    counts = sums.durations[:, 0]
    general = Subspaces.fit(sums.products[kept] / counts[kept, None, None], eigenvectors)
    mean, square = (sums.durations[kept, 1:] / counts[kept, None]).T
    durations = np.stack([mean, np.sqrt(np.maximum(square - mean**2, 0.01))], axis=1)
    log.info("%d subspaces from %d segments of %d Hz audio", kept.sum(), counts[kept].sum(), front_end.rate)
    similarities = []
    for rows, patterns in sample if score != "full" else ():
        used = kept[rows[:, 0]]
        subspace_ids = (np.cumsum(kept) - 1)[rows[used, 0]]
        similarities += general.similarities(patterns[used])[
            np.arange(len(subspace_ids)), subspace_ids
        ].tolist()
    max_similarity = float(np.percentile(similarities or [1.0], MAX_SIMILARITY_PERCENTILE))
    phones = list(itertools.compress(names, kept))
    return Verifier(
        front_end,
        score,
        1,
        DEFAULT_LM_WEIGHT,
        phones,
        durations,
        max_similarity,
        general,
        Tuned(general, general),
        {},
    )
