"""Tabu search: always take the best allowed move, and forbid touching its genes for a while."""

from collections.abc import Sequence

import numpy as np

from kaldi_ec.optimize.space import Block, Fitness, FitnessCache, SearchResult

NEIGHBOURS, STEPS, TENURE = 15, 15, 3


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
    with FitnessCache(fitness, threads, "tabu search") as judge:
        current, best = start, judge.record([start])[0]
        direction, until = np.zeros(len(start)), np.zeros(len(start), int)
        for step in judge.rounds(generations):
            neighbours = [current.copy() for _ in range(NEIGHBOURS)]
            for index, neighbour in enumerate(neighbours):
                block = blocks[(index + step) % len(blocks)]
                block.nudge(neighbour, block.pick(rng), rng)
            scores = judge.record(neighbours)
            for index in np.argsort(-scores, kind="stable"):
                move = np.sign(neighbours[index] - current)
                undoes = (move * direction < 0) & (until > step)
                if scores[index] > best or 2 * undoes.sum() < np.count_nonzero(move):
                    current, best = neighbours[index], max(best, scores[index])
                    direction[move != 0], until[move != 0] = move[move != 0], step + 1 + TENURE
                    break
        return judge.result()
