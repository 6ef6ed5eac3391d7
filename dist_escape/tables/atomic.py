"""A single output file that appears whole or not at all."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

from dist_escape.errors import InputError, StoreError
from dist_escape.storage.location import Location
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
    draft = location.parent / f".{location.url.rpartition('/')[2][:100]}.{uuid.uuid4().hex[:8]}.partial"
    location.parent.make_folder()
    try:
        with _writing(draft, location) as stream:
            yield stream
        _publish(draft, location, overwrite)
    finally:
        with without_retries(), suppress(StoreError):
            draft.remove()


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
            if not draft.is_local:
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
    if not overwrite and location.exists():
        raise _in_the_way(location)
    location.replace_with(draft)


def _in_the_way(location: Location) -> StoreError:
    return StoreError(f"{location} exists. Choose another name, or use overwrite=True (--overwrite).")
