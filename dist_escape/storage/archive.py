"""Stores, models and checkpoints: zarr groups that are replaced whole or not at all.

    PATH/zarr.json          the manifest: kind, version, metadata, checksums, and the generation in use
    PATH/g-1f0c.../NAME     the arrays of one generation

A write fills a new generation, then replaces the manifest. That last step is atomic on a disk and
on an object store alike, where renaming a folder is not. A generation's name is new each time,
so a task that finds its zarr.json has proof that it sees the real archive.
"""

import json
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash

from dist_escape.errors import StoreError, TransientError
from dist_escape.storage.arrays import Record, files_of, read_array, write_array
from dist_escape.storage.location import Location
from dist_escape.storage.retries import without_retries
from dist_escape.storage.witness import Witness

# For work that one write may leave to the next. A commit deletes it, as it does every other generation.
SHARED_GENERATION = "g-" + "0" * 32
_GROUP_FILE = "zarr.json"
_GENERATION = re.compile(r"g-[0-9a-f]{32}")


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
            raise

    @property
    def witness(self) -> Witness:
        return Witness(self.location, self.location / self.generation / _GROUP_FILE)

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
        return Witness(self.location, self.folder / _GROUP_FILE)

    def write(self, arrays: Mapping[str, np.ndarray]) -> dict[str, Record]:
        self.witness.require_on_worker()
        return {name: write_array(self.folder / name, values) for name, values in arrays.items()}

    def commit(self, metadata: dict[str, Any], records: dict[str, Record]) -> Archive:
        """Check that this generation is whole, make it the archive, and only then delete the others."""
        check_writable(self.location, self.kind, self.overwrite)
        self._require_whole(records)
        manifest = {"kind": self.kind, "version": self.version, "generation": self.generation}
        content = json.loads(json.dumps({**manifest, "metadata": metadata, "records": records}))
        document = _group({"dist_escape": content, "dist_escape_xxh3": _digest(content)})
        (self.location / _GROUP_FILE).write_bytes(document, draft_in=self.folder)
        if self.location.is_local:
            _flush_folder(self.location.url)
        # What cannot be deleted now goes with the next write.
        with without_retries(), suppress(StoreError):
            if self._is_committed():
                for name in self.location.children():
                    if _GENERATION.fullmatch(name) and name != self.generation:
                        (self.location / name).remove()
        return Archive(self.location, **content)

    def _require_whole(self, records: dict[str, Record]) -> None:
        sizes = self.folder.file_sizes()
        if _GROUP_FILE not in sizes:
            raise StoreError(f"Another process wrote to {self.location} meanwhile. Give each its own path.")
        for name, record in records.items():
            for file in files_of(record):
                if not sizes.get(f"{name}/{file}"):
                    raise StoreError(
                        f"{self.folder / name / file} was written but is not there, so {self.location} stays as "
                        "it was. Use a file system that all workers share, and give each job its own path."
                    )

    def _is_committed(self) -> bool:
        current = find_archive(self.location)
        return current is not None and current.generation == self.generation


@contextmanager
def staged(location: Location, kind: str, version: int, *, overwrite: bool = False) -> Iterator[Stage]:
    """Start a new generation. Unless it is committed, it is removed and the old archive stays as it was."""
    check_writable(location, kind, overwrite)
    stage = Stage(location, kind, version, f"g-{uuid.uuid4().hex}", overwrite)
    is_new_folder = location.is_local and not os.path.exists(location.url)
    try:
        (stage.folder / _GROUP_FILE).write_bytes(_group({}))
        yield stage
    finally:
        with without_retries(), suppress(OSError, StoreError):
            if not stage._is_committed():
                stage.folder.remove()
                if is_new_folder:
                    os.rmdir(location.url)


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
    try:
        document = (location / _GROUP_FILE).read_bytes()
    except FileNotFoundError:
        return None
    try:
        attributes = json.loads(document)["attributes"]
        content = attributes.get("dist_escape")
        if content is not None and attributes.get("dist_escape_xxh3") != _digest(content):
            raise ValueError("wrong checksum")
    except KeyError:
        return None
    except (ValueError, TypeError, AttributeError):
        raise StoreError(
            f"{location / _GROUP_FILE} is damaged. Restore it from a copy, or delete {location}."
        ) from None
    if content is None:
        return None
    fields = ("kind", "version", "generation", "metadata", "records")
    return Archive(location, *(content[name] for name in fields))


def open_archive(location: Location) -> Archive:
    """The committed archive at `location`, or an error that says what is there instead."""
    if archive := find_archive(location):
        return archive
    if is_unfinished(location):
        raise StoreError(f"{location} is incomplete: writing it stopped or still goes on. Write it again.")
    if location.exists():
        raise StoreError(f"{location} was not written by dist-escape. Check the path.")
    raise StoreError(f"{location} does not exist. Check the path.")


def is_unfinished(location: Location) -> bool:
    """Whether `location` holds only what an interrupted first write leaves."""
    names = [] if location.is_on_the_web else location.children()
    return bool(names) and all(_GENERATION.fullmatch(name) for name in names)


def check_writable(location: Location, kind: str, overwrite: bool) -> None:
    """Refuse a write that would destroy something. Call it before long work, to fail early."""
    location.require_writable()
    existing = find_archive(location)
    if existing is None:
        if location.children() and not is_unfinished(location):
            raise StoreError(f"{location} exists and was not written by dist-escape. Choose another path.")
    elif existing.kind.partition("-")[0] != kind.partition("-")[0]:
        raise StoreError(
            f"{location} holds {existing.kind!r}, which {kind!r} cannot replace. Choose another path."
        )
    elif not overwrite:
        raise StoreError(
            f"{location} already exists. Choose another path, or replace it with overwrite=True (--overwrite)."
        )


def _flush_folder(path: str) -> None:
    """The new manifest must reach the disk before the generation that the old one names leaves it."""
    with suppress(OSError):  # Windows and some network file systems cannot
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _group(attributes: dict[str, Any]) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def _digest(content: dict[str, Any]) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(content, sort_keys=True).encode())
