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
from dataclasses import dataclass
from typing import Protocol

import numpy as np

USERS, ITEMS = 0, 1
SIDE_NAMES = ("user", "item")


@dataclass(frozen=True, eq=False)
class Shard:
    first_row: int
    indptr: np.ndarray  # int64, from 0
    columns: np.ndarray  # uint32, increasing within a row
    values: np.ndarray  # float32 where that is exact, else float64

    @property
    def n_rows(self) -> int:
        return len(self.indptr) - 1

    @property
    def counts(self) -> np.ndarray:
        return np.diff(self.indptr)

    def load(self) -> "Shard":
        """A shard in memory is its own source."""
        return self

    def rows(self) -> np.ndarray:
        """The row of each rating."""
        return np.arange(self.first_row, self.first_row + self.n_rows, dtype=np.uint32).repeat(self.counts)

    def between(self, start: int, stop: int) -> "Shard":
        """The part that lies in rows [start, stop), without a copy."""
        low, high = np.clip([start - self.first_row, stop - self.first_row], 0, self.n_rows)
        span = slice(self.indptr[low], self.indptr[high])
        indptr = self.indptr[low : high + 1] - self.indptr[low]
        return Shard(self.first_row + int(low), indptr, self.columns[span], self.values[span])

    def __sizeof__(self) -> int:
        # Dask places and spills shards by this.
        return self.indptr.nbytes + self.columns.nbytes + self.values.nbytes

    def __reduce__(self) -> tuple[object, ...]:
        return _arrived, (self.first_row, self.indptr, self.columns, self.values)


class ShardSource(Protocol):
    """A shard, or a small recipe that any worker can turn into one."""

    def load(self) -> Shard: ...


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
        return Shard(first_row, parts[0].indptr, parts[0].columns, parts[0].values)
    return Shard(
        first_row,
        offsets_of(np.concatenate([part.counts for part in parts])),
        np.concatenate([part.columns for part in parts]),
        np.concatenate([part.values for part in parts]),
    )
