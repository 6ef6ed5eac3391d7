"""The stored form of ratings. docs/formats.md describes it."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.layout import Side, Statistics
from dist_escape.ratings.shard import SIDE_NAMES, Shard, ShardSource, narrowed
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.storage.archive import Archive, Stage
from dist_escape.storage.arrays import Record
from dist_escape.storage.schema import Schema

KIND = "ratings"
VERSION = 2  # the first kept no times, and no row in segments
_STATISTICS = Schema("count mean variance lowest highest content")


@dataclass(frozen=True)
class StoredShard(ShardSource):
    """Reads one shard, and verifies it."""

    archive: Archive
    prefix: str
    first_row: int

    def segments(self, with_times: bool = False) -> Iterator[Shard]:
        prefixes = (_segment_prefix(self.prefix, segment) for segment in itertools.count())
        for prefix in itertools.takewhile(lambda each: each + "indptr" in self.archive.records, prefixes):
            yield self._read(prefix, with_times)

    def _read(self, prefix: str, with_times: bool) -> Shard:
        def read(part: str) -> np.ndarray:
            return self.archive.read(prefix + part)

        values, columns = read("values"), read("columns").astype(np.uint32, copy=False)
        values = values.astype(np.promote_types(values.dtype, np.float32), copy=False)
        times = read("times") if with_times and prefix + "times" in self.archive.records else None
        return Shard(self.first_row, read("indptr"), columns, values, times)


def write_shard(source: ShardSource, n_rows: int, stage: Stage, side: int, index: int) -> dict[str, Record]:
    segments = enumerate(source.segments(with_times=True) if n_rows == 1 else [source.load(with_times=True)])
    written = (write_segment(shard, stage, side, index, segment) for segment, shard in segments)
    return {name: record for records in written for name, record in records.items()}


def write_segment(shard: Shard, stage: Stage, side: int, index: int, segment: int) -> dict[str, Record]:
    # Narrow types matter when a fit reads a shard again for every sweep.
    parts = {
        "indptr": shard.indptr,
        "columns": narrowed(shard.columns, np.uint16),
        "values": narrowed(shard.values, np.int8, np.float16),
    }
    if shard.times is not None:
        parts["times"] = shard.times
    prefix = _segment_prefix(_prefix(side, index), segment)
    return stage.write({prefix + part: values for part, values in parts.items()})


def commit_store(
    stage: Stage, ratings: ShardedRatings, shards: Sequence[dict[str, Record]]
) -> ShardedRatings:
    """Add the id tables to the written `shards`, and then the manifest. The result reads from the store."""
    records, bounds = {name: record for shard in shards for name, record in shard.items()}, {}
    for name, side in zip(SIDE_NAMES, ratings.sides, strict=True):
        records |= stage.write(
            {**side.ids.arrays(f"{name}_ids"), f"{name}_counts": side.counts.astype(np.int64)}
        )
        bounds[name] = side.bounds.tolist()
    statistics = _STATISTICS.write(ratings.statistics)
    archive = stage.commit({"bounds": bounds, "statistics": statistics, "report": ratings.report}, records)
    sides = [replace(side, sources=_stored_shards(archive, k)) for k, side in enumerate(ratings.sides)]
    return replace(ratings, sides=sides, archive=archive)


def read_store(archive: Archive) -> ShardedRatings:
    return archive.read_whole(_read_store)


def _read_store(archive: Archive) -> ShardedRatings:
    saved, sides = archive.require(KIND, VERSION).metadata, []
    for side, name in enumerate(SIDE_NAMES):
        ids = IdTable.read(f"{name}_ids", archive.records, archive.read)
        counts = archive.read(f"{name}_counts")
        sides.append(Side(ids, counts, np.array(saved["bounds"][name]), _stored_shards(archive, side)))
    statistics = Statistics(**_STATISTICS.read(saved["statistics"]))
    return ShardedRatings(
        sides, statistics, saved["report"], _prefix(0, 0) + "times" in archive.records, archive
    )


def _stored_shards(archive: Archive, side: int) -> list[StoredShard]:
    starts = archive.metadata["bounds"][SIDE_NAMES[side]][:-1]
    prefixes = [_prefix(side, index) for index in range(len(starts))]
    records: dict[str, dict[str, Record]] = {prefix: {} for prefix in prefixes}
    for name, record in archive.records.items():
        records.get(".".join(name.split(".")[:2]) + ".", {})[name] = record
    return [
        StoredShard(replace(archive, metadata={}, records=records[prefix]), prefix, start)
        for prefix, start in zip(prefixes, starts, strict=True)
    ]


def _prefix(side: int, index: int) -> str:
    return f"by_{SIDE_NAMES[side]}.{index}."


def _segment_prefix(prefix: str, segment: int) -> str:
    return f"{prefix}{segment}." if segment else prefix
