"""Genetic or tabu search over a Gaussian model's own parameters, state by state.

It follows section 2 of the error-modelling chapter, with three departures. Genes are real numbers, not bits.
A penalty holds them near the trained model. And the number of states is not searched, since the tree and
graphs depend on it. A feature-weighted model has no likelihood, so its ``unweighted.mdl`` is searched, and
then weighted again. The defaults were chosen on digits outside the test set.
"""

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
    """Tunes a GMM to the forced alignments of a dev set.

    The search works on ``family.target``, the model without feature weights, since only that one is a
    normalised density with a likelihood.
    """

    dev_set: DevSet
    family: GmmFamily
    alignments: list[np.ndarray]  # transition-ids for each utterance; empty if alignment failed
    search: str  # a key of SEARCHES
    generations: int
    seed: int

    def _aligned(self, which: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        pairs = ((self.dev_set.utterances[index].features, self.alignments[index]) for index in which)
        return [(features, tids) for features, tids in pairs if len(tids)]

    def check(self, split: Split) -> tuple[np.ndarray, float]:
        """Cross-validate: the word errors in each row of ``split``, and the log-likelihood gain a frame."""
        dev_set = self.dev_set
        errors = []
        gain = 0.0
        for each in split.rounds:
            for held, rest in each.folds:
                model = self.tune(rest)[0]
                graph = word_graph(dev_set.lang, dev_set.hmms.with_transitions(model.transitions))
                errors.append(dev_set.errors(weighted_like(self.family, model), held, graph))
                baseline = self._log_likelihood(self.family.target, held)
                gain += each.weight * (self._log_likelihood(model, held) - baseline)
        return np.concatenate(errors), gain / sum(map(len, self.alignments))

    def tune(self, which: np.ndarray) -> tuple[GmmModel, np.ndarray]:
        """Tune on the utterances ``which``. Also returns each generation's best and mean gain a frame."""
        model = self.family.target
        history = np.zeros((self.generations + 1, 2))
        if not (aligned := self._aligned(which)):
            return model, history
        features, tids = map(np.concatenate, zip(*aligned))
        found: list[tuple[StateGenes, np.ndarray]] = []
        for state in progress(state_genes(model, self.dev_set.lang.bases), "searching HMM states"):
            if fitness := state.fitness(features, tids):
                start = np.zeros(state.size)
                seed = self.seed + len(found)
                result = SEARCHES[self.search](
                    start, state.blocks, fitness, generations=self.generations, seed=seed
                )
                found.append((state, result.genes))
                missing = len(history) - len(result.history)  # generations, if the search stopped early
                history += np.pad(result.history, ((0, missing), (0, 0)), "edge") - fitness(start)
        return with_genes(model, found), history / len(tids)

    def _log_likelihood(self, model: GmmModel, which: np.ndarray) -> float:
        total = 0.0
        for features, tids in self._aligned(which):
            total += gaussian_posteriors(
                model.mixtures, features, model.transitions.pdf[tids]
            ).log_likelihood.sum()
            total += model.transitions.log_probs[tids].sum(dtype=np.float64)
        return float(total)
