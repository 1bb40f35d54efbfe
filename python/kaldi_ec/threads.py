"""Work shared between threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from kaldi_ec.progress import progress

T = TypeVar("T")
R = TypeVar("R")


def in_threads(work: Callable[[T], R], items: Sequence[T], nj: int, what: str) -> list[R]:
    """``work`` on each item, in order. Kernels release the GIL, so threads share the cores."""
    with ThreadPoolExecutor(max(nj, 1)) as pool:
        futures = [pool.submit(work, item) for item in items]
        try:
            return [future.result() for future in progress(futures, what)]
        finally:
            pool.shutdown(cancel_futures=True)
