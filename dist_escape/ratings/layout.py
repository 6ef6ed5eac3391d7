"""What is known of a set of ratings without reading it: its two sides, and its statistics."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import dask.system
import numpy as np

from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.kernels import content_hash
from dist_escape.ratings.shard import LONG_ROW, RowRange, Shard, ShardSource, balanced_bounds, spans_of
from dist_escape.runtime.blocks import Blocks

# A task costs milliseconds on a cluster, so shards are large; but two workers of 2 GB must manage them.
_SMALLEST_SHARD = 20_000
_LARGEST_SHARD = 6_000_000
_MOST_ROWS = 400_000  # a block of factors is held twice while it travels
MOST_SHARDS = 4096  # an ingest cuts each batch of its source into this many parcels a side


@dataclass(frozen=True, eq=False)
class Side:
    """The ratings by user, or by item. Every row has at least one rating."""

    ids: IdTable
    counts: np.ndarray  # ratings of each row, in the narrowest unsigned type
    bounds: np.ndarray  # shard k holds rows bounds[k] to bounds[k + 1]
    sources: Sequence[ShardSource]

    def __post_init__(self) -> None:
        object.__setattr__(self, "counts", narrow_counts(self.counts))

    @property
    def spans(self) -> list[tuple[int, int]]:
        return spans_of(self.bounds)

    @functools.cached_property
    def shard_sizes(self) -> np.ndarray:
        return np.array([self.counts[start:stop].sum(dtype=np.int64) for start, stop in self.spans])

    def count_frequencies(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct counts, and how many rows have each. Sums over the rows need no array as long as the side."""
        counts, frequencies = np.unique(self.counts, return_counts=True)
        return counts.astype(np.int64), frequencies

    @property
    def in_memory(self) -> bool:
        return isinstance(self.sources[0], Shard)

    def blocks(self) -> Blocks[ShardSource]:
        return Blocks.of(self.sources, "shard")

    def cut(self, most_ratings: float) -> "Side":
        """With smaller shards where one has more than `most_ratings`, and with each long row on its own."""
        bounds, sources = [0], []
        for (start, stop), size, source in zip(self.spans, self.shard_sizes, self.sources, strict=True):
            pieces = [(0, stop - start)]
            if size > most_ratings or self.counts[start:stop].max() > LONG_ROW:
                pieces = spans_of(
                    balanced_bounds(self.counts[start:stop], max(1, math.ceil(size / most_ratings)))
                )
            for low, high in pieces:
                part = source if len(pieces) == 1 else RowRange(source, start + low, start + high)
                sources.append(
                    source.between(start + low, start + high) if isinstance(source, Shard) else part
                )
                bounds.append(start + high)
        return (
            self
            if len(sources) == len(self.sources)
            else replace(self, bounds=np.array(bounds), sources=sources)
        )


def narrow_counts(counts: np.ndarray) -> np.ndarray:
    return counts.astype(np.min_scalar_type(int(counts.max(initial=0))), copy=False)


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
    def of(source: ShardSource) -> "Statistics":
        first, *others = map(Statistics._of_segment, source.segments())
        return Statistics.combined([first, *others]) if others else first

    @staticmethod
    def _of_segment(shard: Shard) -> "Statistics":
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
    return max(1, min(even, n_ratings // _SMALLEST_SHARD, MOST_SHARDS))
