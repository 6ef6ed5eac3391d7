"""One BLAS thread for each task."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


class _BlasLimit:
    """Holds BLAS to one thread while any task runs. The limit is per process, so its users are counted."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._modules_seen = 0
        self._controller: Any = None
        self._limit: Any = None

    def acquire(self) -> None:
        with self._lock:
            if self._users == 0:
                # Finding the libraries takes milliseconds, and only an import can bring a new one.
                if self._modules_seen != len(sys.modules):
                    self._controller, self._modules_seen = ThreadpoolController(), len(sys.modules)
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def after_fork(self) -> None:
        """Another thread of the parent may have held the lock."""
        self._lock = threading.Lock()

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_BLAS_LIMIT.after_fork)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS from fighting Dask for the cores, and its rounding from depending on their number."""
    _BLAS_LIMIT.acquire()
    try:
        yield
    finally:
        _BLAS_LIMIT.release()
