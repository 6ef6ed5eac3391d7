"""Failures of a cluster or of the system that may pass, as `TransientError`."""

from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, cast

import dask

from dist_escape.errors import InputError, TransientError, as_transient, may_pass
from dist_escape.runtime.scheduler import LOST_SCHEDULER, RESUMES, current_client

if TYPE_CHECKING:
    from distributed import Client


@contextmanager
def losses_as_transient(client: "Client | None") -> Iterator[None]:
    """For all that runs tasks or asks a scheduler. `client` is None for threads."""
    try:
        yield
    except (InputError, TransientError):
        raise
    except Exception as error:
        message = _loss(error, client) if client else None
        if message is None and not may_pass(error):
            raise
        raise as_transient(error, message or str(error)) from error


def computed(*collections: object) -> tuple[Any, ...]:
    """`dask.compute`, for the user's own collections. Other values are returned as they are."""
    with losses_as_transient(current_client()):
        return dask.compute(*collections)


def optimize(frame: object) -> Any:
    """Of a Dask frame. It may run tasks, as for the quantiles of a sort."""
    with losses_as_transient(current_client()):
        return cast(Any, frame).optimize()


def _loss(error: Exception, client: "Client") -> str | None:
    from distributed.comm import CommClosedError
    from distributed.scheduler import KilledWorker, NoWorkerError

    if isinstance(error, KilledWorker):
        return (
            f"Workers died {error.allowed_failures + 1} times while running one task, which usually means too little "
            f"memory. Give each more memory or fewer threads. {RESUMES}"
        )
    if isinstance(error, NoWorkerError):
        return f"All workers are gone, and no new one came. {RESUMES}"
    if client.status != "running" or isinstance(error, CancelledError | CommClosedError):
        return LOST_SCHEDULER
    return None
