"""A genetic algorithm: roulette selection, uniform crossover, and mutation of the best.

It follows the error-modelling chapter of *Modern Speech Recognition Approaches with Case Studies*.
"""

from collections.abc import Sequence

import numpy as np

from kaldi_ec.optimize.space import Block, Fitness, FitnessCache, SearchResult

PARENTS = 10  # with ten offspring, a population of 25
MUTANTS = 5
GENERATIONS = 15
_PATIENCE = 8  # generations without a better best or mean, after which the search has converged


def roulette(fitness: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw individuals in proportion to their fitness, shifted first if any is not positive."""
    if fitness.min() <= 0:
        fitness = fitness - fitness.min() + 0.1 * np.ptp(fitness) + 1e-12
    return np.minimum(
        np.searchsorted(np.cumsum(fitness) / fitness.sum(), rng.random(count)), len(fitness) - 1
    )


def crossover(a: np.ndarray, b: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    template = rng.random(len(a)) < 0.5
    return [np.where(template, b, a), np.where(template, a, b)]


def genetic_search(
    start: np.ndarray,
    blocks: Sequence[Block],
    fitness: Fitness,
    *,
    generations: int = GENERATIONS,
    seed: int = 0,
    threads: int = 1,
) -> SearchResult:
    """Maximise ``fitness``. The first population is ``start`` and nine random individuals."""
    rng = np.random.default_rng(seed)
    with FitnessCache(fitness, threads, "genetic search") as evaluator:
        population = [start]
        for _ in range(PARENTS - 1):
            population.append(start.copy())
            for block in blocks:
                block.change(population[-1], np.arange(block.begin, block.end), rng)
        scores = evaluator.record(population)
        stale = 0
        for _ in evaluator.rounds(generations):
            order = np.argsort(-scores, kind="stable")[:PARENTS]
            population = [population[index] for index in order]
            before = scores[order]
            chosen = roulette(before, PARENTS, rng)
            for a, b in chosen.reshape(-1, 2):
                population += crossover(population[a], population[b], rng)
            for mutant in [individual.copy() for individual in population[:MUTANTS]]:
                for block in blocks:
                    block.change(mutant, block.pick(rng), rng)
                population.append(mutant)
            scores = evaluator.record(population)
            stale = 0 if np.sort(scores)[-PARENTS:].sum() > before.sum() + 1e-12 else stale + 1
            if stale == _PATIENCE:
                break
        return evaluator.result()
