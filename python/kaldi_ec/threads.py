"""A parallel map over threads, and a limit on the threads that BLAS starts."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from kaldi_ec.progress import progress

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
