"""Names for processes, by which a later run can tell whether the one that left a file still lives."""

import os
import socket
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil
import xxhash

OWNER_PATTERN = r"[0-9a-f]{8}_\d+_\d+"


def this_process() -> str:
    return f"{_machine()}_{os.getpid()}_{_start_of(os.getpid())}"


def is_running(owner: str) -> bool | None:
    """None for a process that cannot be seen from here: on another host, in another container, or another user's."""
    machine, _, process = owner.partition("_")
    if machine != _machine():
        return None
    pid, _, start = process.partition("_")
    return pid.isdecimal() and _start_of(int(pid)) == start


@cache
def _machine() -> str:
    """The same for all processes that see each other's ids."""
    facts = [socket.gethostname(), str(getattr(os, "getuid", str)())]
    with suppress(OSError):
        facts += [Path("/proc/sys/kernel/random/boot_id").read_text(), os.readlink("/proc/self/ns/pid")]
    return xxhash.xxh32_hexdigest(" ".join(facts).encode())


def _start_of(pid: int) -> str | None:
    """Tells a process from a later one with the same id. None if it has ended."""
    with suppress(FileNotFoundError, ProcessLookupError, psutil.Error):
        if psutil.LINUX:
            # In ticks since the boot. psutil's own figure moves when the clock is set.
            state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
            return None if state == b"Z" else fields[18].decode()
        process = psutil.Process(pid)
        return None if process.status() == psutil.STATUS_ZOMBIE else str(int(process.create_time()))
    return None
