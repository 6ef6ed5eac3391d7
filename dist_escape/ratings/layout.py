"""What is known of a set of ratings without reading it: its two sides, and its statistics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import dask.system
import numpy as np

from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.kernels import content_hash
from dist_escape.ratings.shard import Shard, ShardSource, offsets_of, spans_of
from dist_escape.runtime.blocks import Blocks

# A task costs milliseconds on a cluster, so shards are large; but two workers of 2 GB must manage them.
_SMALLEST_SHARD = 20_000
_LARGEST_SHARD = 6_000_000
_MOST_ROWS = 400_000  # a block of factors is held twice while it travels
# Each task of a half-step depends on every opposite block, so the graph grows as the square of this.
_MOST_SHARDS = 512


@dataclass(frozen=True, eq=False)
class Side:
    """The ratings by user, or by item. Every row has at least one rating."""

    ids: IdTable
    counts: np.ndarray  # ratings of each row
    bounds: np.ndarray  # shard k holds rows bounds[k] to bounds[k + 1]
    sources: Sequence[ShardSource]

    @property
    def spans(self) -> list[tuple[int, int]]:
        return spans_of(self.bounds)

    @property
    def shard_sizes(self) -> np.ndarray:
        return np.diff(offsets_of(self.counts)[self.bounds])

    @property
    def in_memory(self) -> bool:
        return isinstance(self.sources[0], Shard)

    def blocks(self) -> Blocks[ShardSource]:
        return Blocks.of(self.sources, "shard")


@dataclass(frozen=True)
class Statistics:
    """Of the rating values. Those of shards combine into those of the whole."""

    count: int
    mean: float
    variance: float
    lowest: float
    highest: float
    content: int  # a 64-bit hash of all (user, item, rating)

    @staticmethod
    def of(shard: Shard) -> "Statistics":
        values = shard.values.astype(np.float64)
        if not len(values):
            return Statistics(0, 0.0, 0.0, math.inf, -math.inf, 0)
        content = int(content_hash(shard.first_row, shard.indptr, shard.columns, values.view(np.uint64)))
        mean, lowest, highest = float(values.mean()), float(shard.values.min()), float(shard.values.max())
        values -= mean
        return Statistics(len(values), mean, float(values @ values) / len(values), lowest, highest, content)

    @staticmethod
    def combined(parts: Sequence["Statistics"]) -> "Statistics":
        count = sum(part.count for part in parts)
        mean = sum(part.count * part.mean for part in parts) / count
        variance = sum(part.count * (part.variance + (part.mean - mean) ** 2) for part in parts) / count
        lowest, highest = min(part.lowest for part in parts), max(part.highest for part in parts)
        return Statistics(count, mean, variance, lowest, highest, sum(part.content for part in parts) % 2**64)


def default_shard_count(n_ratings: int, n_rows: int, slots: int) -> int:
    """A multiple of the task slots. This machine's cores count too, so local workers agree with threads."""
    slots = max(slots, dask.system.CPU_COUNT)
    even = slots * math.ceil(max(n_ratings / _LARGEST_SHARD, n_rows / _MOST_ROWS) / slots)
    return max(1, min(even, n_ratings // _SMALLEST_SHARD, _MOST_SHARDS))
