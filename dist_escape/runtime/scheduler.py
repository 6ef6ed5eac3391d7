"""What the work runs on, wherever it is called from: the current Dask client, threads, or this thread alone."""

import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar

import dask
import dask.base
import dask.local
import dask.system
import dask.threaded

from dist_escape.errors import ClusterOutage, InputError

if TYPE_CHECKING:
    from distributed import Client, Worker

T = TypeVar("T")
R = TypeVar("R")

RESUMES = "With checkpoint= (--checkpoint), the same call resumes."
LOST_SCHEDULER = f"The connection to the scheduler was lost. {RESUMES}"

_SYNCHRONOUS = ("sync", "synchronous", "single-threaded", dask.local.get_sync)
# In a thread of `map_in_threads`: the client, or None, of the thread that started it.
_handed_down: ContextVar["Client | None"] = ContextVar("client")
_in_this_thread = ContextVar("in_this_thread", default=False)
# In a forked child: its parent's clients, whose connections it cannot use.
_of_the_parent: "weakref.WeakSet[Client]" = weakref.WeakSet()


def current_client() -> "Client | None":
    """The client that runs our graphs now, or None to run them in this process.

    A Dask task does its work in its own slot. Waiting there for other tasks could stall the cluster,
    so it gets the client only once it has given the slot up, as `distributed.worker_client` does.
    """
    if _in_this_thread.get():
        return None
    with suppress(LookupError):
        return _handed_down.get()
    if "distributed" not in sys.modules or _holds_a_slot():
        return None
    from distributed import Client

    try:
        client = getattr(dask.base.get_scheduler(), "__self__", None)
    except RuntimeError:  # `as_current`, in another thread, has changed the setting of the whole process
        return None
    if not isinstance(client, Client) or client in _of_the_parent:
        return None
    is_in_a_thread_of_a_task = client.id.startswith("Client-worker") and current_worker() is None
    return None if is_in_a_thread_of_a_task else client


def client_for(nodes: Iterable[object]) -> "Client | None":
    """`current_client`, or else the cluster that holds some of a graph's `nodes` already."""
    client = current_client()
    if client is not None or "distributed" not in sys.modules:
        return client
    from distributed import Future, get_client, secede

    held: Future | None = next((node for node in nodes if isinstance(node, Future)), None)
    if held is None:
        return None
    if _holds_a_slot():
        secede()
        return get_client()
    if held.client is None or held.client in _of_the_parent or held.client.status != "running":
        # A client that cannot reconnect closes itself. Only its futures tell that from the user's closing it.
        cancellation = getattr(getattr(held, "_state", None), "exception", None)
        if getattr(cancellation, "reason", None) == "scheduler-connection-lost":
            raise ClusterOutage(LOST_SCHEDULER)
        raise InputError(
            "This data is held by a cluster that this process is not connected to. "
            "Save it while the client is open, and load it here."
        )
    return held.client


def current_worker() -> "Worker | None":
    """The worker whose task this thread is running."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].get_worker()
    return None


def worker_address() -> str | None:
    worker = current_worker()
    return worker.address if worker else None


def _holds_a_slot() -> bool:
    pool = sys.modules.get("distributed.threadpoolexecutor")
    return pool is not None and getattr(pool.thread_state, "proceed", False)


def local_threads() -> int:
    """How many tasks run at once without a cluster."""
    if is_synchronous():
        return 1
    return int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)


def is_synchronous() -> bool:
    """Whether all work stays in the calling thread."""
    return _in_this_thread.get() or _holds_a_slot() or dask.config.get("scheduler", None) in _SYNCHRONOUS


@contextmanager
def in_this_thread() -> Iterator[None]:
    """For work so small that handing it to a scheduler would take longer than doing it."""
    token = _in_this_thread.set(True)
    try:
        yield
    finally:
        _in_this_thread.reset(token)


def local_get() -> Callable[..., Any]:
    """Dask's function that runs a graph in this process."""
    return dask.local.get_sync if is_synchronous() else dask.threaded.get


@contextmanager
def map_in_threads(function: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[Iterator[R]]:
    """The results, in order, of calls that submit graphs side by side to where this thread would submit them."""
    if threads == 1 or is_synchronous():
        yield map(function, items)
        return
    with ThreadPoolExecutor(threads, initializer=_handed_down.set, initargs=(current_client(),)) as pool:
        yield pool.map(function, items)


def _after_fork() -> None:
    # No thread survives a fork, and a pool would wait for its own for ever.
    dask.threaded.default_pool, dask.threaded.pools_lock = None, threading.Lock()
    dask.threaded.pools.clear()
    if "distributed" in sys.modules:
        _of_the_parent.update(sys.modules["distributed"].Client._instances)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
