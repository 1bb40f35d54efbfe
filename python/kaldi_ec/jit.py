"""Decorators that compile inner loops with numba: cached on disk, and with the GIL released.

Compiling is most of a first run's time. It is several times quicker for a kernel that allocates
nothing, so callers pass in the arrays to work in.

Three uses of numba's private API save further time: undocumented options, a cache of our own, and
typing constants as plain numbers. Each is checked first, and gives way to numba's public behaviour
if it is missing or has changed. Results do not depend on any of them.
"""

import contextlib
import inspect
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted

F = TypeVar("F", bound=Callable[..., Any])


@cache
def _is_option(name: str) -> bool:
    """Whether numba knows an undocumented option. ``njit`` would only object at the first call."""
    try:
        from numba.core.compiler import Flags
        from numba.core.cpu import CPUTargetOptions

        CPUTargetOptions.parse_as_flags(Flags(), {name: True})
    except Exception:
        return False
    return True


def _options(**undocumented: bool) -> dict[str, Any]:
    """The options of every compiled function, and those of ``undocumented`` that this numba has."""
    undocumented["no_cfunc_wrapper"] = True
    return {"error_model": "numpy"} | {name: on for name, on in undocumented.items() if _is_option(name)}


def _helper_files(function: Callable[..., Any]) -> list[str]:
    """The other source files whose compiled functions ``function`` can call."""
    helpers = (each.py_func for each in list(function.__globals__.values()) if is_jitted(each))
    return sorted({inspect.getfile(each) for each in helpers} - {inspect.getfile(function)})


def _tolerant_cache(function: Callable[..., Any], allocates: bool) -> Any:
    """numba's disk cache with three changes. Raises if its private class is gone, or nothing is writable.

    It notices edits to imported helpers, where numba checks only a kernel's own file. And if it is
    damaged, full or being written by another job, that only costs compile time. Unless the kernel
    ``allocates``, loading it does not set up the compiler, which takes a quarter of a second and 30 MB.
    """
    from numba.core.caching import FunctionCache

    class TolerantCache(FunctionCache):
        checks_helpers = False  # until numba has shown that it still calls ``_index_key``

        def _index_key(self, *args: Any, **kwargs: Any) -> Any:
            self.checks_helpers = True
            checksums = (zlib.crc32(Path(each).read_bytes()) for each in _helper_files(function))
            return super()._index_key(*args, **kwargs), *checksums

        def load_overload(self, *args: Any, **kwargs: Any) -> Any:
            try:
                is_quick = not allocates and hasattr(self, "_load_overload")
                loaded = (self._load_overload if is_quick else super().load_overload)(*args, **kwargs)
            except Exception:
                with contextlib.suppress(Exception):
                    self.flush()
                return None
            return loaded if self.checks_helpers or not _helper_files(function) else None

        def save_overload(self, *args: Any, **kwargs: Any) -> None:
            with contextlib.suppress(Exception):
                super().save_overload(*args, **kwargs)

    if not (hasattr(FunctionCache, "load_overload") and hasattr(FunctionCache, "save_overload")):
        raise TypeError("numba's cache has other methods")
    return TolerantCache(function)


def _cached(function: F, options: dict[str, Any]) -> F:
    compiled: Any = numba.njit(nogil=True, **options)(function)
    if hasattr(compiled, "_cache"):
        with contextlib.suppress(Exception):
            compiled._cache = _tolerant_cache(function, options.get("_nrt", True))
            return cast(F, compiled)
    # The public cache would serve stale code after an edit to a helper in another file.
    if not _helper_files(function):
        with contextlib.suppress(RuntimeError):  # raised when no cache directory is writable
            compiled = numba.njit(nogil=True, cache=True, **options)(function)
    return cast(F, compiled)


def allocating_kernel(function: F, **options: Any) -> F:
    """Compiles a function that Python calls. Pass numba options through ``functools.partial``."""
    return _cached(function, _options() | options)


def kernel(function: F, **options: Any) -> F:
    """As ``allocating_kernel``, for one that makes and returns no arrays and so needs no reference counts."""
    return _cached(function, _options(_nrt=False) | options)


def _ignore_literals(compiled: Any) -> None:
    """Stops numba from compiling a helper anew for each constant among its arguments."""
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        get_template = compiled.get_call_template
        unliteral = numba.types.unliteral
        if list(inspect.signature(get_template).parameters) == ["args", "kws"]:
            compiled.get_call_template = lambda args, kws: get_template(tuple(map(unliteral, args)), kws)


def _helper(function: F, is_inlined: bool) -> F:
    compiled = numba.njit(**_options(_nrt=False, forceinline=is_inlined, no_cpython_wrapper=True))(function)
    _ignore_literals(compiled)
    return cast(F, compiled)


def inline(function: F) -> F:
    """Compiles a small helper into the kernels that call it. It must not allocate; Python cannot call it."""
    return _helper(function, is_inlined=True)


def routine(function: F) -> F:
    """As ``inline``, for a helper too large to copy into its callers."""
    return _helper(function, is_inlined=False)


# Widens an array's element to the integer type that a kernel's variables and helpers use.
wide = cast(Callable[[Any], int], np.int64)
