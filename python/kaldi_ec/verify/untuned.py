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
    """For each phone. Those of several parts of the speech add up."""

    products: np.ndarray  # of the patterns' outer products
    durations: np.ndarray  # of the powers 0, 1 and 2 of the log frames

    @staticmethod
    def of(utterances: Iterable[Segments], phones: int, size: int) -> "PhoneSums":
        sums, batch = PhoneSums(np.zeros((phones, size, size)), np.zeros((phones, 3))), []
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
            own = patterns[rows[:, 0] == phone].astype(np.float64)
            self.products[phone] += own.T @ own

    @property
    def enough(self) -> np.ndarray:
        """Which phones get a subspace."""
        return self.durations[:, 0] >= MIN_EXAMPLES


def untuned_verifier(
    sums: PhoneSums,
    names: Sequence[str],
    front_end: PatternFrontEnd,
    score: str,
    eigenvectors: int,
    sample: Iterable[Segments],
) -> Verifier:
    """``names`` are the phones of ``sums``. Only the paper's scores read ``sample``, for their maximum."""
    kept, counts = sums.enough, sums.durations[:, 0]
    general = Subspaces.fit(sums.products[kept] / counts[kept, None, None], eigenvectors)
    mean, square = (sums.durations[kept, 1:] / counts[kept, None]).T
    durations = np.stack([mean, np.sqrt(np.maximum(square - mean**2, 0.01))], axis=1)
    log.info("%d subspaces from %d segments of %d Hz audio", kept.sum(), counts[kept].sum(), front_end.rate)
    own = []
    for rows, patterns in sample if score != "full" else ():
        used = kept[rows[:, 0]]
        places = (np.cumsum(kept) - 1)[rows[used, 0]]
        own += general.similarities(patterns[used])[np.arange(len(places)), places].tolist()
    top = float(np.percentile(own or [1.0], MAX_SIMILARITY_PERCENTILE))
    phones = list(itertools.compress(names, kept))
    return Verifier(
        front_end, score, 1, DEFAULT_LM_WEIGHT, phones, durations, top, general, Tuned(general, general), {}
    )
