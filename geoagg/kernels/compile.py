"""How every kernel is compiled.

Kernels are serial and release the GIL; dask and `Chunks.map` supply the threads. (numba's own
abort the process when they are started from several of those.)
"""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough freedom to vectorise sums, while NaN and infinity keep their meaning.
_VECTOR_MATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(function: Function) -> Function:
    """Compile a loop whose sums may be reordered, and so vectorised."""
    return _compile(function, fastmath=_VECTOR_MATH)


def strict_kernel(function: Function) -> Function:
    """Compile a loop whose arithmetic must happen in the order written."""
    return _compile(function, fastmath=False)


def awaits_caching(compiled: Any) -> bool:
    """Whether a kernel can be cached, and has not been since it was installed."""
    if not (hasattr(compiled, "stats") and compiled.stats.cache_path):
        return False
    source = Path(inspect.getfile(compiled.py_func))
    indexes = Path(compiled.stats.cache_path).glob(f"{source.stem}.{compiled.__name__}-*.nbi")
    return all(index.stat().st_mtime < source.stat().st_mtime for index in indexes)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return cast(Function, numba.njit(**options)(function))
