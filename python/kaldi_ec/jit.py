"""Compiles inner loops: cached on disk when that works, and with the GIL released.

numba checks only a kernel's own file for staleness, so a kernel must not call one in another file.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])


class _OptionalCache(FunctionCache):
    """A cache that is damaged, full or being written by another job only costs compile time."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: F, **options: Any) -> F:
    """Decorator for a compiled function. Pass numba options through ``functools.partial``."""
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with contextlib.suppress(RuntimeError):  # raised when no cache directory is writable
        compiled._cache = _OptionalCache(function)
    return cast(F, compiled)


def inline(function: F) -> F:
    """Decorator for a small helper of a kernel in the same file. It must not allocate arrays."""
    options: dict[str, Any] = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return cast(F, numba.njit(error_model="numpy", **options)(function))


# Widens an array's element to the integer type that a kernel's variables and helpers use.
wide = cast(Callable[[Any], int], np.int64)
