"""The checkpoint of a surface: a manifest that says whose it is, and one small archive per finished task.

Each task saves its own result and looks for it before it starts. So a save costs the same however
far the work has come, and whatever ends the driver, all finished columns are already safe.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dist_escape.regression.fits import Fits
from dist_escape.runtime.archive import find_archive, save_archive
from dist_escape.runtime.checkpoint import Checkpoint
from dist_escape.runtime.location import Location

_KIND, _COLUMN_KIND, _VERSION = "checkpoint-mcp", "checkpoint-mcp-column", 1


@dataclass(frozen=True)
class SavedColumns:
    """Travels with each task."""

    location: Location

    def load(self, name: str) -> Fits | None:
        archive = find_archive(self.location / name)
        if archive is None:
            return None
        archive.require(_COLUMN_KIND, _VERSION)
        entries, points = archive.read("entries"), archive.read("points")
        bounds = np.append(0, points[:, 0].cumsum()).astype(np.int64)
        beta = (entries[:, 1].copy(), entries[:, 0].astype(np.int32), bounds)
        return Fits(
            sparse.csr_array(beta, shape=(len(points), archive.metadata["n_features"])), points[:, 1:]
        )

    def save(self, name: str, fits: Fits) -> None:
        # Two arrays instead of four: each one is several files to write and flush.
        arrays = {
            "entries": np.column_stack([fits.beta.indices, fits.beta.data]),
            "points": np.column_stack([np.diff(fits.beta.indptr), fits.measures]),
        }
        metadata = {"n_features": int(fits.beta.shape[1])}
        save_archive(self.location / name, _COLUMN_KIND, _VERSION, metadata, arrays, overwrite=True)


def open_checkpoint(
    location: Location, identity: dict[str, Any], lambdas: np.ndarray
) -> tuple[SavedColumns, np.ndarray]:
    """Begin or resume the checkpoint of this call, and give the lambdas that its columns belong to.

    These are the first run's, since another processor may round the largest lambda differently.
    """
    checkpoint = Checkpoint(location, _KIND, _VERSION, identity)
    archive = checkpoint.load() or checkpoint.save({"lambdas": lambdas.tolist()}, {})
    archive.check_workers_see_it()
    return SavedColumns(location), np.array(archive.metadata["lambdas"])
