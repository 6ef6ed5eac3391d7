"""The numba defaults, in one place."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile `function` on first use: serial, without the GIL, and cached on disk where possible.

    Dask supplies the parallelism. Use as `@kernel` or `@kernel(fastmath=True)`.
    """
    if function is None:
        return lambda function: kernel(function, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # No folder is writable, as in many containers: compile in each process instead.
        return numba.njit(**options)(function)
