"""Proof, inside a task, that its worker sees the same files as the driver.

A worker may join at any time, and may have a disk of its own at the very same path.
"""

from dataclasses import dataclass

from dist_escape.errors import OutOfSightError, StorageError, StoreError, TransientError
from dist_escape.runtime.scheduler import worker_address
from dist_escape.storage.location import Location


@dataclass(frozen=True)
class Witness:
    """A file that only the real `place` has, because its name was new when the driver wrote it."""

    place: Location
    file: Location

    def require_on_worker(self) -> None:
        if worker_address() is not None:
            self.require()

    def require(self) -> None:
        try:
            if self.file.exists():
                return
        except StorageError as error:
            if isinstance(error, TransientError):
                raise
        raise out_of_sight(self.place)


def out_of_sight(place: Location) -> StoreError:
    """The error for a task that finds nothing at `place`, or something else than the driver did."""
    address = worker_address()
    if address is None:
        return StoreError(f"{place} was replaced or deleted while in use. Open it again.")
    remedy = (
        "Use a file system that all workers share, or a URL such as s3://."
        if place.is_local
        else "Give every worker the credentials and the package for that storage."
    )
    return OutOfSightError(
        f"Worker {address} cannot see {place}. {remedy} If it was replaced while in use, open it again."
    )
