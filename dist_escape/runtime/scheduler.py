"""What the work runs on: the current Dask client, or threads in this process."""

import ctypes
import gc
import platform
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask
import dask.base
import dask.system
from threadpoolctl import ThreadpoolController

import dist_escape
from dist_escape.errors import ResourceError

# An adaptive cluster or a batch queue may take this long to supply its first worker.
_WORKER_WAIT = "600s"
# Python with Dask, numba, pandas and Arrow loaded.
IDLE_PROCESS_BYTES = 300_000_000


def current_client() -> Any:
    """The `distributed.Client` that Dask would use now, or None for threads."""
    if "distributed" not in sys.modules:
        return None
    return getattr(dask.base.get_scheduler(), "__self__", None)


@dataclass(frozen=True)
class Capacity:
    """The workers at hand. Without a cluster this process is the one worker."""

    workers: int
    slots: int  # tasks that run at once, over all workers
    threads: int  # of the worker with the most
    memory: int  # bytes, of the worker with the least

    @property
    def usable_memory(self) -> float:
        """Above this Dask pauses a worker, which never ends if its task needs all that it holds."""
        return 0.8 * self.memory


def capacity() -> Capacity:
    """Measure the workers, waiting for the first one if the cluster has none yet."""
    client = current_client()
    if client is None:
        threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
        return Capacity(1, threads, threads, local_memory())
    while not (workers := list(client.scheduler_info(n_workers=-1)["workers"].values())):
        _wait_for_a_worker(client)
    threads = [worker["nthreads"] for worker in workers]
    memory = min(worker["memory_limit"] or local_memory() for worker in workers)
    return Capacity(len(workers), sum(threads), max(threads), memory)


def _wait_for_a_worker(client: Any) -> None:
    # An adaptive cluster only starts a worker when a task is waiting.
    demand = client.submit(int, pure=False)
    try:
        demand.result(timeout=dask.utils.parse_timedelta(_WORKER_WAIT))
    except TimeoutError:
        raise ResourceError(
            f"No worker joined the cluster within {_WORKER_WAIT}. Start one, or close the client to use threads."
        ) from None


def local_memory() -> int:
    """Bytes that this process may use, honouring container and batch limits."""
    from distributed.system import MEMORY_LIMIT

    return int(MEMORY_LIMIT)


def require_memory(needed: float, available: float, work: str, remedy: str) -> None:
    """Refuse `work` before it starts if it cannot fit."""
    if needed > available:
        raise ResourceError(
            f"{work} needs about {gigabytes(needed)}, but only {gigabytes(available)} is available. {remedy}"
        )


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.2f} GB"


def check_worker_versions() -> None:
    """Refuse a cluster on which any worker lacks this package or has another version of it."""
    client = current_client()
    if client is None:
        return

    # Nested, so that it is pickled by value and runs where the package is missing.
    def installed_version() -> str:
        try:
            return str(__import__("dist_escape").__version__)
        except ImportError:
            return "none"

    # A worker that dies meanwhile is no reason to stop.
    for address, version in client.run(installed_version, on_error="ignore").items():
        if version != dist_escape.__version__:
            raise ResourceError(
                f"This process has dist_escape {dist_escape.__version__}, but worker {address} has {version}. "
                "Install the same version on every worker."
            )


def release_idle_memory() -> None:
    """Have the workers hand back what earlier work left with their allocators. Dask counts it as used."""
    if client := current_client():
        client.run(_trim_allocators, on_error="ignore")


def _trim_allocators() -> None:
    gc.collect()
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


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

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS from fighting Dask for the cores, and its rounding from depending on their number."""
    _BLAS_LIMIT.acquire()
    try:
        yield
    finally:
        _BLAS_LIMIT.release()
