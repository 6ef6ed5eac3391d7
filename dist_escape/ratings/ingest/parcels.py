"""The second pass of ingest: cut each part into a parcel per shard, and put a shard together from its parcels.

A parcel is the bytes of consecutive records: the pair as one number, the rating, and the
timestamp if there is one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.ingest.parts import Part
from dist_escape.ratings.kernels import scatter_records, unpack_keys
from dist_escape.ratings.layout import Side
from dist_escape.ratings.shard import LONG_ROW, SIDE_NAMES, Shard, narrowed, offsets_of
from dist_escape.tables.times import EARLIEST

_KEY_BITS = 64


@dataclass(frozen=True)
class Repeats:
    count: int = 0
    example: tuple[int, int] | None = None  # (row, column)
    differ: bool = False  # some pair has two different ratings, so their order matters


@dataclass(frozen=True)
class Destinations:
    """Where one side's ratings go: to the shard of their row, and in a long row to the segment of their column."""

    bounds: np.ndarray
    segments: np.ndarray  # of each shard

    @staticmethod
    def of(side: Side, in_segments: bool) -> "Destinations":
        is_long = in_segments & (np.diff(side.bounds) == 1)
        return Destinations(side.bounds, np.where(is_long, -(-side.shard_sizes // LONG_ROW), 1))

    def places(self) -> list[tuple[int, int]]:
        """The shard and the segment of each."""
        return [(index, segment) for index, count in enumerate(self.segments) for segment in range(count)]


def record_type(parts: Sequence[Part], timed: bool) -> np.dtype:
    """A layout that holds the values of all `parts`."""
    has_times = timed and any("timestamp" in part.dtypes for part in parts)
    names = ["rating", "timestamp"] if has_times else ["rating"]
    payload = [(name, np.result_type(*{p.dtypes[name] for p in parts if name in p.dtypes})) for name in names]
    return np.dtype([("pair", np.uint64), *payload])


def route(
    parts: Sequence[Part],
    index: int,
    ids: Sequence[IdTable],
    targets: Sequence[Destinations],
    record: np.dtype,
) -> pa.Array:
    """A parcel for each destination by user, and then for each by item. File order is kept."""
    part = parts[index]
    ratings, own_tallies = part.table("ratings"), [part.table(name) for name in SIDE_NAMES]
    codes = [ratings[name].to_numpy() for name in SIDE_NAMES]
    indices = [ids[k].locate(IdTable.of(own_tallies[k])).astype(np.uint32) for k in (0, 1)]
    # As 32-bit words, so that one compiled loop serves every layout.
    columns = [
        ratings[name].to_numpy().astype(record[name], copy=False)
        if name in part.dtypes
        else np.full(part.n_rows, EARLIEST, record[name])
        for name in (record.names or ())[1:]
    ]
    payload = np.hstack([column.view(np.uint32).reshape(part.n_rows, -1) for column in columns])
    words, sizes = np.empty((2, part.n_rows, record.itemsize // 4), np.uint32), []
    for side, target in enumerate(targets):
        shards, n_columns = np.searchsorted(target.bounds, indices[side], "right") - 1, len(ids[1 - side])
        destinations = offsets_of(target.segments).astype(np.uint32)[shards].take(codes[side])
        for code in np.flatnonzero(target.segments[shards] > 1):
            in_row = np.flatnonzero(codes[side] == code)
            segments = indices[1 - side][codes[1 - side][in_row]] * target.segments[shards[code]] // n_columns
            destinations[in_row] += segments.astype(np.uint32)
        sizes.append(np.bincount(destinations, minlength=target.segments.sum()))
        own = (codes[side], (indices[side] - target.bounds[shards]).astype(np.uint32), destinations)
        other = (codes[1 - side], indices[1 - side], _bits(n_columns))
        scatter_records(*own, *other, payload, offsets_of(sizes[-1]), words[side])
    offsets = offsets_of(np.concatenate(sizes)) * record.itemsize
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(words)]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)


def assemble(
    parcels: Sequence[pa.Buffer], span: tuple[int, int], n_columns: int, record: np.dtype, duplicates: str
) -> tuple[Shard, Repeats]:
    """The shard of rows `span`, from its parcels in file order, with one rating per pair."""
    records = [np.frombuffer(parcel, record) for parcel in parcels]
    keys, values, *times = (np.concatenate([each[name] for each in records]) for name in record.names or ())
    n_rows, column_bits, position_bits = span[1] - span[0], _bits(n_columns), _bits(len(keys))
    if _bits(n_rows) + column_bits + position_bits <= _KEY_BITS:
        # NumPy's vector sort is several times faster than any stable one. The position makes it stable.
        keys <<= np.uint64(position_bits)
        keys |= np.arange(len(keys), dtype=np.uint32 if position_bits <= 32 else np.uint64)
        keys.sort()
        order = (keys & np.uint64(2**position_bits - 1)).view(np.int64)
    else:
        order = np.argsort(keys, kind="stable")
        keys, position_bits = keys[order], 0
    counts, columns, first = unpack_keys(keys, position_bits, column_bits, n_rows)
    values, times = values.take(order), [each.take(order) for each in times]
    if first.all():
        return _shard(span[0], counts, columns, values, times), Repeats()
    starts, repeat = np.flatnonzero(first), np.argmin(first)
    differ = bool(((values[1:] != values[:-1]) & ~first[1:]).any())
    values = _settled(values, starts, times[0] if times else None, duplicates)
    # Events date from the first of them, when the pair was new. A rating dates from its last version.
    times = [(np.minimum if duplicates == "sum" else np.maximum).reduceat(each, starts) for each in times]
    example = (span[0] + (int(keys[repeat]) >> (position_bits + column_bits)), int(columns[repeat]))
    shard = _shard(span[0], counts, columns[starts], values, times)
    return shard, Repeats(len(columns) - len(starts), example, differ)


def _shard(
    first_row: int, counts: np.ndarray, columns: np.ndarray, values: np.ndarray, times: list[np.ndarray]
) -> Shard:
    narrow_times = (narrowed(each, np.uint32, np.int64) for each in times)
    return Shard(first_row, offsets_of(counts), columns, narrowed(values, np.float32), *narrow_times)


def _bits(count: int) -> int:
    return (count - 1).bit_length()


def _settled(values: np.ndarray, starts: np.ndarray, times: np.ndarray | None, duplicates: str) -> np.ndarray:
    """One value for each run of ratings of the same pair."""
    lengths = np.diff(starts, append=len(values))
    if duplicates in ("sum", "mean"):
        return np.add.reduceat(values, starts, dtype=np.float64) / (lengths if duplicates == "mean" else 1)
    if times is None:
        return values[starts + lengths - 1]
    # A missing time loses to any other; among equal times, file order decides.
    times = np.nan_to_num(times, nan=-np.inf)
    latest = times == np.repeat(np.maximum.reduceat(times, starts), lengths)
    return values[np.maximum.reduceat(np.where(latest, np.arange(len(values)), 0), starts)]
