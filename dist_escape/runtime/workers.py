"""The workers at hand: how many, how large, and whether they can run this version."""

import ctypes
import gc
import platform
import sys
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec, module_from_spec, spec_from_file_location
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dist_escape
from dist_escape.errors import ClusterOutage, ResourceError
from dist_escape.runtime.outages import losses_as_transient
from dist_escape.runtime.scheduler import (
    LOST_SCHEDULER,
    current_client,
    current_worker,
    local_threads,
    worker_address,
)

if TYPE_CHECKING:
    from distributed import Client

# An adaptive cluster or a batch queue may take this long to supply its first worker.
_WORKER_WAIT_SECONDS = 600
# Python with Dask, numba, pandas and Arrow loaded.
IDLE_PROCESS_BYTES = 300_000_000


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

    @property
    def unspilled_memory(self) -> float:
        """Above this Dask starts to move a worker's data to disk."""
        return 0.6 * self.memory


def capacity() -> Capacity:
    """Measure the workers, waiting for the first one if the cluster has none yet."""
    client = current_client()
    if client is None:
        return Capacity(1, local_threads(), local_threads(), local_memory())
    with losses_as_transient(client):
        while not (workers := list(client.scheduler_info(n_workers=-1).get("workers", {}).values())):
            wait_for_workers(client, 1, _WORKER_WAIT_SECONDS)
    threads = [worker["nthreads"] for worker in workers]
    memory = min(worker["memory_limit"] or local_memory() for worker in workers)
    return Capacity(len(workers), sum(threads), max(threads), memory)


def wait_for_workers(client: "Client", count: int, seconds: float) -> None:
    # An adaptive cluster only starts a worker when a task is waiting.
    with losses_as_transient(client):
        if client.status != "running":
            raise ClusterOutage(LOST_SCHEDULER)
        demand = client.submit(int, pure=False)
        try:
            client.wait_for_workers(count, timeout=seconds)
        except TimeoutError:
            raise ClusterOutage(
                f"{len(client.nthreads())} of {count} workers joined within {seconds:g} s. "
                "Check their logs, and try again."
            ) from None
        finally:
            demand.release()


def local_memory() -> int:
    """Bytes that this process may use, honouring container and batch limits."""
    worker = current_worker()
    return int((worker and worker.memory_manager.memory_limit) or _memory_limit())


@cache
def _memory_limit() -> int:
    """That of `distributed.system`. The rest of its package takes a quarter of a second to import."""
    package: Any = find_spec("distributed")
    spec: Any = spec_from_file_location("system", Path(package.origin).with_name("system.py"))
    spec.loader.exec_module(system := module_from_spec(spec))
    return int(system.MEMORY_LIMIT)


def require_memory(needed: float, available: float, work: str, remedy: str) -> None:
    """Refuse `work` before it starts if it cannot fit."""
    if needed > available:
        raise ResourceError(
            f"{work} needs about {gigabytes(needed)}, but only {gigabytes(available)} is available. {remedy}"
        )


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.2f} GB"


def check_worker_versions() -> None:
    """Refuse a cluster whose scheduler, or any worker, lacks this package or has another version of it."""
    client = current_client()
    if client is None:
        return

    # `Client.get_versions` reads what pip recorded, which says nothing of a checkout on the path.
    # Nested, so that it is pickled by value and runs where the package is missing.
    def installed_version() -> str:
        try:
            return str(__import__("dist_escape").__version__)
        except ImportError:
            return "none"

    with losses_as_transient(client):
        on_scheduler = client.run_on_scheduler(installed_version)
        _require_same_version(dist_escape.__version__, "the scheduler", on_scheduler)
        # A worker that dies meanwhile is no reason to stop.
        on_workers = client.run(installed_version, on_error="ignore")
    for address, version in on_workers.items():
        _require_same_version(dist_escape.__version__, f"worker {address}", version)


def check_own_version(expected: str) -> None:
    """For a task: its worker may have joined after the check of the cluster."""
    if expected != dist_escape.__version__:
        _require_same_version(expected, f"worker {worker_address()}", dist_escape.__version__)


def _require_same_version(expected: str, other: str, version: str) -> None:
    if version != expected:
        raise ResourceError(
            f"This program runs dist_escape {expected}, but {other} has {version}. "
            "Install the same version on the scheduler and on every worker."
        )


def release_idle_memory() -> None:
    """Have each process hand back what earlier work left with its allocators. Dask counts it as used."""
    _trim_allocators()
    if client := current_client():
        with losses_as_transient(client):
            client.run(_trim_allocators, on_error="ignore")


def _trim_allocators() -> None:
    gc.collect()
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
