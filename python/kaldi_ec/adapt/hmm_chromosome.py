"""An acoustic model's own parameters as genes, with the likelihood of aligned speech as fitness.

Given an alignment the likelihood is a product over HMM states, so each state of each phone is a
small search of its own. Its genes change all of the state's contexts alike, and 0 changes nothing:

    transitions   added to the log-probability of going to each state of the phone
    mixture       added to the log-weight of each Gaussian
    means         shift of each feature, in standard deviations
    variances     added to the log-variance of each feature
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kaldi_ec.adapt.units import make_units
from kaldi_ec.am.gmm import GmmModel
from kaldi_ec.formats.gmm import Mixtures
from kaldi_ec.formats.lattice import gather_strings
from kaldi_ec.optimize.space import Block, Fitness

PRIOR_FRAMES = 20.0  # the model's own parameters weigh as much as so many frames
MIN_FRAMES, MAX_FRAMES = 5, 1000  # of a state, to search it at all, and to use
_LIMIT = 2.0


def _renormalised(logs: np.ndarray, change: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Add ``change``, keeping each group's total probability."""
    mass = np.exp(logs - logs.max()) + 1e-300
    return (
        logs
        + change
        - np.log(np.bincount(group, mass * np.exp(change))[group] / np.bincount(group, mass)[group])
    )


class StateGenes:
    """The genes of one state of one phone."""

    def __init__(self, model: GmmModel, tids: np.ndarray, gaussians: np.ndarray) -> None:
        self._model, self.tids, self.gaussians = model, tids, gaussians
        self._target = np.unique(model.transitions.target_state[tids], return_inverse=True)[1]
        self._source = np.unique(model.transitions.transition_state[tids], return_inverse=True)[1]
        self._pdf = np.unique(model.mixtures.pdf[gaussians], return_inverse=True)[1]
        self._ends = np.cumsum(
            [0, self._target.max() + 1, len(gaussians), *[model.mixtures.dim] * 2]
        ).tolist()
        self.size = self._ends[-1]
        spans = [(begin, end) for begin, end in zip(self._ends, self._ends[1:]) if end > begin]
        self.blocks = [
            Block(a, b, -_LIMIT, _LIMIT, max(1, (b - a) // 12), 0.15, local=True) for a, b in spans
        ]

    def decode(self, genes: np.ndarray) -> tuple[np.ndarray, ...]:
        """Log-probabilities of ``tids``, log-weights of ``gaussians``, and the other genes as they are."""
        _, a, b, c, _ = self._ends
        moves = _renormalised(
            self._model.transitions.log_probs[self.tids].astype(np.float64), genes[self._target], self._source
        )
        weights = self._model.mixtures.log_weights[self.gaussians]
        return (
            moves,
            _renormalised(weights, genes[a:b], self._pdf) if b > a else weights,
            genes[b:c],
            genes[c:],
        )

    def fitness(
        self, features: np.ndarray, tids: np.ndarray, prior_frames: float = PRIOR_FRAMES
    ) -> Fitness | None:
        """Log-likelihood of the state's frames among these, less a penalty on the genes. None if too few."""
        mixtures, pdfs = self._model.mixtures, self._model.transitions.pdf[tids]
        frames = np.flatnonzero(np.isin(pdfs, mixtures.pdf[self.gaussians]))
        if len(frames) < MIN_FRAMES:
            return None
        taken = np.bincount(tids, minlength=self._model.transitions.num_ids + 1)[self.tids]
        stride = -(-len(frames) // MAX_FRAMES)
        frames = frames[::stride]
        first, gaussian = gather_strings(mixtures.first, np.arange(len(mixtures.weights)), pdfs[frames])
        variances, local = mixtures.variances[gaussian], np.searchsorted(self.gaussians, gaussian)
        z = (features[np.repeat(frames, np.diff(first))] - mixtures.means[gaussian]) / np.sqrt(variances)
        moments, peaks = np.c_[z, z * z].astype(np.float32), -0.5 * np.log(2 * np.pi * variances).sum(axis=1)

        def fitness(genes: np.ndarray) -> float:
            moves, weights, shift, spread = self.decode(genes)
            precision = np.exp(-spread)
            scores = moments @ np.concatenate([shift * precision, -0.5 * precision], dtype=np.float32)
            emitted = np.logaddexp.reduceat(scores + peaks + weights[local], first[:-1]).sum()
            emitted -= 0.5 * len(frames) * (shift**2 @ precision + spread.sum())
            return float(stride * emitted + taken @ moves - 0.5 * prior_frames * genes @ genes)

        return fitness


def state_genes(model: GmmModel, phones: dict[int, str]) -> list[StateGenes]:
    """A pdf that several states share belongs to the first of them."""
    transitions = model.transitions
    units = make_units(transitions, model.mixtures.num_pdfs, phones, per_state=True)
    number = {name: index for index, name in enumerate(units.names)}
    states = zip(transitions.phone[1:].tolist(), transitions.hmm_state[1:].tolist())
    of_id = np.array([-1, *(number[f"{phones[phone]}:{state}"] for phone, state in states)])
    of_gaussian = units.owners.argmax(axis=1)[model.mixtures.pdf]
    return [
        StateGenes(model, np.flatnonzero(of_id == unit), np.flatnonzero(of_gaussian == unit))
        for unit in np.unique(of_id[1:])
    ]


def with_genes(model: GmmModel, found: Sequence[tuple[StateGenes, np.ndarray]]) -> GmmModel:
    old = model.mixtures
    log_probs, weights = model.transitions.log_probs.copy(), old.weights.copy()
    means_invvars, inv_vars = old.means_invvars.copy(), old.inv_vars.copy()
    for state, genes in found:
        log_probs[state.tids], log_weights, shift, spread = state.decode(genes)
        rows = state.gaussians
        weights[rows], inv_vars[rows] = np.exp(log_weights), old.inv_vars[rows] * np.exp(-spread)
        means_invvars[rows] = (old.means[rows] + shift * np.sqrt(old.variances[rows])) * inv_vars[rows]
    return GmmModel(
        replace(model.transitions, log_probs=log_probs), Mixtures(old.first, weights, means_invvars, inv_vars)
    )
