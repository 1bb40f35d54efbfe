"""Genetic or tabu search over a Gaussian model's own parameters, state by state."""

from typing import NamedTuple

import numpy as np

from kaldi_ec.adapt.dev_set import DevSet
from kaldi_ec.adapt.hmm_chromosome import StateGenes, state_genes, with_genes
from kaldi_ec.adapt.weights.reweight import weighted_like
from kaldi_ec.am.gmm import GmmFamily, GmmModel
from kaldi_ec.am.likelihoods import gaussian_posteriors
from kaldi_ec.graph.hclg import word_graph
from kaldi_ec.heldout.folds import Split
from kaldi_ec.optimize.searches import SEARCHES
from kaldi_ec.progress import progress


class HmmSearch(NamedTuple):
    """Only the family's ``target``, which has no feature weights, is a density and so has a likelihood."""

    bench: DevSet
    family: GmmFamily
    alignments: list[np.ndarray]  # empty where there is none
    search: str
    generations: int
    seed: int

    def _aligned(self, which: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        pairs = ((self.bench.recordings[at].features, self.alignments[at]) for at in which)
        return [(features, tids) for features, tids in pairs if len(tids)]

    def check(self, split: Split) -> tuple[np.ndarray, float]:
        """The errors of each row with a model tuned without it, and the log-likelihood gained a frame."""
        bench, errors, gain = self.bench, [], 0.0
        for each in split.rounds:
            for held, rest in each.folds:
                model = self.tune(rest)[0]
                graph = word_graph(bench.lang, bench.hmms.with_transitions(model.transitions))
                errors.append(bench.errors(weighted_like(self.family, model), held, graph))
                gain += each.weight * (
                    self._log_likelihood(model, held) - self._log_likelihood(self.family.target, held)
                )
        return np.concatenate(errors), gain / sum(map(len, self.alignments))

    def tune(self, which: np.ndarray) -> tuple[GmmModel, np.ndarray]:
        """The model for some utterances, and for each generation the best and mean fitness gained a frame."""
        model, history = self.family.target, np.zeros((self.generations + 1, 2))
        if not (aligned := self._aligned(which)):
            return model, history
        features, tids = map(np.concatenate, zip(*aligned))
        found: list[tuple[StateGenes, np.ndarray]] = []
        for state in progress(state_genes(model, self.bench.lang.bases), "searching HMM states"):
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

    def _log_likelihood(self, model: GmmModel, which: np.ndarray) -> float:
        total = 0.0
        for features, tids in self._aligned(which):
            total += gaussian_posteriors(
                model.mixtures, features, model.transitions.pdf[tids]
            ).log_likelihood.sum()
            total += model.transitions.log_probs[tids].sum(dtype=np.float64)
        return float(total)
