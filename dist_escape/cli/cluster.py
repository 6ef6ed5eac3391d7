"""From command-line flags to a Dask client."""

import json
import logging
import os
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from dist_escape.errors import InputError, ResourceError
from dist_escape.runtime.signals import STOP_SIGNALS


@contextmanager
def connected(
    workers: int | None,
    memory_limit: str | None,
    scheduler: str | None,
    scheduler_file: str | None,
    wait_for_workers: int | None,
    wait_timeout: float,
) -> Iterator[None]:
    """Make the named cluster Dask's default for the block."""
    if sum(choice is not None for choice in (workers, scheduler, scheduler_file)) > 1:
        raise InputError("Give only one of --workers, --scheduler and --scheduler-file.")
    if memory_limit and not workers:
        raise InputError("--memory-limit applies to local worker processes. Add --workers N.")
    if not (workers or scheduler_file):
        scheduler = scheduler or os.environ.get("DASK_SCHEDULER_ADDRESS")
    with ExitStack() as stack:
        if workers:
            stack.enter_context(local_client(workers, memory_limit))
        elif scheduler or scheduler_file:
            client = stack.enter_context(_remote_client(scheduler, scheduler_file, wait_timeout))
            _wait_for_workers(client, wait_for_workers or 1, wait_timeout)
        elif wait_for_workers:
            raise InputError("--wait-for-workers needs a cluster. Add --scheduler or --scheduler-file.")
        yield


@contextmanager
def local_client(workers: int, memory_limit: str | None = None, threads: int | None = None) -> Iterator[Any]:
    """Worker processes on this machine, reachable on loopback only."""
    import dask.system
    import dask.utils
    from distributed import Client, LocalCluster

    try:
        limit = dask.utils.parse_bytes(memory_limit) if memory_limit else "auto"
    except ValueError:
        raise InputError(f"--memory-limit must be a size such as 2GB, not {memory_limit!r}.") from None
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=threads or max(1, dask.system.CPU_COUNT // workers),
        memory_limit=limit,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.ERROR,
    )
    with cluster, Client(cluster) as client:
        client.run(_leave_signals_to_the_driver)
        yield client


def _leave_signals_to_the_driver() -> None:
    # A terminal or a batch system signals the whole job, but the last checkpoint needs the workers.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _remote_client(address: str | None, scheduler_file: str | None, timeout: float) -> Any:
    from distributed import Client

    deadline = time.monotonic() + timeout
    while scheduler_file and not os.path.exists(scheduler_file):
        if time.monotonic() > deadline:
            raise ResourceError(
                f"No scheduler wrote {scheduler_file} within {timeout:g} s. Check that it runs."
            )
        time.sleep(0.2)
    logging.getLogger("dist_escape").info("connecting to %s", address or scheduler_file)
    try:
        return Client(address or _address_in(scheduler_file), timeout=timeout)
    except (OSError, ValueError, TypeError) as error:
        raise ResourceError(
            f"Cannot connect to the scheduler at {address or scheduler_file}: {error}. "
            "Check that it runs, and that both sides have the same TLS settings."
        ) from None


def _address_in(scheduler_file: Any) -> str:
    # Given only the file, Dask would prefer an address from the environment.
    for _ in range(50):
        with open(scheduler_file) as file, suppress(ValueError, KeyError):  # it may be half written
            return str(json.load(file)["address"])
        time.sleep(0.1)
    raise ValueError("the file holds no address")


def _wait_for_workers(client: Any, count: int, timeout: float) -> None:
    try:
        client.wait_for_workers(count, timeout=timeout)
    except TimeoutError:
        raise ResourceError(
            f"{len(client.nthreads())} of {count} workers joined within {timeout:g} s. "
            "Check their logs, or raise --wait-timeout."
        ) from None
