"""Which worker each block prefers. Nothing is installed on the scheduler, and only our own tasks are touched."""

import functools
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client, Scheduler

_FRESH_SECONDS = 2
_OWNER = "dist-escape-client"


def affinity(client: "Client", keys: Iterable[tuple[str, int]]) -> dict[str, Any]:
    """Annotations that send block k of everything to the same worker. It is only a preference."""
    slots = _slots(weakref.ref(client), int(time.monotonic() // _FRESH_SECONDS))
    if not slots:
        return {}
    workers = {key: slots[key[1] % len(slots)] for key in keys}
    return {"workers": workers.get, "allow_other_workers": True, _OWNER: client.id}


@functools.lru_cache(maxsize=1)
def _slots(client: Callable[[], Any], _period: int) -> list[str]:
    """Each worker's address once per thread, dealt out in turns."""
    threads = client().nthreads().items()
    slots = sorted((turn, address) for address, count in threads for turn in range(count))
    return [address for _, address in slots]


@contextmanager
def rescuing_stranded_tasks(client: "Client") -> Iterator[None]:
    """In Dask, a task that once found no worker at all waits for its preferred one, even if that is dead."""
    finished = threading.Event()

    def watch() -> None:
        while not finished.wait(_FRESH_SECONDS):
            with suppress(Exception):  # whoever waits for the tasks reports a lost scheduler
                client.run_on_scheduler(_rescue, client.id)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        finished.set()


def _rescue(owner: str, dask_scheduler: "Scheduler") -> None:
    stranded = _without_preference(dask_scheduler.unrunnable, owner)
    if stranded and dask_scheduler.running:
        dask_scheduler.transitions(dict.fromkeys(stranded, "processing"), f"rescue-{time.time()}")


def drop_affinity(client: "Client") -> None:
    """For blocks that are handed to the user, whose own computations nobody watches."""
    client.run_on_scheduler(_drop, client.id)


def _drop(owner: str, dask_scheduler: "Scheduler") -> None:
    _without_preference(dask_scheduler.tasks.values(), owner)


def _without_preference(tasks: Iterable[Any], owner: str) -> list[Any]:
    own = [t for t in tasks if t.worker_restrictions and (t.annotations or {}).get(_OWNER) == owner]
    for task in own:
        task.worker_restrictions = None
    return [task.key for task in own]
