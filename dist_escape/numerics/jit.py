"""The numba defaults, in one place."""

from collections.abc import Callable
from typing import Any

import numba

from dist_escape.numerics.compile_cache import CompileCache


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile `function` on first use: serial, without the GIL, and cached on disk where possible.

    Dask supplies the parallelism. Use as `@kernel` or `@kernel(fastmath=True)`.
    """
    if function is None:
        return lambda function: kernel(function, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    compiled: Any = numba.njit(**options)(function)
    compiled._cache = CompileCache(f"{function.__module__}.{function.__qualname__}")
    return compiled
