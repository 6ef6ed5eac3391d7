"""Stores, models and checkpoints: zarr groups that are replaced whole or not at all.

    PATH/zarr.json          the manifest: kind, version, metadata, checksums, and the generation in use
    PATH/g-1f0c.../NAME     the arrays of one generation

A write fills a new generation, then replaces the manifest; `generations` settles that among several processes.
A generation's name is new each time, so a task that finds its zarr.json has proof that it sees the real archive.
"""

import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from dist_escape.errors import StorageError, StorageOutage, StoreError, TransientError, WriteConflict
from dist_escape.storage import generations
from dist_escape.storage.arrays import Record, files_of, read_array, write_array
from dist_escape.storage.generations import SHARED_GENERATION as SHARED_GENERATION
from dist_escape.storage.leases import Lease
from dist_escape.storage.location import Location
from dist_escape.storage.manifest import GROUP_FILE
from dist_escape.storage.retries import patience, without_retries
from dist_escape.storage.witness import Witness

T = TypeVar("T")
_LEAST_READS = 3


@dataclass(frozen=True)
class Archive:
    """A committed archive. Arrays are read on demand, on any worker."""

    location: Location
    kind: str
    version: int
    generation: str
    metadata: dict[str, Any]
    records: dict[str, Record]

    def read(self, name: str) -> np.ndarray:
        try:
            return read_array(self.location / self.generation / name, self.records[name])
        except StoreError as error:
            # The checksums prove a read that succeeds. One that fails may be the worker's fault.
            if not isinstance(error, TransientError):
                self.witness.require_on_worker()
                self._require_current()
            raise

    def read_whole(self, read: Callable[["Archive"], T]) -> T:
        """`read(self)`. If a write replaces this archive meanwhile, the new one is read instead."""
        archive, reads, deadline = self, 1, time.monotonic() + patience()
        while True:
            try:
                return read(archive)
            except StoreError as error:
                if isinstance(error, TransientError) or not (newer := archive._successor()):
                    raise
            if reads >= _LEAST_READS and time.monotonic() > deadline:
                raise StorageOutage(
                    f"{self.location} is replaced faster than it can be read. Try again later."
                )
            archive, reads = newer, reads + 1

    def lease(self) -> Lease | None:
        """Keeps this generation's files for as long as the result lives, even if the archive is replaced.

        None where this process may not write.
        """
        if self.location.is_on_the_web or not self.location.exists():
            return None
        try:
            with without_retries():
                lease = Lease(self.location, self.generation, generations.tidy)
        except StorageError:
            return None
        # A writer looks for leases after its commit, so it may have missed this one only if it has committed.
        self._require_current()
        return lease

    def _successor(self) -> "Archive | None":
        current = find_archive(self.location)
        return current if current and current.generation != self.generation else None

    def _require_current(self) -> None:
        if self._successor():
            raise StoreError(
                f"{self.location} holds a newer version now. As it was replaced while in use, open it again."
            ) from None

    @property
    def witness(self) -> Witness:
        return Witness(self.location, self.location / self.generation / GROUP_FILE)

    def only(self, prefix: str) -> "Archive":
        """A light copy for a task that reads just the arrays whose names start with `prefix`."""
        records = {name: record for name, record in self.records.items() if name.startswith(prefix)}
        return Archive(self.location, self.kind, self.version, self.generation, {}, records)

    def require(self, kind: str, newest_version: int) -> "Archive":
        """This archive, if it is of `kind` and in a format that this release can read."""
        if self.kind != kind:
            raise StoreError(f"{self.location} holds {self.kind!r}, but {kind!r} is needed. Check the path.")
        if self.version > newest_version:
            raise StoreError(
                f"{self.location} has format version {self.version}, and this release reads up to "
                f"{newest_version}. Upgrade dist-escape."
            )
        return self


@dataclass(frozen=True)
class Stage:
    """A generation being written. Tasks may write to it, each to arrays of its own."""

    location: Location
    kind: str
    version: int
    generation: str
    overwrite: bool

    @property
    def folder(self) -> Location:
        return self.location / self.generation

    @property
    def witness(self) -> Witness:
        return Witness(self.location, self.folder / GROUP_FILE)

    def write(self, arrays: Mapping[str, np.ndarray]) -> dict[str, Record]:
        self.witness.require_on_worker()
        return {name: write_array(self.folder / name, values) for name, values in arrays.items()}

    def commit(self, metadata: dict[str, Any], records: dict[str, Record]) -> Archive:
        """Check that this generation is whole, make it the archive, and only then delete the others."""
        self._require_whole(records)
        manifest = {"kind": self.kind, "version": self.version, "generation": self.generation}
        manifest = json.loads(json.dumps({**manifest, "metadata": metadata, "records": records}))
        generations.commit(
            self.location, manifest, lambda: check_writable(self.location, self.kind, self.overwrite)
        )
        return Archive(self.location, **manifest)

    def _require_whole(self, records: dict[str, Record]) -> None:
        sizes = self.folder.file_sizes()
        for name, record in records.items():
            for file in files_of(record):
                if not sizes.get(f"{name}/{file}"):
                    raise StoreError(
                        f"{self.folder / name / file} was written but is not there, so {self.location} stays as "
                        "it was. Use a file system that all workers share, and give each job its own path."
                    )

    def discard_shared(self) -> None:
        """Delete what was left for the next write, unless another write is under way."""
        generations.discard_shared(self.location, self.generation)

    def _has_lost(self) -> bool:
        with without_retries(), suppress(StoreError):
            return generations.is_overtaken(self.location, self.generation)
        return False


@contextmanager
def staged(location: Location, kind: str, version: int, *, overwrite: bool = False) -> Iterator[Stage]:
    """Start a new generation. Unless it is committed, it is removed and the old archive stays as it was."""
    name = generations.next_generation(location, check_writable(location, kind, overwrite))
    stage, has_begun = Stage(location, kind, version, name, overwrite), False
    is_new_folder = location.is_local and not os.path.exists(location.url)
    inherits = location.is_local and os.path.exists((location / SHARED_GENERATION).url)
    try:
        generations.begin(location, name)
        has_begun = True
        yield stage
    except (StoreError, FileNotFoundError) as error:
        if isinstance(error, StorageOutage) and location.is_local:
            # The disk is full. What earlier runs have left must not be in the way of the next.
            generations.tidy(location, trust_others=False)
            if inherits:
                stage.discard_shared()
        elif has_begun and not isinstance(error, WriteConflict | TransientError) and stage._has_lost():
            raise generations.conflict(location) from None
        raise
    finally:
        with without_retries(), suppress(OSError, StoreError):
            generations.end(location, name)
            if is_new_folder:
                os.rmdir(location.url)  # if it is empty


def save_archive(
    location: Location,
    kind: str,
    version: int,
    metadata: dict[str, Any],
    arrays: Mapping[str, np.ndarray],
    *,
    overwrite: bool = False,
) -> Archive:
    """Write a whole archive from this process."""
    with staged(location, kind, version, overwrite=overwrite) as stage:
        return stage.commit(metadata, stage.write(arrays))


def find_archive(location: Location) -> Archive | None:
    """The committed archive at `location`, if there is one."""
    manifest = generations.current_manifest(location)
    fields = ("kind", "version", "generation", "metadata", "records")
    return Archive(location, *(manifest[name] for name in fields)) if manifest else None


def open_archive(location: Location) -> Archive:
    """The committed archive at `location`, or an error that says what is there instead."""
    if archive := find_archive(location):
        return archive
    is_begun, exists = is_unfinished(location), location.exists()
    if archive := find_archive(location):  # its first write has ended just now
        return archive
    if is_begun or (exists and is_unfinished(location)):
        raise StoreError(f"{location} is incomplete: writing it stopped or still goes on. Write it again.")
    if exists:
        raise StoreError(f"{location} was not written by dist-escape. Check the path.")
    raise StoreError(f"{location} does not exist. Check the path.")


def is_unfinished(location: Location) -> bool:
    """Whether `location` holds only what an interrupted first write leaves."""
    names = [] if location.is_on_the_web else location.children()
    return bool(names) and all(map(generations.is_leftover, names))


def check_writable(location: Location, kind: str, overwrite: bool) -> str | None:
    """Refuse a write that would destroy something, or give the generation that it would replace.

    Call it before long work, to fail early.
    """
    location.require_writable()
    existing = find_archive(location)
    if existing is None:
        if all(map(generations.is_leftover, location.children())):
            return None
        if (existing := find_archive(location)) is None:  # unless its first write has ended just now
            raise StoreError(f"{location} exists and was not written by dist-escape. Choose another path.")
    if existing.kind.partition("-")[0] != kind.partition("-")[0]:
        raise StoreError(
            f"{location} holds {existing.kind!r}, which {kind!r} cannot replace. Choose another path."
        )
    if not overwrite:
        raise WriteConflict(
            f"{location} already exists. Choose another path, or replace it with overwrite=True (--overwrite)."
        )
    return existing.generation
