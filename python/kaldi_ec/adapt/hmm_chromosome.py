"""An acoustic model's own parameters as genes, with the likelihood of aligned speech as fitness.

Given an alignment the likelihood is a product over HMM states, so each state of each phone is a
small search of its own. Its genes change all of the state's contexts alike, and 0 changes nothing:

    transitions   added to the log-probability of going to each state of the phone
    mixture       added to the log-weight of each Gaussian
    means         shift of each feature, in standard deviations
    variances     added to the log-variance of each feature
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kaldi_ec.adapt.units import make_units
from kaldi_ec.am.gmm import GmmModel
from kaldi_ec.formats.gmm import Mixtures
from kaldi_ec.formats.lattice import gather_strings
from kaldi_ec.optimize.space import Block, Fitness

PRIOR_FRAMES = 20.0  # the model's own parameters weigh as much as so many frames
MIN_FRAMES = 5  # a state with fewer is not searched
MAX_FRAMES = 1000  # a state with more is subsampled
_LIMIT = 2.0  # on the magnitude of a gene


def _renormalised(logs: np.ndarray, change: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Add ``change``, keeping each group's total probability."""
    mass = np.exp(logs - logs.max()) + 1e-300
    return (
        logs
        + change
        - np.log(np.bincount(group, mass * np.exp(change))[group] / np.bincount(group, mass)[group])
    )


class StateGenes:
    """The genes of one HMM state of one phone, which has these transition-ids and Gaussians."""

    def __init__(self, model: GmmModel, tids: np.ndarray, gaussians: np.ndarray) -> None:
        self._model = model
        self.tids = tids
        self.gaussians = gaussians
        self._target = np.unique(model.transitions.target_state[tids], return_inverse=True)[1]
        self._source = np.unique(model.transitions.transition_state[tids], return_inverse=True)[1]
        self._pdf = np.unique(model.mixtures.pdf[gaussians], return_inverse=True)[1]
        dim = model.mixtures.dim
        self._ends = np.cumsum([0, self._target.max() + 1, len(gaussians), dim, dim]).tolist()
        self.size = self._ends[-1]
        spans = [(begin, end) for begin, end in zip(self._ends, self._ends[1:]) if end > begin]
        self.blocks = [
            Block(a, b, -_LIMIT, _LIMIT, max(1, (b - a) // 12), 0.15, local=True) for a, b in spans
        ]

    def decode(self, genes: np.ndarray) -> tuple[np.ndarray, ...]:
        """Log-probabilities of ``tids``, log-weights of ``gaussians``, mean and log-variance shifts."""
        _, weights_at, means_at, variances_at, _ = self._ends
        log_probs = _renormalised(
            self._model.transitions.log_probs[self.tids].astype(np.float64), genes[self._target], self._source
        )
        weights = self._model.mixtures.log_weights[self.gaussians]
        if len(self.gaussians):
            weights = _renormalised(weights, genes[weights_at:means_at], self._pdf)
        return log_probs, weights, genes[means_at:variances_at], genes[variances_at:]

    def fitness(
        self, features: np.ndarray, tids: np.ndarray, prior_frames: float = PRIOR_FRAMES
    ) -> Fitness | None:
        """The fitness function: the log-likelihood of this state's frames, plus a log-prior on the genes.

        ``tids`` is the alignment of ``features``. None if the state has fewer than ``MIN_FRAMES`` in it.
        """
        mixtures = self._model.mixtures
        pdfs = self._model.transitions.pdf[tids]
        frames = np.flatnonzero(np.isin(pdfs, mixtures.pdf[self.gaussians]))
        if len(frames) < MIN_FRAMES:
            return None
        tid_counts = np.bincount(tids, minlength=self._model.transitions.num_ids + 1)[self.tids]
        stride = math.ceil(len(frames) / MAX_FRAMES)
        frames = frames[::stride]
        first, gaussian = gather_strings(mixtures.first, np.arange(len(mixtures.weights)), pdfs[frames])
        variances = mixtures.variances[gaussian]
        local = np.searchsorted(self.gaussians, gaussian)
        z = (features[np.repeat(frames, np.diff(first))] - mixtures.means[gaussian]) / np.sqrt(variances)
        moments = np.c_[z, z * z].astype(np.float32)
        log_norms = -0.5 * np.log(2 * np.pi * variances).sum(axis=1)

        def fitness(genes: np.ndarray) -> float:
            log_probs, weights, shift, log_var_shift = self.decode(genes)
            precision = np.exp(-log_var_shift)
            scores = moments @ np.concatenate([shift * precision, -0.5 * precision], dtype=np.float32)
            log_like = np.logaddexp.reduceat(scores + log_norms + weights[local], first[:-1]).sum()
            log_like -= 0.5 * len(frames) * (shift**2 @ precision + log_var_shift.sum())
            return float(stride * log_like + tid_counts @ log_probs - 0.5 * prior_frames * genes @ genes)

        return fitness


def state_genes(model: GmmModel, phones: dict[int, str]) -> list[StateGenes]:
    """The genes of every HMM state. A pdf that several states share belongs to the first of them."""
    transitions = model.transitions
    units = make_units(transitions, model.mixtures.num_pdfs, phones, per_state=True)
    number = {name: index for index, name in enumerate(units.names)}
    states = zip(transitions.phone[1:].tolist(), transitions.hmm_state[1:].tolist())
    unit_of_tid = np.array([-1, *(number[f"{phones[phone]}:{state}"] for phone, state in states)])
    unit_of_gaussian = units.owners.argmax(axis=1)[model.mixtures.pdf]
    return [
        StateGenes(model, np.flatnonzero(unit_of_tid == unit), np.flatnonzero(unit_of_gaussian == unit))
        for unit in np.unique(unit_of_tid[1:])
    ]


def with_genes(model: GmmModel, found: Sequence[tuple[StateGenes, np.ndarray]]) -> GmmModel:
    """A copy of the model with each state changed by the gene values found for it."""
    old = model.mixtures
    log_probs = model.transitions.log_probs.copy()
    weights = old.weights.copy()
    means_invvars = old.means_invvars.copy()
    inv_vars = old.inv_vars.copy()
    for state, genes in found:
        log_probs[state.tids], log_weights, shift, log_var_shift = state.decode(genes)
        rows = state.gaussians
        weights[rows] = np.exp(log_weights)
        inv_vars[rows] = old.inv_vars[rows] * np.exp(-log_var_shift)
        means_invvars[rows] = (old.means[rows] + shift * np.sqrt(old.variances[rows])) * inv_vars[rows]
    return GmmModel(
        replace(model.transitions, log_probs=log_probs), Mixtures(old.first, weights, means_invvars, inv_vars)
    )
