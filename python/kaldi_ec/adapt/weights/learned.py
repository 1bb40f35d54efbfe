"""Feature weights trained by boosted MMI over N-best lists.

With a hypothesis's alignment and Gaussian posteriors held fixed, its score is linear in the weights. So the
posterior of the reference among its competitors is a logistic regression: concave, and quick enough to
cross-validate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from kaldi_ec.adapt.dev_set import BEAMS, DevSet, DevUtterance
from kaldi_ec.adapt.units import Units
from kaldi_ec.am.gmm import GmmModel
from kaldi_ec.am.likelihoods import gaussian_posteriors
from kaldi_ec.decoder.decoder import Decoder
from kaldi_ec.formats.fst import Fst
from kaldi_ec.formats.gmm import LOG_2PI, Mixtures
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.graph.hclg import TranscriptPaths
from kaldi_ec.progress import progress
from kaldi_ec.scoring.wer import count_errors
from kaldi_ec.search.paths import best_path, nbest
from kaldi_ec.search.viterbi import Beams

NUM_COMPETITORS = 20
MARGIN = 1.0  # by which the reference should win, for each word error of a competitor
SHARED_SCALE = 1.5  # how much more freely the weights of all units move together than one unit's do
MIN_WEIGHT = 0.05
MAX_WEIGHT = 4.0


@dataclass(frozen=True)
class StackedStats:
    """The ``DiscriminativeStats`` of many utterances, with their rows concatenated."""

    utterance: np.ndarray  # the index of each row's utterance
    score_diff: np.ndarray
    gradient: "scipy.sparse.csr_array"
    errors: np.ndarray


class DiscriminativeStats(NamedTuple):
    """One utterance's statistics, with a row for each competing hypothesis."""

    score_diff: np.ndarray  # the competitor's score minus the reference's, at the starting weights
    gradient: (
        "scipy.sparse.csr_array"  # the gradient of ``score_diff`` in the flattened [unit, feature] weights
    )
    errors: np.ndarray  # the competitor's word errors


def stack_stats(stats: Sequence[DiscriminativeStats | None]) -> StackedStats | None:
    """Concatenate the utterances' statistics. None if no utterance has a competitor."""
    if not (found := {index: each for index, each in enumerate(stats) if each is not None}):
        return None
    score_diff, gradient, errors = zip(*found.values())
    utterance = np.repeat(list(found), [len(each) for each in score_diff])
    return StackedStats(
        utterance,
        np.concatenate(score_diff),
        scipy.sparse.csr_array(scipy.sparse.vstack(gradient)),
        np.concatenate(errors),
    )


def decode_with_competitors(decode: Callable[[Beams], Lattice], beams: Beams) -> Lattice:
    """Decode, widening the beams until the lattice has some alternatives, which a small grammar may lack."""
    while True:
        lattice = decode(beams)
        num_hypotheses = len(nbest(lattice, lattice.costs(1 / beams.acwt), NUM_COMPETITORS))
        if num_hypotheses >= NUM_COMPETITORS // 4 or beams.lattice_beam >= 32:
            return lattice
        beams = beams._replace(beam=2 * beams.lattice_beam + 6, lattice_beam=2 * beams.lattice_beam)


def _unit_scores(
    original: Mixtures, start: Mixtures, units: Units, features: np.ndarray, pdfs: np.ndarray
) -> np.ndarray:
    """[hypothesis, unit, feature]: unweighted log-densities, summed along each alignment in ``pdfs``.

    The Gaussian posteriors come from the weighted mixtures ``start``, and the densities from ``original``.
    """
    pairs, which = np.unique(np.arange(len(features)) * start.num_pdfs + pdfs, return_inverse=True)
    frame, pdf = np.divmod(pairs, start.num_pdfs)
    posteriors = gaussian_posteriors(start, features[frame], pdf)
    variances = original.variances[posteriors.gaussian]
    residuals = features[frame[posteriors.pair]] - original.means[posteriors.gaussian]
    terms = -0.5 * (LOG_2PI + np.log(variances) + residuals**2 / variances)
    of_pair = np.add.reduceat(posteriors.share[:, None] * terms, posteriors.first[:-1])
    return np.array([units.owners[pdf[row]].T @ of_pair[row] for row in which.reshape(pdfs.shape)])


@dataclass(frozen=True)
class StatsAccumulator:
    """Computes the ``DiscriminativeStats`` of utterances from their lattices.

    ``start`` is the model ``original`` with the starting weights applied. ``parts`` gives the paths of one
    word sequence in the decoding graph, to align the reference with.
    """

    parts: Callable[[Sequence[int]], Fst | None]
    original: GmmModel
    start: GmmModel
    units: Units
    lm_weight: float

    def accumulate(self, recording: DevUtterance, lattice: Lattice) -> DiscriminativeStats | None:
        """The reference against the lattice's other hypotheses. None if there are none, or it has no path."""
        utt, _, reference, features = recording
        weight = self.lm_weight
        paths = nbest(lattice, lattice.costs(self.lm_weight), NUM_COMPETITORS)
        paths = [path for path in paths if tuple(lattice.words(path)) != reference]
        if not paths or (graph := self.parts(reference)) is None:
            return None
        exact = BEAMS._replace(beam=200, lattice_beam=1e-3, acwt=1 / weight)
        ref_lattice, complete = Decoder(graph, self.start).search(utt, features, exact)
        if not complete:
            return None
        ref_path = best_path(ref_lattice, ref_lattice.costs(weight))
        pdfs = self.start.transitions.pdf[[ref_lattice.alignment(ref_path), *map(lattice.alignment, paths)]]
        scores = _unit_scores(self.original.mixtures, self.start.mixtures, self.units, features, pdfs)
        scores = scores.reshape(len(pdfs), -1)
        ref_cost = ref_lattice.costs(weight)[ref_path].sum()
        costs = np.array([lattice.costs(weight)[path].sum() for path in paths])
        return DiscriminativeStats(
            ref_cost - costs,
            scipy.sparse.csr_array(((scores[1:] - scores[0]) / weight).astype(np.float32)),
            np.array([count_errors(reference, lattice.words(path)).total for path in paths]),
        )


def accumulate_stats(dev_set: DevSet, units: Units, start: GmmModel) -> StackedStats | None:
    """Decode the dev set with the model ``start``, and gather its statistics. None without competitors."""
    decoder = Decoder(dev_set.graph, start)
    beams = BEAMS._replace(acwt=1 / dev_set.lm_weight)
    parts = TranscriptPaths(dev_set.graph)
    accumulator = StatsAccumulator(parts, dev_set.model, start, units, dev_set.lm_weight)
    stats = []
    for each in progress(dev_set.utterances, "collecting competing sentences"):
        lattice = decode_with_competitors(decoder.at_beams(each.utt, each.features), beams)
        stats.append(accumulator.accumulate(each, lattice))
    return stack_stats(stats)


def learn(stats: StackedStats, start: np.ndarray, used: np.ndarray, strength: float) -> np.ndarray:
    """Train [unit, feature] weights on the utterances ``used``, with an L2 penalty towards ``start``.

    ``strength`` scales the penalty. Each unit's weights keep their sum, and removed features stay removed.
    """
    kept = start > 0
    begins = np.flatnonzero(np.diff(stats.utterance, prepend=-1))
    group = np.cumsum(np.diff(stats.utterance, prepend=-1) > 0) - 1
    is_used = np.isin(stats.utterance[begins], used).astype(np.float64)

    def centred(change: np.ndarray) -> np.ndarray:
        return kept * (change - (kept * change).sum(axis=1, keepdims=True) / kept.sum(axis=1, keepdims=True))

    def change_of(parameters: np.ndarray) -> np.ndarray:
        table = parameters.reshape(len(start) + 1, -1)  # row 0 is shared by all units
        return centred(table[1:] + SHARED_SCALE * table[0]) / np.sqrt(strength)

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        score_diff = stats.score_diff + stats.gradient @ change_of(parameters).ravel().astype(np.float32)
        scores = score_diff + MARGIN * stats.errors
        total = np.logaddexp(0, np.logaddexp.reduceat(scores, begins))
        weight_gradient = (is_used[group] * np.exp(scores - total[group])).astype(np.float32) @ stats.gradient
        weight_gradient = centred(weight_gradient.reshape(start.shape)) / np.sqrt(strength)
        gradient = np.r_[SHARED_SCALE * weight_gradient.sum(axis=0), weight_gradient.ravel()] + parameters
        return float(is_used @ total + 0.5 * parameters @ parameters), gradient

    found = scipy.optimize.minimize(
        loss,
        np.zeros(start.size + start.shape[1]),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": 100, "ftol": 1e-6},
    )
    return kept * np.clip(start + change_of(found.x), MIN_WEIGHT, MAX_WEIGHT)
