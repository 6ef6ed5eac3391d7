"""Which worker each block prefers. Imported only when there is a cluster."""

import functools
import time
import weakref
from collections.abc import Iterable
from typing import Any

from distributed import SchedulerPlugin

_FRESH_SECONDS = 2


def homes(client: Any, keys: Iterable[tuple[str, int]]) -> dict[str, Any]:
    """Annotations that send block k of everything to the same worker. It is only a preference."""
    slots = _slots(weakref.ref(client), int(time.monotonic() // _FRESH_SECONDS))
    if not slots:
        return {}
    return {"workers": {key: slots[key[1] % len(slots)] for key in keys}.get, "allow_other_workers": True}


@functools.lru_cache(maxsize=1)
def _slots(client: Any, _period: int) -> list[str]:
    """Each worker's address once per thread, dealt out in turns."""
    client().register_plugin(_ForgetLostHomes())
    threads = client().nthreads().items()
    return [
        address
        for _, address in sorted((turn, address) for address, count in threads for turn in range(count))
    ]


class _ForgetLostHomes(SchedulerPlugin):
    """A task that once found no worker at all would wait for its preferred one, even if that is dead."""

    name = "dist-escape-homes"
    idempotent = True

    async def start(self, scheduler: Any) -> None:
        self._tasks = scheduler.tasks

    def transition(self, key: Any, start: Any, finish: Any, *_: Any, **__: Any) -> None:
        if finish == "no-worker" and (task := self._tasks[key]).loose_restrictions:
            task.worker_restrictions = None
