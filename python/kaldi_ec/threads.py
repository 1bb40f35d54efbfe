"""A parallel map over threads, and a limit on the threads that BLAS starts."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from kaldi_ec.progress import progress, silence_thread

T = TypeVar("T")
R = TypeVar("R")


def in_threads(work: Callable[[T], R], items: Sequence[T], nj: int, what: str) -> list[R]:
    """The results of ``work`` on each item, in order, from ``nj`` threads. ``what`` titles the progress bar.

    Threads are enough to use several cores, because the compiled kernels release the GIL.
    """
    with ThreadPoolExecutor(max(nj, 1)) as pool:
        futures = [pool.submit(work, item) for item in items]
        try:
            return [future.result() for future in progress(futures, what)]
        finally:
            pool.shutdown(cancel_futures=True)


_job = threading.local()


@contextmanager
def with_cores(count: int) -> Iterator[None]:
    """Lets ``on_own_cores`` take that many in this thread."""
    _job.cores = count
    try:
        yield
    finally:
        del _job.cores


def own_cores() -> int:
    return getattr(_job, "cores", 1)


def on_own_cores(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """The results of ``work`` on each item, in order, from as many threads as this job has cores."""
    if min(own_cores(), len(items)) < 2:
        return list(map(work, items))
    with ThreadPoolExecutor(own_cores(), initializer=silence_thread) as pool:
        try:
            return list(pool.map(work, items))
        finally:
            pool.shutdown(cancel_futures=True)


class _OneBlasThread:
    """A context manager that limits BLAS to one thread, since on small matrices more only waste CPU.

    The limit is process-wide, so it is set when the first thread enters and lifted when the last leaves.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._num_entered = 0
        self._controller: ThreadpoolController | None = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._num_entered:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._num_entered += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._num_entered -= 1
            if not self._num_entered:
                self._limit.restore_original_limits()


one_blas_thread = _OneBlasThread()
