"""Stores, models and checkpoints: zarr groups that are replaced whole or not at all.

    PATH/zarr.json          the manifest: kind, version, metadata, checksums, and the generation in use
    PATH/g-1f0c.../NAME     the arrays of one generation

A write fills a new generation, then replaces the manifest. That last step is atomic on a disk and
on an object store alike, where renaming a folder is not.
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

from dist_escape.errors import InputError, StoreError
from dist_escape.runtime.arrays import Record, read_array, write_array
from dist_escape.runtime.location import Location
from dist_escape.runtime.scheduler import current_client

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
        return read_array(self.location / self.generation / name, self.records[name])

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

    def check_workers_see_it(self) -> None:
        probe = self.location / self.generation / _GROUP_FILE
        if current_client() and not probe.exists():
            raise StoreError(
                f"{probe} is missing. If {self.location} was replaced while in use, open it again. "
                "Otherwise restore it from a copy."
            )
        check_workers_see(probe, self.location)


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

    def write(self, arrays: Mapping[str, np.ndarray]) -> dict[str, Record]:
        return {name: write_array(self.folder / name, values) for name, values in arrays.items()}

    def check_workers_see_it(self) -> None:
        check_workers_see(self.folder / _GROUP_FILE, self.location)

    def commit(self, metadata: dict[str, Any], records: dict[str, Record]) -> Archive:
        """Make this generation the archive, and delete the others."""
        check_writable(self.location, self.kind, self.overwrite)
        if not (self.folder / _GROUP_FILE).exists():
            raise StoreError(
                f"Another process wrote to {self.location} meanwhile. Give each job its own path."
            )
        manifest = {"kind": self.kind, "version": self.version, "generation": self.generation}
        content = json.loads(json.dumps({**manifest, "metadata": metadata, "records": records}))
        document = _group({"dist_escape": content, "dist_escape_xxh3": _digest(content)})
        if self.location.is_local:
            pending = f"{self.folder.url}/manifest.pending"
            with open(pending, "wb") as file:
                file.write(document)
                file.flush()
                os.fsync(file.fileno())
            os.replace(pending, (self.location / _GROUP_FILE).url)
            _flush_folder(self.location.url)
        else:
            (self.location / _GROUP_FILE).write_bytes(document)
        for name in self.location.children():
            if _GENERATION.fullmatch(name) and name != self.generation:
                # What cannot be deleted now goes with the next write.
                with suppress(OSError):
                    (self.location / name).remove()
        return Archive(self.location, **content)


@contextmanager
def staged(location: Location, kind: str, version: int, *, overwrite: bool = False) -> Iterator[Stage]:
    """Start a new generation. Unless it is committed, it is removed and the old archive stays as it was."""
    check_writable(location, kind, overwrite)
    stage = Stage(location, kind, version, f"g-{uuid.uuid4().hex}", overwrite)
    try:
        (stage.folder / _GROUP_FILE).write_bytes(_group({}))
    except OSError as error:
        raise StoreError(
            f"Cannot write to {location}: {error.strerror or error}. Choose another path."
        ) from None
    try:
        yield stage
    finally:
        with suppress(OSError, StoreError):
            current = find_archive(location)
            if current is None or current.generation != stage.generation:
                stage.folder.remove()
                if location.is_local and not location.children():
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
        attributes = json.loads((location / _GROUP_FILE).read_bytes())["attributes"]
        content = attributes.get("dist_escape")
        if content is not None and attributes.get("dist_escape_xxh3") != _digest(content):
            raise ValueError("wrong checksum")
    except (FileNotFoundError, NotADirectoryError, KeyError):
        return None
    except (ValueError, TypeError, AttributeError):
        raise StoreError(
            f"{location / _GROUP_FILE} is damaged. Restore it from a copy, or delete {location}."
        ) from None
    except OSError as error:
        raise StoreError(
            f"Cannot read {location}: {error.strerror or error}. Check your access to it."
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
        raise StoreError(
            f"{location} is incomplete: writing it was interrupted or still goes on. Write it again."
        )
    if location.exists():
        raise StoreError(f"{location} was not written by dist-escape. Check the path.")
    raise StoreError(f"{location} does not exist. Check the path.")


def is_unfinished(location: Location) -> bool:
    """Whether `location` holds only what an interrupted first write leaves."""
    names = location.children()
    return bool(names) and all(_GENERATION.fullmatch(name) for name in names)


def check_writable(location: Location, kind: str, overwrite: bool) -> None:
    """Refuse a write that would destroy something. Call it before long work, to fail early."""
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


def blind_workers(probe: Location) -> list[str]:
    """The workers that cannot see the file `probe`."""
    client = current_client()
    # `_sees` does not raise, so what is ignored is a worker that dies meanwhile.
    answers = client.run(_sees, probe, on_error="ignore") if client else {}
    return [address for address, sees in answers.items() if not sees]


def _sees(probe: Location) -> bool:
    try:
        return probe.exists()
    except (OSError, InputError):
        return False


def check_workers_see(probe: Location, place: Location) -> None:
    if blind := blind_workers(probe):
        remedy = (
            "Use a file system that all workers share, or a URL such as s3://."
            if place.is_local
            else "Give every worker the credentials and the package for that storage."
        )
        raise StoreError(f"Worker {blind[0]} cannot see {place}. {remedy}")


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
