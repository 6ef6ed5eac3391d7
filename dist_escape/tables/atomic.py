"""A single output file that appears whole or not at all."""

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
