"""Compiles inner loops: cached on disk when that works, and with the GIL released.

Compiling is most of a first run's time. It is several times quicker for a kernel that allocates
nothing, so callers hand over the arrays to work in.
"""

import contextlib
import inspect
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.extending import is_jitted

F = TypeVar("F", bound=Callable[..., Any])


class _OptionalCache(FunctionCache):
    """A cache that is damaged, full or being written by another job only costs compile time."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """numba checks only a kernel's own file for changes. This adds the files of imported helpers."""
        helpers = (each.py_func for each in list(self._py_func.__globals__.values()) if is_jitted(each))
        files = sorted({inspect.getfile(each) for each in helpers})
        return super()._index_key(sig, codegen), *(zlib.crc32(Path(each).read_bytes()) for each in files)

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


def _compiled(function: F, **options: Any) -> Any:
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def allocating_kernel(function: F, **options: Any) -> F:
    """Decorator for a compiled function. Pass numba options through ``functools.partial``."""
    compiled = _compiled(function, nogil=True, **options)
    with contextlib.suppress(RuntimeError):  # raised when no cache directory is writable
        compiled._cache = _OptionalCache(function)
    return cast(F, compiled)


def kernel(function: F, **options: Any) -> F:
    """The same for one that makes and returns no arrays, which therefore need no reference counts."""
    return allocating_kernel(function, _nrt=False, **options)


def inline(function: F, is_small: bool = True) -> F:
    """Decorator for a helper of kernels. It must not allocate arrays."""
    compiled = _compiled(function, _nrt=False, forceinline=is_small, no_cpython_wrapper=True)
    typed = compiled.get_call_template
    # numba would compile it anew for each constant among its arguments.
    compiled.get_call_template = lambda args, named: typed(tuple(map(numba.types.unliteral, args)), named)
    return cast(F, compiled)


def routine(function: F) -> F:
    """The same for a helper too large to copy into its callers."""
    return inline(function, is_small=False)


# Widens an array's element to the integer type that a kernel's variables and helpers use.
wide = cast(Callable[[Any], int], np.int64)
