"""What the genetic and tabu searches share: the layout of the genes, and a cache of fitness."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kaldi_ec.progress import progress

Fitness = Callable[[np.ndarray], float]


@dataclass(frozen=True)
class Block:
    """Genes ``begin:end``, which range over ``low`` to ``high``, as integers if ``is_integer``.

    A mutation or a move changes ``changes`` of them. Tabu search nudges a gene by about ``step``. The
    genetic search draws it anew from the whole range, unless ``local`` makes it nudge too.
    """

    begin: int
    end: int
    low: float
    high: float
    changes: int
    step: float
    is_integer: bool = False
    local: bool = False

    def pick(self, rng: np.random.Generator) -> np.ndarray:
        size = self.end - self.begin
        return self.begin + rng.choice(size, min(self.changes, size), replace=False)

    def nudge(self, genes: np.ndarray, which: np.ndarray, rng: np.random.Generator) -> None:
        moved = genes[which] + self.step * rng.standard_normal(len(which))
        genes[which] = np.clip(np.round(moved) if self.is_integer else moved, self.low, self.high)

    def change(self, genes: np.ndarray, which: np.ndarray, rng: np.random.Generator) -> None:
        if self.local:
            self.nudge(genes, which, rng)
        elif self.is_integer:
            genes[which] = rng.integers(int(self.low), int(self.high) + 1, len(which))
        else:
            genes[which] = rng.uniform(self.low, self.high, len(which))


class SearchResult(NamedTuple):
    genes: np.ndarray
    fitness: float
    history: list[tuple[float, float]]  # for each generation from 0: the best so far, and the mean


class FitnessCache:
    """Evaluates each distinct individual once, in threads, and remembers the best.

    ``label`` names the search in the progress bar.
    """

    def __init__(self, fitness: Fitness, threads: int, label: str) -> None:
        self._fitness = fitness
        self._pool = ThreadPoolExecutor(threads)
        self._label = label
        self._cache: dict[bytes, float] = {}
        self._best = (np.zeros(0), -np.inf)
        self._history: list[tuple[float, float]] = []

    def __enter__(self) -> "FitnessCache":
        return self

    def __exit__(self, *_: Any) -> None:
        self._pool.shutdown(cancel_futures=True)

    def rounds(self, count: int) -> Iterator[int]:
        return progress(range(count), self._label)

    def record(self, population: Sequence[np.ndarray]) -> np.ndarray:
        """The fitness of each individual of one generation."""
        new = {genes.tobytes(): genes for genes in population if genes.tobytes() not in self._cache}
        self._cache.update(zip(new, self._pool.map(self._fitness, new.values())))
        scores = np.array([self._cache[genes.tobytes()] for genes in population])
        if scores.max() > self._best[1] or not self._history:
            self._best = (population[int(scores.argmax())], float(scores.max()))
        self._history.append((self._best[1], float(scores.mean())))
        return scores

    def result(self) -> SearchResult:
        return SearchResult(*self._best, self._history)
