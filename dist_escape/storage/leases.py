"""Leases: empty files which say that a process still needs the folder beside them.

A lease ends with its process. Where that cannot be seen, it ends when it has not been renewed for an hour.
"""

import os
import re
import threading
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta

from dist_escape.errors import StoreError
from dist_escape.storage.location import Location
from dist_escape.storage.owners import OWNER_PATTERN, is_running, this_process
from dist_escape.storage.retries import without_retries

LEASE = re.compile(rf"\.lease\.(?P<folder>[\w-]+)\.(?P<owner>{OWNER_PATTERN})\.[0-9a-f]+")
_RENEWAL_SECONDS = 300.0
_TERM = timedelta(hours=1)


class Lease:
    """Keeps the folder `name` in `parent` until this object is dropped. Then `tidy(parent)` is called."""

    def __init__(self, parent: Location, name: str, tidy: Callable[[Location], None]) -> None:
        file, ended = _new_lease(parent, name), threading.Event()
        file.write_bytes(b"", durable=False)
        threading.Thread(target=_renew, args=(file, ended), name="dist-escape-lease", daemon=True).start()
        weakref.finalize(self, _end, file, ended, os.getpid(), lambda: tidy(parent))


def leased_folders(parent: Location, *, trust_others: bool = True) -> set[str]:
    """The names in `parent` that are still needed. Leases that have ended are deleted.

    Without `trust_others`, a lease counts only if its process is seen to run.
    """
    needed = set()
    for lease in filter(None, map(LEASE.fullmatch, parent.children())):
        is_valid = is_running(lease["owner"])
        if is_valid is None:
            is_valid = trust_others and not _has_expired(parent, lease.string)
        if is_valid:
            needed.add(lease["folder"])
        else:
            (parent / lease.string).remove_file()
    return needed


def _new_lease(parent: Location, name: str) -> Location:
    return parent / f".lease.{name}.{this_process()}.{uuid.uuid4().hex[:8]}"


def _has_expired(parent: Location, lease: str) -> bool:
    """By the clock of the file system, since those of two hosts may differ."""
    probe = _new_lease(parent, "clock")
    try:
        probe.write_bytes(b"", durable=False)
        return probe.modified() - (parent / lease).modified() > _TERM
    except (FileNotFoundError, StoreError):
        return False
    finally:
        probe.remove_file()


def _renew(file: Location, ended: threading.Event) -> None:
    while not ended.wait(_RENEWAL_SECONDS):
        with without_retries(), suppress(StoreError):
            # A folder that the user has deleted must not come back.
            if file.exists():
                file.write_bytes(b"", durable=False)
                if ended.is_set():
                    file.remove_file()


def _end(file: Location, ended: threading.Event, pid: int, tidy: Callable[[], None]) -> None:
    if os.getpid() == pid:  # and not a forked child
        ended.set()
        with without_retries(), suppress(StoreError):
            file.remove_file()
            tidy()
