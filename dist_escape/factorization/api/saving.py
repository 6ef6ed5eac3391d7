"""Any recommender in an archive: its metadata, its tables with a row for each id, and plain arrays."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from dist_escape.factorization.engine.routes import is_large
from dist_escape.factorization.engine.sides import FittedSide, HeldSide
from dist_escape.factorization.engine.stored_factors import read_rows, stored_blocks
from dist_escape.ratings.ids import IdTable
from dist_escape.runtime.workers import local_memory
from dist_escape.storage.archive import Archive, staged
from dist_escape.storage.location import Location

_MOST_OF_MEMORY = 0.5  # for a model that is read whole


@dataclass(frozen=True)
class StoredKind:
    kind: str  # starts with "factorization"
    version: int


@dataclass(frozen=True)
class Contents:
    """What a model saves besides its parameters, each thing under its name."""

    metadata: Mapping[str, Any]
    ids: Mapping[str, IdTable]
    sides: Mapping[str, FittedSide]
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)


def write_model(location: Location, stored: StoredKind, contents: Contents, overwrite: bool) -> None:
    with staged(location, stored.kind, stored.version, overwrite=overwrite) as stage:
        records = stage.write(dict(contents.arrays))
        for name, ids in contents.ids.items():
            records |= stage.write(ids.arrays(name))
        for name, side in contents.sides.items():
            records |= side.write(stage, name)
        archive = stage.commit(dict(contents.metadata), records)
    # A side that has no lease on the files which were just replaced carries on from the new ones.
    for name, side in contents.sides.items():
        if isinstance(side, HeldSide) and side.sources == location:
            side.held.take_from(stored_blocks(archive, name, side.bounds.tolist(), side.bounds))


class SavedContents:
    """Reads `Contents` back. With `lazy`, a large side stays in its files; None decides by this process's memory."""

    def __init__(self, archive: Archive, lazy: bool | None) -> None:
        self.archive, self.metadata, self._lease = archive, archive.metadata, cache(archive.lease)
        sizes = (
            math.prod(each["shape"]) * np.dtype(each["dtype"]).itemsize for each in archive.records.values()
        )
        self._is_lazy = sum(sizes) > _MOST_OF_MEMORY * local_memory() if lazy is None else lazy

    def ids(self, name: str) -> IdTable:
        return IdTable.read(name, self.archive.records, self.archive.read)

    def array(self, name: str) -> np.ndarray:
        return self.archive.read(name)

    def side(self, name: str, ids: IdTable) -> FittedSide:
        archive, bounds = self.archive, [0]
        for index in itertools.count():
            if bounds[-1] >= len(ids):
                break
            record = archive.records[f"{name}.{index}"]
            bounds.append(bounds[-1] + record["shape"][0])
        edges, rank, dtype = np.array(bounds), record["shape"][1] - 1, np.dtype(record["dtype"])
        if self._is_lazy and is_large(len(ids), rank, dtype):
            blocks = stored_blocks(archive, name, bounds, edges)
            return HeldSide(ids, edges, rank, dtype, blocks, self._lease() or archive.location)
        return FittedSide.of(ids, edges, read_rows(archive, name, bounds, 0, len(ids)))
