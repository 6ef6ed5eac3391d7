"""The stored form of ratings. docs/formats.md describes it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.layout import SIDE_NAMES, ShardSource, Side, Statistics
from dist_escape.ratings.shard import Shard, narrowed
from dist_escape.storage.archive import Archive, Stage
from dist_escape.storage.arrays import Record

KIND = "ratings"
VERSION = 1


@dataclass(frozen=True)
class StoredShard:
    """Reads one shard, and verifies it."""

    archive: Archive
    prefix: str
    first_row: int

    def load(self) -> Shard:
        indptr, columns, values = (
            self.archive.read(self.prefix + part) for part in ("indptr", "columns", "values")
        )
        values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
        return Shard(self.first_row, indptr, columns.astype(np.uint32, copy=False), values)


def write_shard(source: ShardSource, stage: Stage, side: int, index: int) -> dict[str, Record]:
    shard = source.load()
    # Narrow types matter when a fit reads a shard again for every sweep.
    parts = {
        "indptr": shard.indptr,
        "columns": narrowed(shard.columns, np.uint16),
        "values": narrowed(shard.values, np.int8, np.float16),
    }
    return stage.write({_prefix(side, index) + part: values for part, values in parts.items()})


def commit_store(
    stage: Stage,
    sides: Sequence[Side],
    statistics: Statistics,
    report: dict[str, Any],
    shard_records: Sequence[dict[str, Record]],
) -> Archive:
    """Add the id tables to the written shards, and then the manifest."""
    records = {name: record for shard in shard_records for name, record in shard.items()}
    for name, side in zip(SIDE_NAMES, sides, strict=True):
        records |= stage.write({**side.ids.arrays(f"{name}_ids"), f"{name}_counts": side.counts})
    bounds = {name: side.bounds.tolist() for name, side in zip(SIDE_NAMES, sides, strict=True)}
    return stage.commit({"bounds": bounds, "statistics": asdict(statistics), "report": report}, records)


def stored_shards(archive: Archive, side: int) -> list[StoredShard]:
    starts = archive.metadata["bounds"][SIDE_NAMES[side]][:-1]
    prefixes = [_prefix(side, index) for index in range(len(starts))]
    return [
        StoredShard(archive.only(prefix), prefix, start)
        for prefix, start in zip(prefixes, starts, strict=True)
    ]


def read_side(archive: Archive, side: int) -> Side:
    name = SIDE_NAMES[side]
    ids = IdTable.read(f"{name}_ids", archive.records, archive.read)
    bounds = np.array(archive.metadata["bounds"][name])
    return Side(ids, archive.read(f"{name}_counts"), bounds, stored_shards(archive, side))


def _prefix(side: int, index: int) -> str:
    return f"by_{SIDE_NAMES[side]}.{index}."
