"""One shard: the ratings of a range of rows, in compressed-row form.

A row is a user on one side of a store and an item on the other. Five ratings, in two shards by user:

    user item rating       shard  first_row  indptr     columns  values
    0    1    4.0          0      0          [0, 2]     [1, 2]   [4.0, 3.0]
    0    2    3.0          1      1          [0, 1, 3]  [0, 0, 2]  [5.0, 1.0, 2.0]
    1    0    5.0
    2    0    1.0
    2    2    2.0

A very long row has a shard to itself, and comes in segments: shards of that one row, each with a range of its columns.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dist_escape.ratings.kernels import kept_per_row, transpose_ratings

USERS, ITEMS = 0, 1
SIDE_NAMES = ("user", "item")
LONG_ROW = 2_000_000  # ratings


class ShardSource(ABC):
    """A shard, or a small recipe that any worker can turn into one."""

    @abstractmethod
    def segments(self, with_times: bool = False) -> Iterator["Shard"]:
        """Its ratings in order, a bounded part at a time. One part may carry on the last row of the one before."""

    def load(self, with_times: bool = False) -> "Shard":
        return rejoined(self.segments(with_times))


@dataclass(frozen=True, eq=False)
class Shard(ShardSource):
    first_row: int
    indptr: np.ndarray  # int64, from 0
    columns: np.ndarray  # uint32, increasing within a row
    values: np.ndarray  # float32 where that is exact, else float64
    times: np.ndarray | None = None  # only where they were asked for, since a fit does without

    @property
    def n_rows(self) -> int:
        return len(self.indptr) - 1

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.indptr)

    def load(self, with_times: bool = False) -> "Shard":
        """A shard in memory is its own source."""
        return self if with_times or self.times is None else replace(self, times=None)

    def segments(self, with_times: bool = False) -> Iterator["Shard"]:
        yield self.load(with_times)

    def rows(self) -> np.ndarray:
        """The row of each rating."""
        return np.arange(self.first_row, self.first_row + self.n_rows, dtype=np.uint32).repeat(self.counts)

    def between(self, start: int, stop: int) -> "Shard":
        """The part that lies in rows [start, stop), without a copy."""
        low, high = np.clip([start - self.first_row, stop - self.first_row], 0, self.n_rows)
        span = slice(self.indptr[low], self.indptr[high])
        indptr = self.indptr[low : high + 1] - self.indptr[low]
        return self._part(self.first_row + int(low), indptr, span)

    def where(self, keep: np.ndarray) -> "Shard":
        """The marked ratings. Rows that are left empty stay."""
        return self._part(self.first_row, offsets_of(kept_per_row(self.indptr, keep)), keep)

    def take(self, rows: np.ndarray) -> "Shard":
        """These rows, counted from the first of this shard."""
        starts = self.indptr[rows]
        counts = self.indptr[rows + 1] - starts
        indptr = offsets_of(counts)
        return self._part(0, indptr, (starts - indptr[:-1]).repeat(counts) + np.arange(indptr[-1]))

    def transposed(self, chosen: np.ndarray) -> "Shard":
        """A row for each of the `chosen` columns, which increase. Its columns count from this shard's first row."""
        first, indptr = int(chosen[0]), np.zeros(len(chosen) + 1, np.int64)
        places = np.full(int(chosen[-1]) + 1 - first, -1, np.int32)
        places[chosen - first] = np.arange(len(chosen))
        columns, origins = transpose_ratings(self.indptr, self.columns, first, places, indptr)
        return Shard(0, indptr, columns, self.values[origins])

    def _part(self, first_row: int, indptr: np.ndarray, picks: np.ndarray | slice) -> "Shard":
        times = None if self.times is None else self.times[picks]
        return Shard(first_row, indptr, self.columns[picks], self.values[picks], times)

    def __sizeof__(self) -> int:
        # Dask places and spills shards by this.
        return sum(array.nbytes for array in self._arrays())

    def __reduce__(self) -> tuple[object, ...]:
        return _arrived, (self.first_row, *self._arrays())

    def _arrays(self) -> list[np.ndarray]:
        return [self.indptr, self.columns, self.values, *([] if self.times is None else [self.times])]


@dataclass(frozen=True, eq=False)
class SummedShard(Shard):
    """Stands in for a shard whose ratings were added up elsewhere. It has their counts, but no columns or values."""

    sums: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # a row for each row

    @staticmethod
    def of(first_row: int, counts: np.ndarray) -> "SummedShard":
        return SummedShard(first_row, offsets_of(counts), np.empty(0, np.uint32), np.empty(0, np.float32))

    def __reduce__(self) -> tuple[object, ...]:
        return SummedShard, (self.first_row, self.indptr, self.columns, self.values, None, self.sums)


@dataclass(frozen=True)
class RowRange(ShardSource):
    """Some rows of another source."""

    parent: ShardSource
    start: int
    stop: int

    def segments(self, with_times: bool = False) -> Iterator[Shard]:
        for segment in self.parent.segments(with_times):
            if (part := segment.between(self.start, self.stop)).n_rows:
                # A copy, or it would keep all of its parent in memory.
                yield Shard(part.first_row, *(array.copy() for array in part._arrays()))


def _arrived(first_row: int, *arrays: np.ndarray) -> Shard:
    # A read-only or unaligned buffer is another type to numba, which would compile every kernel again.
    return Shard(first_row, *(np.require(array, requirements=("C", "A", "W")) for array in arrays))


def narrowed(values: np.ndarray, *dtypes: type) -> np.ndarray:
    """`values` in the first of `dtypes` that holds them exactly, if any does."""
    for dtype in dtypes:
        with np.errstate(over="ignore", invalid="ignore"):
            narrow: np.ndarray = values.astype(dtype, copy=False)
        if narrow is values or np.array_equal(narrow, values):
            return narrow
    return values


def offsets_of(counts: np.ndarray) -> np.ndarray:
    """The `indptr` of rows with these counts."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    offsets[1:] = counts
    return np.cumsum(offsets, out=offsets)


def balanced_bounds(counts: np.ndarray, n_shards: int) -> np.ndarray:
    """Row boundaries that give shards about equal numbers of ratings. A long row gets one of its own."""
    offsets = offsets_of(counts)
    goals = np.arange(1, n_shards) * (offsets[-1] / n_shards)
    above = np.searchsorted(offsets, goals)
    nearest = above - (offsets[above] - goals > goals - offsets[above - 1])
    long_rows = np.flatnonzero(counts > LONG_ROW)
    return np.unique(np.concatenate([[0], nearest, long_rows, long_rows + 1, [len(counts)]])).astype(np.int64)


def spans_of(bounds: np.ndarray) -> list[tuple[int, int]]:
    return list(itertools.pairwise(bounds.tolist()))


def overlapping(bounds: np.ndarray, start: int, stop: int) -> range:
    """The shards that hold any of rows [start, stop)."""
    return range(int(np.searchsorted(bounds, start, "right")) - 1, int(np.searchsorted(bounds, stop)))


def concatenate(first_row: int, parts: Sequence[Shard]) -> Shard:
    if len(parts) == 1:
        return replace(parts[0], first_row=first_row)
    _, *arrays = zip(*(part._arrays() for part in parts), strict=True)
    indptr = offsets_of(np.concatenate([part.counts for part in parts]))
    return Shard(first_row, indptr, *map(np.concatenate, arrays))


def rejoined(segments: Iterable[Shard]) -> Shard:
    first, *others = parts = list(segments)
    if not others:
        return first
    counts = joined_counts((part.first_row, part.counts) for part in parts)
    return replace(concatenate(first.first_row, parts), indptr=offsets_of(counts))


def joined_counts(of_segments: Iterable[tuple[int, np.ndarray]]) -> np.ndarray:
    """A count for each row of a source, from the first row and the counts of each segment."""
    parts = list(of_segments)
    first = parts[0][0]
    total = np.zeros(parts[-1][0] + len(parts[-1][1]) - first, np.int64)
    for start, counts in parts:
        total[start - first : start - first + len(counts)] += counts
    return total


def columns_among(source: ShardSource, chosen: np.ndarray) -> Shard:
    """`source` with at least the ratings in the `chosen` columns, and without ever holding all of a long row."""
    segments = source.segments()
    first = next(segments)
    if (second := next(segments, None)) is None:
        return first
    return rejoined(
        each.where(np.isin(each.columns, chosen)) for each in itertools.chain([first, second], segments)
    )
