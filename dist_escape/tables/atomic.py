"""A single output file that appears whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from dist_escape.errors import StoreError
from dist_escape.runtime.location import Location


@contextmanager
def new_file(location: Location, *, overwrite: bool) -> Iterator[IO[bytes]]:
    """A stream into a draft, which takes the place of `location` once the block ends without an error."""
    filesystem, path = location.resolve()
    if filesystem.isdir(path):
        raise StoreError(f"{location} is a folder. Give the name of a file.")
    if not overwrite and filesystem.exists(path):
        raise _in_the_way(location)
    folder, slash, name = path.rpartition("/")
    draft = f"{folder}{slash}.{name[:100]}.{uuid.uuid4().hex[:8]}.partial"
    try:
        with filesystem.open(draft, "wb") as stream:
            yield stream
        _publish(filesystem, draft, path, location, overwrite)
    except OSError as error:
        raise StoreError(f"Cannot write {location}: {error.strerror or type(error).__name__}.") from None
    finally:
        with suppress(OSError):
            filesystem.rm_file(draft)


def _publish(filesystem: Any, draft: str, path: str, location: Location, overwrite: bool) -> None:
    if location.is_local and not overwrite:
        # Unlike a rename, a link fails if another process has taken the name. Not all disks have links.
        with suppress(OSError):
            os.link(draft, path)
            return
    if not overwrite and filesystem.exists(path):
        raise _in_the_way(location)
    if location.is_local:
        os.replace(draft, path)
    else:
        filesystem.mv(draft, path)


def _in_the_way(location: Location) -> StoreError:
    return StoreError(
        f"{location} exists. Choose another name, or replace it with overwrite=True (--overwrite)."
    )
