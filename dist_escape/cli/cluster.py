"""From command-line flags to a Dask client."""

import functools
import json
import logging
import os
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click

from dist_escape.core.progress import logger
from dist_escape.errors import ClusterOutage, InputError, ResourceError, TransientError

_POLL_SECONDS = 0.2
# A terminal or a batch system signals the whole job, but the last checkpoint needs the workers.
_LEAVE_SIGNALS_TO_THE_DRIVER = """
import signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
signal.signal(signal.SIGTERM, signal.SIG_IGN)
"""
# The driver reports a task's error, once.
_LEAVE_ERRORS_TO_THE_DRIVER = """
import logging
logging.getLogger("distributed.worker").addFilter(lambda record: "Compute Failed" not in str(record.msg))
"""

_LOCAL_SETTINGS = {
    # By default the cluster closes for good a nanny whose new worker is not up 15 s after the old one died.
    "distributed.deploy.lost-worker-timeout": "1 day",
    # The profiler only feeds the dashboard, and takes time from the same cores as the work.
    "distributed.worker.profile.enabled": False,
}
# With Dask's 64 kB, glibc maps fresh pages for every temporary array, which slows ingest by a fifth.
# Reusing them holds a few hundred MB more, so it is not for workers with a set limit.
_REUSE_MEMORY = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**26,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
}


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
    if workers:
        with local_client(workers, memory_limit) as client, _reporting_losses(client):
            yield
    elif scheduler or scheduler_file:
        count = wait_for_workers or _expected_workers()
        with _remote_client(scheduler, scheduler_file, wait_timeout) as client, _reporting_losses(client):
            from dist_escape.runtime.workers import wait_for_workers as wait

            logger.info("waiting for %d worker(s)", count)
            wait(client, count, wait_timeout)
            yield
    elif wait_for_workers:
        raise InputError("--wait-for-workers needs a cluster. Add --scheduler or --scheduler-file.")
    else:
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
    start = functools.partial(
        LocalCluster,
        n_workers=workers,
        threads_per_worker=threads or max(1, dask.system.CPU_COUNT // workers),
        memory_limit=limit,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.ERROR,
        # A preload, so that it also reaches the worker that replaces a dead one.
        preload=[
            *dask.config.get("distributed.worker.preload"),
            _LEAVE_SIGNALS_TO_THE_DRIVER,
            _LEAVE_ERRORS_TO_THE_DRIVER,
        ],
    )
    with (
        dask.config.set(_LOCAL_SETTINGS | ({} if memory_limit else _REUSE_MEMORY)),
        start() as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def _reporting_losses(client: Any) -> Iterator[None]:
    """One message and exit status 1, not the 2 of bad input: the same command may well succeed next time."""
    from dist_escape.runtime.outages import losses_as_transient

    try:
        with losses_as_transient(client):
            yield
    except BrokenPipeError:
        raise
    except TransientError as error:
        # Closing a client that is trying to reconnect logs tracebacks that say nothing more.
        if client.status != "running":
            logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        raise click.ClickException(str(error)) from None


def _expected_workers() -> int:
    """A launcher knows how many workers it starts, but not the flags of the command that it runs."""
    count = os.environ.get("DIST_ESCAPE_WAIT_FOR_WORKERS") or "1"
    if not count.isdecimal() or int(count) < 1:
        raise InputError(f"DIST_ESCAPE_WAIT_FOR_WORKERS must be a whole number above 0, not {count!r}.")
    return int(count)


def _remote_client(address: str | None, scheduler_file: str | None, timeout: float) -> Any:
    import dask.utils
    from distributed import Client
    from distributed.comm.core import CommClosedError, FatalCommClosedError

    # A client waits as long for a lost scheduler as it did to connect, so the long wait is made of short ones.
    attempt = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    deadline = time.monotonic() + timeout
    logger.info("connecting to %s", address or scheduler_file)
    while True:
        target = address or _address_in(str(scheduler_file), deadline, timeout)
        try:
            return Client(target, timeout=max(min(attempt, deadline - time.monotonic()), 1))
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            hopeless = isinstance(error, FatalCommClosedError | FileNotFoundError | ssl.SSLError)
            if hopeless or not isinstance(error, OSError) or time.monotonic() > deadline:
                # A scheduler that answers and then hangs up is there, and speaks another protocol.
                is_late = isinstance(error, OSError) and not (hopeless or isinstance(error, CommClosedError))
                raise (ClusterOutage if is_late else ResourceError)(
                    f"Cannot connect to the scheduler at {target}: {str(error).rstrip('.')}. "
                    "Check that it runs, and that both sides have the same TLS settings."
                ) from None
        time.sleep(_POLL_SECONDS)


def _address_in(scheduler_file: str, deadline: float, timeout: float) -> str:
    # Given only the file, Dask would prefer an address from the environment.
    while True:
        # It may be absent as yet, or half written.
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError), open(scheduler_file) as file:
            return str(json.load(file)["address"])
        if time.monotonic() > deadline:
            raise ClusterOutage(f"No scheduler wrote {scheduler_file} within {timeout:g} s. Check its log.")
        time.sleep(_POLL_SECONDS)
