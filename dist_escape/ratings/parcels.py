"""The second pass of ingest: cut each part into a parcel per shard, and put a shard together from its parcels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.kernels import group
from dist_escape.ratings.layout import SIDE_NAMES
from dist_escape.ratings.parts import Part
from dist_escape.ratings.shard import Shard, narrowed, offsets_of

# Equally long arrays: rows, columns, ratings and, where they settle repeats, timestamps.
Parcel = list[np.ndarray]


@dataclass(frozen=True)
class Repeats:
    count: int = 0
    example: tuple[int, int] | None = None  # (row, column)


def route(
    parts: Sequence[Part], index: int, tallies: Sequence[pa.Table], bounds: Sequence[np.ndarray], timed: bool
) -> list[Parcel]:
    """A parcel for each shard by user, and then for each shard by item. File order is kept."""
    part = parts[index]
    ratings = part.table("ratings")
    payload = [ratings[name].to_numpy() for name in (("rating", "timestamp") if timed else ("rating",))]
    codes = [ratings[name].to_numpy() for name in SIDE_NAMES]
    indices = [
        IdTable(tally["id"].chunk(0)).find(part.table(name)["id"].combine_chunks()).astype(np.uint32)
        for name, tally in zip(SIDE_NAMES, tallies, strict=True)
    ]
    rows = [index.take(code) for index, code in zip(indices, codes, strict=True)]
    parcels = []
    for side, edges in enumerate(bounds):
        shard_of_id = (np.searchsorted(edges, indices[side], "right") - 1).astype(np.uint32)
        order, offsets = group(shard_of_id.take(codes[side]), len(edges) - 1)
        for shard in np.split(order, offsets[1:-1]):
            parcels.append([column.take(shard) for column in (rows[side], rows[1 - side], *payload)])
    return parcels


def assemble(
    parcels: Sequence[Parcel], span: tuple[int, int], n_columns: int, duplicates: str
) -> tuple[Shard, Repeats]:
    """The shard of rows `span`, from its parcels in file order, with one rating per pair."""
    rows, columns, values, *times = (np.concatenate(pieces) for pieces in zip(*parcels, strict=True))
    rows -= np.uint32(span[0])
    order, _ = group(columns, n_columns)
    by_row, indptr = group(rows.take(order), span[1] - span[0])
    order = order.take(by_row)
    columns, values = columns.take(order), values.take(order)
    first = np.ones(len(columns), bool)
    np.not_equal(columns[1:], columns[:-1], out=first[1:])
    first[indptr[:-1]] = True
    if first.all():
        return Shard(span[0], indptr, columns, values), Repeats()
    starts, repeat = np.flatnonzero(first), np.argmin(first)
    values = _settled(values, starts, times[0].take(order) if times else None, duplicates)
    counts = np.add.reduceat(first, indptr[:-1], dtype=np.int64)
    shard = Shard(span[0], offsets_of(counts), columns[starts], narrowed(values, np.float32))
    return shard, Repeats(
        len(columns) - len(starts), (span[0] + int(rows[order[repeat]]), int(columns[repeat]))
    )


def _settled(values: np.ndarray, starts: np.ndarray, times: np.ndarray | None, duplicates: str) -> np.ndarray:
    """One value for each run of ratings of the same pair."""
    lengths = np.diff(starts, append=len(values))
    if duplicates == "mean":
        return np.add.reduceat(values, starts, dtype=np.float64) / lengths
    if times is None:
        return values[starts + lengths - 1]
    # A missing time loses to any other; among equal times, file order decides.
    times = np.nan_to_num(times, nan=-np.inf)
    latest = times == np.repeat(np.maximum.reduceat(times, starts), lengths)
    return values[np.maximum.reduceat(np.where(latest, np.arange(len(values)), 0), starts)]
