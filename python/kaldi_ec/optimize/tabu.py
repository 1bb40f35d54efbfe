"""Tabu search: always take the best allowed move, and forbid touching its genes for a while."""

from collections.abc import Sequence

import numpy as np

from kaldi_ec.optimize.space import Block, Fitness, FitnessCache, SearchResult

NEIGHBOURS = 15  # moves tried at each step
STEPS = 15
TENURE = 3  # steps for which undoing a move is tabu


def tabu_search(
    start: np.ndarray,
    blocks: Sequence[Block],
    fitness: Fitness,
    *,
    generations: int = STEPS,
    seed: int = 0,
    threads: int = 1,
) -> SearchResult:
    """Maximise ``fitness``. A move adds small random amounts to some genes of one block.

    A move is tabu if it pushes most of its genes back against a recent move, unless it beats the
    best solution so far.
    """
    rng = np.random.default_rng(seed)
    with FitnessCache(fitness, threads, "tabu search") as evaluator:
        current = start
        best = evaluator.record([start])[0]
        direction = np.zeros(len(start))
        tabu_until = np.zeros(len(start), int)
        for step in evaluator.rounds(generations):
            neighbours = [current.copy() for _ in range(NEIGHBOURS)]
            for index, neighbour in enumerate(neighbours):
                block = blocks[(index + step) % len(blocks)]
                block.nudge(neighbour, block.pick(rng), rng)
            scores = evaluator.record(neighbours)
            for index in np.argsort(-scores, kind="stable"):
                move = np.sign(neighbours[index] - current)
                undoes = (move * direction < 0) & (tabu_until > step)
                if scores[index] > best or 2 * undoes.sum() < np.count_nonzero(move):
                    current = neighbours[index]
                    best = max(best, scores[index])
                    direction[move != 0] = move[move != 0]
                    tabu_until[move != 0] = step + 1 + TENURE
                    break
        return evaluator.result()
