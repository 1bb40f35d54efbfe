"""Feature weights trained to tell each transcript from the sentences that it is confused with.

With a sentence's alignment and Gaussian posteriors held fixed, its score is linear in the weights.
So the posterior of the transcripts (MMI) among their rivals is a logistic regression: concave,
and quick enough to cross-validate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from scipy.sparse import csr_array, vstack

from kaldi_ec.adapt.dev_set import BEAMS, DevSet, Recording
from kaldi_ec.adapt.units import Units
from kaldi_ec.am.gmm import GmmModel
from kaldi_ec.am.likelihoods import gaussian_posteriors
from kaldi_ec.decoder.decoder import Decoder
from kaldi_ec.formats.gmm import LOG_2PI, Mixtures
from kaldi_ec.formats.lattice import Lattice
from kaldi_ec.graph.hclg import GraphParts
from kaldi_ec.progress import progress
from kaldi_ec.scoring.wer import count_errors
from kaldi_ec.search.paths import best_path, nbest
from kaldi_ec.search.viterbi import Beams

RIVALS = 20
MARGIN = 1.0  # by which the transcript should win, for each word error of a rival
SHARED = 1.5  # how much more freely the weights of all units move together than one unit's do
LOWEST, HIGHEST = 0.05, 4.0


@dataclass(frozen=True)
class StackedStats:
    """A row for each rival sentence, relative to the transcript of its utterance."""

    utterance: np.ndarray
    lead: np.ndarray  # of the rival's score, at the starting weights
    slope: csr_array  # of that lead in each unit's weight of each feature
    errors: np.ndarray


class DiscriminativeStats(NamedTuple):
    """The rows of one utterance."""

    lead: np.ndarray
    slope: csr_array
    errors: np.ndarray


def stack_stats(contests: Sequence[DiscriminativeStats | None]) -> StackedStats | None:
    """An utterance is known by its place in ``contests``. None if none has a rival."""
    if not (found := {index: each for index, each in enumerate(contests) if each is not None}):
        return None
    lead, slope, errors = zip(*found.values())
    utterance = np.repeat(list(found), [len(each) for each in lead])
    return StackedStats(utterance, np.concatenate(lead), csr_array(vstack(slope)), np.concatenate(errors))


def decode_with_competitors(decode: Callable[[Beams], Lattice], beams: Beams) -> Lattice:
    """Beams widen where few sentences compete, as with a small grammar."""
    while True:
        lattice = decode(beams)
        if (
            len(nbest(lattice, lattice.costs(1 / beams.acwt), RIVALS)) >= RIVALS // 4
            or beams.lattice_beam >= 32
        ):
            return lattice
        beams = beams._replace(beam=2 * beams.lattice_beam + 6, lattice_beam=2 * beams.lattice_beam)


def _unit_scores(
    original: Mixtures, start: Mixtures, units: Units, features: np.ndarray, pdfs: np.ndarray
) -> np.ndarray:
    """[sentence, unit, feature]: the unweighted log-densities along alignments, a row of ``pdfs`` each."""
    pairs, which = np.unique(np.arange(len(features)) * start.num_pdfs + pdfs, return_inverse=True)
    frame, pdf = np.divmod(pairs, start.num_pdfs)
    shares = gaussian_posteriors(start, features[frame], pdf)
    variances = original.variances[shares.gaussian]
    gaps = features[frame[shares.pair]] - original.means[shares.gaussian]
    terms = -0.5 * (LOG_2PI + np.log(variances) + gaps**2 / variances)
    of_pair = np.add.reduceat(shares.share[:, None] * terms, shares.first[:-1])
    return np.array([units.owners[pdf[row]].T @ of_pair[row] for row in which.reshape(pdfs.shape)])


@dataclass(frozen=True)
class StatsAccumulator:
    """``decoder`` searches with the model ``start``, which is ``original`` with the starting weights."""

    decoder: Decoder
    parts: GraphParts
    original: GmmModel
    start: GmmModel
    units: Units
    lm_weight: float

    def contest(self, recording: Recording, lattice: Lattice) -> DiscriminativeStats | None:
        """Of the transcript with the other sentences of ``lattice``, if the grammar has both."""
        utt, _, reference, features = recording
        weight, paths = self.lm_weight, nbest(lattice, lattice.costs(self.lm_weight), RIVALS)
        paths = [path for path in paths if tuple(lattice.words(path)) != reference]
        if not paths or (graph := self.parts(reference)) is None:
            return None
        exact = BEAMS._replace(beam=200, lattice_beam=1e-3, acwt=1 / weight)
        truth, complete = self.decoder.search(utt, features, exact, graph)
        if not complete:
            return None
        right = best_path(truth, truth.costs(weight))
        pdfs = self.start.transitions.pdf[[truth.alignment(right), *map(lattice.alignment, paths)]]
        scores = _unit_scores(self.original.mixtures, self.start.mixtures, self.units, features, pdfs)
        scores = scores.reshape(len(pdfs), -1)
        return DiscriminativeStats(
            truth.costs(weight)[right].sum()
            - np.array([lattice.costs(weight)[path].sum() for path in paths]),
            csr_array(((scores[1:] - scores[0]) / weight).astype(np.float32)),
            np.array([count_errors(reference, lattice.words(path)).total for path in paths]),
        )


def accumulate_stats(bench: DevSet, units: Units, start: GmmModel) -> StackedStats | None:
    """From recognising with the model ``start``. None if no transcript has a rival."""
    decoder, beams = Decoder(bench.graph, start), BEAMS._replace(acwt=1 / bench.lm_weight)
    referee = StatsAccumulator(decoder, GraphParts(bench.graph), bench.model, start, units, bench.lm_weight)
    return stack_stats(
        [
            referee.contest(each, decode_with_competitors(decoder.at_beams(each.utt, each.features), beams))
            for each in progress(bench.recordings, "collecting rival sentences")
        ]
    )


def learn(contests: StackedStats, start: np.ndarray, used: np.ndarray, strength: float) -> np.ndarray:
    """Weights held near ``start`` by ``strength``, learned from the utterances ``used``.

    Each unit's weights keep their sum, and removed features stay removed.
    """
    kept = start > 0
    begins = np.flatnonzero(np.diff(contests.utterance, prepend=-1))
    group = np.cumsum(np.diff(contests.utterance, prepend=-1) > 0) - 1
    counts = np.isin(contests.utterance[begins], used).astype(np.float64)

    def centred(change: np.ndarray) -> np.ndarray:
        return kept * (change - (kept * change).sum(axis=1, keepdims=True) / kept.sum(axis=1, keepdims=True))

    def change_of(parameters: np.ndarray) -> np.ndarray:
        table = parameters.reshape(len(start) + 1, -1)
        return centred(table[1:] + SHARED * table[0]) / np.sqrt(strength)

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        lead = contests.lead + contests.slope @ change_of(parameters).ravel().astype(np.float32)
        scores = lead + MARGIN * contests.errors
        total = np.logaddexp(0, np.logaddexp.reduceat(scores, begins))
        pull = (counts[group] * np.exp(scores - total[group])).astype(np.float32) @ contests.slope
        pull = centred(pull.reshape(start.shape)) / np.sqrt(strength)
        gradient = np.r_[SHARED * pull.sum(axis=0), pull.ravel()] + parameters
        return float(counts @ total + 0.5 * parameters @ parameters), gradient

    found = scipy.optimize.minimize(
        loss,
        np.zeros(start.size + start.shape[1]),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": 100, "ftol": 1e-6},
    )
    return kept * np.clip(start + change_of(found.x), LOWEST, HIGHEST)
