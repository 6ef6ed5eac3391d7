"""The commit: which generation of an archive is in use, and when the others may go. docs/formats.md explains it.

Any process may stall or die between any two steps, and none relies on a lock, a clock or a conditional write.
Generations are ordered by their names, and a writer gives way to a later one that is ready. Each marks its own as
ready before it looks at the others, so of two writers at least one sees the other.

The last step is all that differs between file systems. A disk renames the ready file, which a rival can prevent by
deleting it first. An object store puts a copy, which nobody can prevent, so a late copy is noticed and undone.
"""

import os
import re
import time
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress

from dist_escape.errors import StoreError, WriteConflict
from dist_escape.storage.leases import LEASE, leased_folders
from dist_escape.storage.location import Location
from dist_escape.storage.manifest import GROUP_FILE, Manifest, group_document, read_manifest
from dist_escape.storage.owners import is_running, this_process
from dist_escape.storage.retries import without_retries

# For work that one write may leave to the next. The last writer's commit deletes it.
SHARED_GENERATION = "g-" + "0" * 32
_GENERATION = re.compile(r"g-[0-9a-f]{32}")
_SCRATCH = re.compile(r"scratch-[0-9a-f]{32}")
_COUNTER_DIGITS = 12  # of a generation's 32. The others are random.

# The files of a generation beside its arrays. Its GROUP_FILE is written before them, and deleted before them.
_WRITER = ".writer"  # on a disk: names the process, which may commit only while this is there
_READY = ".ready"  # all arrays are written
_COMMITTED = ".committed"  # on an object store: its manifest, written before earlier generations are deleted

_RIVAL_SECONDS = 10.0  # for a ready writer to commit or give way, which takes it a few requests


def current_manifest(location: Location) -> Manifest | None:
    """That of the generation in use."""
    manifest = read_manifest(location / GROUP_FILE)
    while manifest and not location.is_on_the_web and not _is_intact(location, manifest["generation"]):
        # It was replaced just now, or a late writer has put its manifest over that of the winner.
        newest = _newest_committed(location, manifest["generation"])
        if newest is None and (newest := read_manifest(location / GROUP_FILE)) == manifest:
            break
        manifest = newest
    return manifest


def is_leftover(name: str) -> bool:
    """Whether a process that was killed may have left this name in an archive's folder."""
    return any(pattern.fullmatch(name) for pattern in (_GENERATION, _SCRATCH, LEASE))


def new_scratch_name() -> str:
    """For a folder inside an archive that lasts only as long as a lease on it."""
    return f"scratch-{uuid.uuid4().hex}"


def next_generation(location: Location, current: str | None) -> str:
    """A new name that follows all that are there."""
    last = max([current or SHARED_GENERATION, *_generations(location)])
    counter = int(last[2 : 2 + _COUNTER_DIGITS], 16) + 1
    return f"g-{counter:0{_COUNTER_DIGITS}x}{os.urandom(16).hex()[_COUNTER_DIGITS:]}"


def begin(location: Location, name: str) -> None:
    """Start a generation. On a disk, where room is limited, first delete what killed processes have left."""
    try:
        if location.is_like_a_disk:
            _clear_abandoned(location, name)
            (location / name / _WRITER).write_bytes(this_process().encode(), durable=False)
        (location / name / GROUP_FILE).write_bytes(group_document())
    except StoreError:
        with without_retries(), suppress(OSError):
            if any(other > name for other in _generations(location)):
                raise conflict(location) from None
        raise


def commit(location: Location, manifest: Manifest, check: Callable[[], str | None]) -> None:
    """Put a whole generation in use, or raise.

    `check` gives the generation that is in use, and raises if that must not be replaced.
    """
    name, document, on_disk = manifest["generation"], group_document(manifest), location.is_like_a_disk
    ready = location / name / _READY
    try:
        ready.write_bytes(document if on_disk else b"")
        others = _generations(location)
        if _has_ready_rival(location, name, others):
            raise conflict(location)
        for other in others if on_disk else ():
            if SHARED_GENERATION < other < name:
                _revoke(location, other)
        if (check() or "") > name or is_overtaken(location, name):
            raise conflict(location)
    except BaseException:
        with without_retries(), suppress(StoreError):
            ready.remove_file()
        raise
    if on_disk:
        _commit_by_renaming(location, name)
    else:
        _commit_by_putting(location, name, document)
    tidy(location, committed=manifest)


def _commit_by_renaming(location: Location, name: str) -> None:
    try:
        (location / GROUP_FILE).replace_with(location / name / _READY)
    except StoreError:
        if _published(location) != name:  # else only a server's answer was lost
            raise
    _flush_folder(location)


def _commit_by_putting(location: Location, name: str, document: bytes) -> None:
    (location / GROUP_FILE).write_bytes(document)
    # A rival that got ready meanwhile may not have seen this commit. It either replaces it or gives way.
    deadline = time.monotonic() + _RIVAL_SECONDS
    while has_rival := _has_ready_rival(location, name, _generations(location)):
        if _published(location) > name or is_overtaken(location, name) or time.monotonic() > deadline:
            break
        time.sleep(0.05)
    if has_rival or is_overtaken(location, name):
        with suppress(StoreError):
            _undo_late_commits(location)
        raise conflict(location)


def _undo_late_commits(location: Location) -> None:
    """For readers that cannot list the folder. In a loop, since this write may be late as well."""
    while (published := _published(location)) and (newest := _newest_committed(location, published)):
        (location / GROUP_FILE).write_bytes(group_document(newest))


def is_overtaken(location: Location, name: str) -> bool:
    """Whether another process has ended this uncommitted generation's chance."""
    is_revoked = location.is_like_a_disk and not _has(location / name / _WRITER)
    return is_revoked or not _is_intact(location, name)


def conflict(location: Location) -> WriteConflict:
    return WriteConflict(
        f"Another process wrote to {location} meanwhile, so this write does not count. Give each its own path."
    )


def end(location: Location, name: str) -> None:
    """Delete the caller's own generation, unless it is or may yet be in use."""
    if location.is_like_a_disk:
        _revoke(location, name)
        may_be_used = _published(location) == name
    else:
        may_be_used = _has(location / name / _READY) and _is_intact(location, name)
    # One that was committed and replaced at once may have a reader already.
    if not may_be_used and name not in leased_folders(location):
        _delete(location, [name])


def tidy(location: Location, *, committed: Manifest | None = None, trust_others: bool = True) -> None:
    """Delete the replaced generations and the scratch folders that nobody holds a lease on.

    Any process may do so at any time. What cannot be deleted now goes with a later run. `committed` is the
    manifest that the caller has just put in use. `trust_others` is that of `leased_folders`.
    """
    if location.is_on_the_web:
        return
    with without_retries(), suppress(StoreError):
        names = sorted(filter(is_leftover, location.children()))
        if all(map(_GENERATION.fullmatch, names)) and len(names) < 2:
            return
        manifest = committed or current_manifest(location)
        current, generations = (
            manifest["generation"] if manifest else "",
            filter(_GENERATION.fullmatch, names),
        )
        replaced = [name for name in generations if SHARED_GENERATION < name < current]
        if committed and SHARED_GENERATION in names and _generations(location)[-1:] == [current]:
            replaced.insert(0, SHARED_GENERATION)
        if replaced and not location.is_like_a_disk:
            (location / current / _COMMITTED).write_bytes(group_document(manifest))
        needed = leased_folders(location, trust_others=trust_others)
        _delete(location, [n for n in (*replaced, *filter(_SCRATCH.fullmatch, names)) if n not in needed])
        if committed and replaced and not location.is_like_a_disk:
            _undo_late_commits(location)


def discard_shared(location: Location, own: str) -> None:
    """Delete the shared generation, unless a writer other than that of `own` may be using it."""
    with without_retries(), suppress(StoreError):
        current = max(_published(location), SHARED_GENERATION)
        if not any(current < name != own for name in _generations(location)):
            (location / SHARED_GENERATION).remove()


def _clear_abandoned(location: Location, own: str) -> None:
    """Delete uncommitted generations unless their writer is seen to run. One that runs elsewhere loses."""
    tidy(location)
    with without_retries(), suppress(StoreError):
        current = _published(location)
        for name in _generations(location):
            if max(current, SHARED_GENERATION) < name < own and _seems_abandoned(location / name):
                _revoke(location, name)
                if _published(location) < name:
                    _delete(location, [name])


def _seems_abandoned(folder: Location) -> bool:
    if all(name.startswith(".") for name in folder.children()):
        return False  # it takes no room, and may not have the file yet by which it is revoked
    with suppress(FileNotFoundError):
        return not is_running((folder / _WRITER).read_bytes().decode(errors="replace"))
    return True


def _revoke(location: Location, name: str) -> None:
    """On a disk: after this the generation is committed already, or never will be."""
    for file in (_WRITER, _READY):
        (location / name / file).remove_file()


def _delete(location: Location, names: list[str]) -> None:
    for name in names:
        (location / name / GROUP_FILE).remove_file()
    for name in names:
        with suppress(StoreError):  # its writer may still be adding files, and then deletes them itself
            (location / name).remove()


def _generations(location: Location) -> list[str]:
    return sorted(filter(_GENERATION.fullmatch, location.children()))


def _published(location: Location) -> str:
    """The generation that the manifest names, or "", which precedes all."""
    manifest = read_manifest(location / GROUP_FILE)
    return manifest["generation"] if manifest else ""


def _newest_committed(location: Location, after: str) -> Manifest | None:
    later = (name for name in reversed(_generations(location)) if name > after)
    return next(filter(None, (read_manifest(location / name / _COMMITTED) for name in later)), None)


def _has_ready_rival(location: Location, name: str, others: Iterable[str]) -> bool:
    return any(other > name and _has(location / other / _READY) for other in others)


def _is_intact(location: Location, name: str) -> bool:
    return _has(location / name / GROUP_FILE)


def _has(file: Location) -> bool:
    """By reading it, since the answer to `exists` may come from a cache."""
    with suppress(FileNotFoundError):
        file.read_bytes()
        return True
    return False


def _flush_folder(location: Location) -> None:
    """The new manifest must reach the disk before the generation that the old one names leaves it."""
    if location.is_local:
        with suppress(OSError):  # Windows and some network file systems cannot
            descriptor = os.open(location.url, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
