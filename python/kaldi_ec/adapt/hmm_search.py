"""Genetic or tabu search over a Gaussian model's own parameters, state by state."""

from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.bench import Bench
from kaldi_ec.adapt.hmm_chromosome import StateGenes, state_genes, with_genes
from kaldi_ec.am.gmm import GmmModel
from kaldi_ec.am.likelihoods import gaussian_shares
from kaldi_ec.optimize.searches import SEARCHES
from kaldi_ec.progress import progress


class HmmSearch(NamedTuple):
    bench: Bench
    alignments: list[np.ndarray]  # empty where there is none
    search: str
    generations: int
    seed: int

    def _aligned(self, mask: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        return [
            (each.features, tids)
            for each, tids, used in zip(self.bench.recordings, self.alignments, mask)
            if used and len(tids)
        ]

    def tune(self, mask: np.ndarray) -> tuple[GmmModel, np.ndarray]:
        """The model for some utterances, and for each generation the best and mean fitness gained a frame."""
        model, history = self.bench.model, np.zeros((self.generations + 1, 2))
        if not (aligned := self._aligned(mask)):
            return model, history
        features, tids = map(np.concatenate, zip(*aligned))
        found: list[tuple[StateGenes, np.ndarray]] = []
        for state in progress(state_genes(model, self.bench.lang.phones), "searching HMM states"):
            if fitness := state.fitness(features, tids):
                start, seed = np.zeros(state.size), self.seed + len(found)
                result = SEARCHES[self.search](
                    start, state.blocks, fitness, generations=self.generations, seed=seed
                )
                found.append((state, result.genes))
                history += np.pad(
                    result.history, ((0, len(history) - len(result.history)), (0, 0)), "edge"
                ) - fitness(start)
        return with_genes(model, found), history / len(tids)

    def log_likelihood(self, model: GmmModel, mask: np.ndarray) -> float:
        total = 0.0
        for features, tids in self._aligned(mask):
            total += gaussian_shares(
                model.mixtures, features, model.transitions.pdf[tids]
            ).log_likelihood.sum()
            total += model.transitions.log_probs[tids].sum(dtype=np.float64)
        return float(total)
