"""Output that is whole or is not taken for output: a single file, or a folder of parts."""

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

import xxhash

from dist_escape.errors import InputError, StoreError, TransientError, WriteConflict
from dist_escape.storage.generations import conflict
from dist_escape.storage.location import Location
from dist_escape.storage.owners import OWNER_PATTERN, is_running, this_process
from dist_escape.storage.retries import without_retries
from dist_escape.storage.witness import Witness

# An empty Parquet file, so that what a killed run leaves cannot be read as if it were whole.
_UNFINISHED = re.compile(rf"INCOMPLETE-[0-9a-f]{{32}}(?:\.({OWNER_PATTERN}))?\.parquet")
_PART = re.compile(r"part-\d+\.parquet|\.[0-9a-f]{32}\.partial")


@contextmanager
def new_file(location: Location, *, overwrite: bool) -> Iterator[IO[bytes]]:
    """A stream into a draft, which takes the place of `location` once the block ends without an error."""
    location.require_writable()
    kind = location.kind()
    if kind == "directory":
        raise StoreError(f"{location} is a folder. Give the name of a file.")
    if kind and not overwrite:
        raise _in_the_way(location)
    draft = location.parent / f"{_draft_prefix(location)}.{uuid.uuid4().hex[:8]}.{this_process()}.partial"
    location.parent.make_folder()
    with without_retries(), suppress(StoreError):
        # Those of killed processes. A writer that runs elsewhere loses to this one.
        for name, owner in _drafts(location).items():
            if not is_running(owner):
                (location.parent / name).remove_file()
    try:
        with _writing(draft, location) as stream:
            yield stream
        _publish(draft, location, overwrite)
    finally:
        with without_retries(), suppress(StoreError):
            draft.remove_file()


@contextmanager
def new_folder_of_parts(folder: Location) -> Iterator[Witness]:
    """For files named part-NUMBER.parquet, each written only while the witness's file is there.

    The folder must be new, or have been left unfinished by a process that is not seen to run.
    """
    folder.require_writable()
    _abandoned_files(folder)
    own = f"INCOMPLETE-{uuid.uuid4().hex}.{this_process()}.parquet"
    marker, is_taken = folder / own, False
    try:
        marker.write_bytes(b"")
        for name in _abandoned_files(folder, own):  # again, now that a rival would see this run
            (folder / name).remove_file()
        is_taken = True
        yield Witness(folder, marker)
        if not marker.exists():
            raise conflict(folder)
    except BaseException:
        with without_retries(), suppress(StoreError):
            if is_taken and marker.exists():
                for name in filter(_PART.fullmatch, folder.children()):
                    (folder / name).remove_file()
            marker.remove_file()
            if folder.is_local:
                with suppress(OSError):
                    os.rmdir(folder.url)
        raise
    marker.remove_file()


def _abandoned_files(folder: Location, own: str = "") -> list[str]:
    """The markers come first, so that their runs stop writing."""
    names = [name for name in folder.children() if name != own]
    markers = list(filter(None, map(_UNFINISHED.fullmatch, names)))
    parts = list(filter(_PART.fullmatch, names))
    if names and (not markers or len(markers) + len(parts) < len(names)):
        raise WriteConflict(f"{folder} already exists. Choose another path, or delete it.")
    if any(is_running(marker[1] or "") for marker in markers):
        raise conflict(folder)
    return [*(marker.string for marker in markers), *parts]


@contextmanager
def _writing(draft: Location, location: Location) -> Iterator[IO[bytes]]:
    """A remote file is gathered on this disk first, because only then can its upload be tried again."""

    def upload() -> None:
        filesystem, path = draft.resolve()
        stream.seek(0)
        with filesystem.open(path, "wb") as remote:
            shutil.copyfileobj(stream, remote)

    try:
        with open(draft.url, "wb") if draft.is_local else tempfile.TemporaryFile() as stream:
            yield stream
            if draft.is_local:
                stream.flush()
                os.fsync(stream.fileno())
            else:
                location.attempt("write", upload)
    except InputError:
        raise
    except OSError as error:
        raise location.failure("write", error) from None


def _publish(draft: Location, location: Location, overwrite: bool) -> None:
    if location.is_local and not overwrite:
        # Unlike a rename, a link fails if another process has taken the name. Not all disks have links.
        with suppress(OSError):
            os.link(draft.url, location.url)
            return
    if not overwrite:
        _exclude_rivals(draft, location)
        if location.exists():
            raise _in_the_way(location)
    try:
        location.replace_with(draft)
    except StoreError as error:
        if isinstance(error, TransientError) or draft.exists():
            raise
        raise conflict(location) from None


def _exclude_rivals(draft: Location, location: Location) -> None:
    """Of the drafts that are there together, only the last by name may become the file."""
    own = draft.url.rpartition("/")[2]
    rivals = _drafts(location).keys() - {own}
    if any(name > own for name in rivals):
        raise conflict(location)
    for name in rivals:
        (location.parent / name).remove_file()


def _draft_prefix(location: Location) -> str:
    name = os.fsencode(os.path.basename(location.url))
    return f".{os.fsdecode(name) if len(name) <= 150 else xxhash.xxh3_64_hexdigest(name)}"


def _drafts(location: Location) -> dict[str, str]:
    """The names of this file's drafts, each with its owner. Release 0.2.0 named none."""
    pattern = rf"{re.escape(_draft_prefix(location))}\.[0-9a-f]{{8}}(?:\.({OWNER_PATTERN}))?\.partial"
    found = (re.fullmatch(pattern, name) for name in location.parent.children())
    return {draft.string: draft[1] or "" for draft in found if draft}


def _in_the_way(location: Location) -> WriteConflict:
    return WriteConflict(f"{location} exists. Choose another name, or use overwrite=True (--overwrite).")
