"""The checkpoint of a surface: a manifest that says whose it is, and one small archive per finished task.

Each task saves its own result and looks for it before it starts. So a save costs the same however
far the work has come, and whatever ends the driver, all finished columns are already safe.
"""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dist_escape.core.progress import logger
from dist_escape.errors import StoreError, TransientError, WriteConflict
from dist_escape.regression.engine.solutions import POINT, Solutions
from dist_escape.storage.archive import find_archive, save_archive
from dist_escape.storage.checkpoint import Checkpoint, warn_of_failed_save
from dist_escape.storage.location import Location
from dist_escape.storage.retries import without_retries
from dist_escape.storage.witness import Witness

_KIND, _COLUMN_KIND, _VERSION = "checkpoint-mcp", "checkpoint-mcp-column", 2
# The field of a point in each column of the array "points". Column 0 counts its coefficients.
_POINT_COLUMNS = {1: "objective", 2: "unexplained", 3: "error", 4: "source", 5: "intercept", 6: "separated"}


@dataclass(frozen=True)
class SavedColumns:
    """Travels with each task."""

    witness: Witness
    version: int

    def result(self, name: str, work: Callable[[], Solutions], unsaved: dict[str, Solutions]) -> Solutions:
        """The saved result of the task `name`, or else that of `work`, which is saved.

        `unsaved` holds what this worker has failed to save so far. Each later task tries it again.
        """
        # One wait for an outage is enough: the fit does not need the checkpoint to go on.
        patience = without_retries if unsaved else nullcontext
        with patience(), suppress(TransientError):
            self.witness.require_on_worker()
            if (fits := self._load(name)) is not None:
                return fits
        fits = work()
        waiting = [(name, fits)]
        with suppress(KeyError):
            while True:
                waiting.append(unsaved.popitem())
        try:
            while waiting:
                with patience():
                    self._save(*waiting[-1])
                waiting.pop()
        except StoreError as error:
            if len(waiting) == 1:
                warn_of_failed_save(error)
            unsaved.update(waiting)
        return fits

    def warn_of_gaps(self, expected: int) -> None:
        """On the driver, which does not see its workers' logs."""
        with without_retries(), suppress(StoreError):
            missing = expected - sum(name.count(".") == 2 for name in self.witness.place.children())
            if missing > 0:
                place = self.witness.place
                logger.warning(
                    "The checkpoint %s lacks %d result(s) that could not be saved.", place, missing
                )

    def _load(self, name: str) -> Solutions | None:
        archive = find_archive(self.witness.place / name)
        if archive is None:
            return None
        archive.require(_COLUMN_KIND, _VERSION)
        entries, stored = archive.read("entries"), archive.read("points")
        points, bounds = np.zeros(len(stored), POINT), np.append(0, stored[:, 0].cumsum()).astype(np.int64)
        for column, field in _POINT_COLUMNS.items():
            points[field] = stored[:, column] if column < stored.shape[1] else 0  # version 1 ends at 4
        beta = (entries[:, 1].copy(), entries[:, 0].astype(np.int32), bounds)
        return Solutions(sparse.csr_array(beta, shape=(len(points), archive.metadata["n_features"])), points)

    def _save(self, name: str, fits: Solutions) -> None:
        # Two arrays instead of four: each one is several files to write and flush.
        arrays = {
            "entries": np.column_stack([fits.beta.indices, fits.beta.data]),
            "points": np.column_stack(
                [np.diff(fits.beta.indptr), *(fits.points[each] for each in _POINT_COLUMNS.values())]
            ),
        }
        metadata = {"n_features": int(fits.beta.shape[1])}
        # A task that has stalled may find the checkpoint deleted, or another fit's in its place.
        self.witness.require()
        # Dask runs a task again if its worker seems dead. The twins have one result, so the first to save it counts.
        with suppress(WriteConflict):
            save_archive(self.witness.place / name, _COLUMN_KIND, _VERSION, metadata, arrays)


def open_checkpoint(
    location: Location, identity: dict[str, Any], lambdas: np.ndarray
) -> tuple[SavedColumns, np.ndarray]:
    """Begin or resume the checkpoint of this call, and give the lambdas that its columns belong to.

    These are the first run's, since another processor may round the largest lambda differently.
    """
    archive = Checkpoint(location, _KIND, _VERSION, identity).load_or_begin({"lambdas": lambdas.tolist()})
    return SavedColumns(archive.witness, archive.version), np.array(archive.metadata["lambdas"])
