"""What the genetic and tabu searches share: the genes, and the judging of individuals."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kaldi_ec.progress import progress

Fitness = Callable[[np.ndarray], float]


@dataclass(frozen=True)
class Block:
    """Genes ``begin:end`` of one kind, of which a mutation or a move changes ``changes``.

    With ``local``, the genetic search also nudges genes by about ``step``, as tabu search always does,
    and does not draw them anew from the whole range.
    """

    begin: int
    end: int
    low: float
    high: float
    changes: int
    step: float
    whole: bool = False
    local: bool = False

    def pick(self, rng: np.random.Generator) -> np.ndarray:
        size = self.end - self.begin
        return self.begin + rng.choice(size, min(self.changes, size), replace=False)

    def nudge(self, genes: np.ndarray, which: np.ndarray, rng: np.random.Generator) -> None:
        moved = genes[which] + self.step * rng.standard_normal(len(which))
        genes[which] = np.clip(np.round(moved) if self.whole else moved, self.low, self.high)

    def change(self, genes: np.ndarray, which: np.ndarray, rng: np.random.Generator) -> None:
        if self.local:
            self.nudge(genes, which, rng)
        elif self.whole:
            genes[which] = rng.integers(int(self.low), int(self.high) + 1, len(which))
        else:
            genes[which] = rng.uniform(self.low, self.high, len(which))


class SearchResult(NamedTuple):
    genes: np.ndarray
    fitness: float
    history: list[tuple[float, float]]  # for each generation from 0: the best so far, and the mean


class FitnessCache:
    """Evaluates each distinct individual once, in threads, and remembers the best."""

    def __init__(self, fitness: Fitness, threads: int, what: str) -> None:
        self._fitness, self._pool, self._what = fitness, ThreadPoolExecutor(threads), what
        self._known: dict[bytes, float] = {}
        self._best = (np.zeros(0), -np.inf)
        self._history: list[tuple[float, float]] = []

    def __enter__(self) -> "FitnessCache":
        return self

    def __exit__(self, *_: Any) -> None:
        self._pool.shutdown(cancel_futures=True)

    def rounds(self, count: int) -> Iterator[int]:
        return progress(range(count), self._what)

    def record(self, population: Sequence[np.ndarray]) -> np.ndarray:
        """The fitness of each individual of one generation."""
        new = {genes.tobytes(): genes for genes in population if genes.tobytes() not in self._known}
        self._known.update(zip(new, self._pool.map(self._fitness, new.values())))
        scores = np.array([self._known[genes.tobytes()] for genes in population])
        if scores.max() > self._best[1] or not self._history:
            self._best = (population[int(scores.argmax())], float(scores.max()))
        self._history.append((self._best[1], float(scores.mean())))
        return scores

    def result(self) -> SearchResult:
        return SearchResult(*self._best, self._history)
