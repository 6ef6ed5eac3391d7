"""One shard: the ratings of a range of rows, in compressed-row form.

A row is a user on one side of a store and an item on the other. Five ratings, in two shards by user:

    user item rating       shard  first_row  indptr     columns  values
    0    1    4.0          0      0          [0, 2]     [1, 2]   [4.0, 3.0]
    0    2    3.0          1      1          [0, 1, 3]  [0, 0, 2]  [5.0, 1.0, 2.0]
    1    0    5.0
    2    0    1.0
    2    2    2.0
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from dist_escape.ratings.kernels import kept_per_row

USERS, ITEMS = 0, 1
SIDE_NAMES = ("user", "item")


@dataclass(frozen=True, eq=False)
class Shard:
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


class ShardSource(Protocol):
    """A shard, or a small recipe that any worker can turn into one."""

    def load(self, with_times: bool = False) -> Shard: ...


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
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def balanced_bounds(counts: np.ndarray, n_shards: int) -> np.ndarray:
    """Row boundaries that give shards about equal numbers of ratings. No row is cut, and no shard is empty."""
    offsets = offsets_of(counts)
    goals = np.arange(1, n_shards) * (offsets[-1] / n_shards)
    above = np.searchsorted(offsets, goals)
    nearest = above - (offsets[above] - goals > goals - offsets[above - 1])
    return np.unique(np.concatenate([[0], nearest, [len(counts)]])).astype(np.int64)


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
