"""The numba defaults, in one place, and the choice between our quicker compiler and numba's own."""

import logging
from collections.abc import Callable
from typing import Any

import numba

_OPTIONS = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_NEWEST_TESTED = (0, 68)  # a later numba must first compile a trial kernel

Dispatch = Callable[[Callable[..., Any], dict[str, Any]], Any]


def _plain(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    # Numba's own cache would miss a change in a kernel that this one calls from another file.
    return numba.jit(**options)(function)


def _try_out(dispatch: Dispatch) -> None:
    doubled = dispatch(_doubled, _OPTIONS)

    def trial(number: int) -> int:
        return doubled(number) + 1

    if dispatch(trial, _OPTIONS)(20) != 41:
        raise RuntimeError("a trial kernel gave a wrong result")


def _doubled(number: int) -> int:
    return 2 * number


def _choose() -> Dispatch:
    try:
        from dist_escape.numerics.quick_compiler import differences, dispatcher

        if changed := differences():
            raise RuntimeError(", ".join(changed))
        if numba.version_info.short > _NEWEST_TESTED:
            _try_out(dispatcher)
    except Exception as error:
        logging.getLogger("dist_escape").warning(
            "numba %s differs from the versions that were tested (%s), so each process compiles anew, which is slow. "
            "Upgrade dist-escape, or install numba %d.%d.",
            numba.__version__,
            error,
            *_NEWEST_TESTED,
        )
        return _plain
    return dispatcher


_dispatch = _choose()


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile `function` on first use: serial, without the GIL, and cached on disk where possible.

    Dask supplies the parallelism. Use as `@kernel` or `@kernel(fastmath=True)`. `_nrt=False` leaves out the
    counting of references, which is slow to compile and to run. Such a kernel must not get new arrays from a call.
    """
    if function is None:
        return lambda function: kernel(function, **options)
    return _dispatch(function, _OPTIONS | options)
