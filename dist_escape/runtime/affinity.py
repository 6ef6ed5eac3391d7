"""Which worker each block prefers. Nothing is installed on the scheduler, and only our own tasks are touched."""

import functools
import threading
import time
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from dist_escape.runtime.outages import losses_as_transient

if TYPE_CHECKING:
    from distributed import Client, Scheduler

BESIDE_INPUTS = (
    "-ffffffff"  # ends the name of blocks that prefer no worker. Dask shows no hexadecimal ending.
)
_FRESH_SECONDS = 2
_OWNER = "dist-escape-client"


def affinity(client: "Client", keys: Collection[tuple[str, int]]) -> dict[str, Any]:
    """Annotations that give each worker the same stretch of the blocks of everything. It is only a preference."""
    slots = _slots(weakref.ref(client), int(time.monotonic() // _FRESH_SECONDS))
    if not slots:
        return {}
    sizes, workers = Counter(name for name, _ in keys), {}
    for name, index in keys:
        is_free = sizes[name] == 1 or name.endswith(BESIDE_INPUTS)
        workers[name, index] = [] if is_free else [slots[stretch_of(index, sizes[name], len(slots))]]
    return {"workers": workers.get, "allow_other_workers": True, _OWNER: client.id}


def stretch_of(index: int, size: int, stretches: int) -> int:
    """Which of some equal stretches of `size` blocks has this one."""
    return (2 * index + 1) * stretches // (2 * size)


@functools.lru_cache(maxsize=1)
def _slots(client: Callable[[], Any], _period: int) -> list[str]:
    """Each worker's address once per thread."""
    return [address for address, count in sorted(client().nthreads().items()) for _ in range(count)]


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
    with losses_as_transient(client):
        client.run_on_scheduler(_drop, client.id)


def _drop(owner: str, dask_scheduler: "Scheduler") -> None:
    _without_preference(dask_scheduler.tasks.values(), owner)


def _without_preference(tasks: Iterable[Any], owner: str) -> list[Any]:
    own = [t for t in tasks if t.worker_restrictions and (t.annotations or {}).get(_OWNER) == owner]
    for task in own:
        task.worker_restrictions = None
    return [task.key for task in own]
