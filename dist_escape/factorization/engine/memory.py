"""What a fit needs of each worker, and how many shards can stay in memory beside that."""

from dataclasses import dataclass

import numpy as np

from dist_escape.factorization.engine.exchange import Exchange
from dist_escape.factorization.kernels.factors import padded_width
from dist_escape.ratings.shard import ShardSource
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.blocks import Blocks, evaluate
from dist_escape.runtime.workers import (
    IDLE_PROCESS_BYTES,
    Capacity,
    capacity,
    check_worker_versions,
    gigabytes,
    release_idle_memory,
    require_memory,
)

_SHARD_BYTES = 8  # a rating: its column and its value
_READING_BYTES = 20  # a rating of a shard that is being read and decoded
_PREDICTION_BYTES = 24  # a rating, in the block solver
_TABLE_BYTES = 16  # an opposite row: its address, and its bias twice
_ITEM_COPIES = 4  # solved, rebalanced, previous and extrapolated


@dataclass(frozen=True)
class Projection:
    """Bytes on one worker."""

    factors: int
    tasks: int

    @property
    def needed(self) -> int:
        return IDLE_PROCESS_BYTES + self.factors + self.tasks


def project(
    n_users: int,
    n_items: int,
    largest_shard: int,
    rank: int,
    dtype: np.dtype,
    workers: Capacity,
    block_size: int = 0,
) -> Projection:
    """Every worker holds all factors once, its share of the items' other copies, and a shard for each thread."""
    row = (padded_width(rank, dtype) + 1) * dtype.itemsize
    copies = n_users + n_items + _ITEM_COPIES * n_items / workers.workers
    task = largest_shard * _READING_BYTES + max(n_users, n_items) * _TABLE_BYTES
    if block_size:
        # It starts from the last sweep's users, and works on a copy of one block of the opposite rows that it needs.
        copies += n_users / workers.workers
        task += (
            largest_shard * _PREDICTION_BYTES
            + min(max(n_users, n_items), largest_shard) * block_size * dtype.itemsize
        )
    return Projection(int(row * copies), workers.threads * task)


def fits_at_once(ratings: ShardedRatings, rank: int, dtype: np.dtype, block_size: int, wanted: int) -> int:
    """How many fits of `ratings` to run side by side: enough to keep every slot busy, if memory allows."""
    workers = capacity()
    one = _projection(ratings, rank, dtype, workers, block_size)
    each = one.factors + 2 * _SHARD_BYTES * ratings.n_ratings / workers.workers
    room = (workers.unspilled_memory - IDLE_PROCESS_BYTES - one.tasks) // each
    return int(max(1, min(wanted, room, 1 + -(-workers.slots // len(ratings.sides[0].sources)))))


def place_shards(
    ratings: ShardedRatings, rank: int, dtype: np.dtype, block_size: int = 0, fits: int = 1
) -> Exchange:
    """Hand the shards to the workers. Those that do not fit stay recipes, and are read again by each task.

    `fits` is how many such fits share the workers at a time.
    """
    check_worker_versions()
    workers = capacity()
    one = _projection(ratings, rank, dtype, workers, block_size)
    projection = Projection(one.factors * fits, one.tasks)
    require_memory(
        projection.needed,
        workers.usable_memory,
        f"Each worker, holding {gigabytes(projection.factors)} of factors ({ratings.n_users:,} users and "
        f"{ratings.n_items:,} items at rank {rank}) and {gigabytes(projection.tasks)} for its running tasks,",
        "Lower the rank, give each worker more memory or fewer threads, or ingest with more shards.",
    )
    spare = workers.workers * (workers.unspilled_memory - projection.needed - projection.factors)
    share = spare / (2 * _SHARD_BYTES * ratings.n_ratings * fits)
    sources = [
        Blocks.from_calls(
            _place, [(each, k + 1 <= share * len(side.sources)) for k, each in enumerate(side.sources)]
        )
        for side in ratings.sides
    ]
    evaluate(keep=sources, pinned=True)
    # Would the workers spill if they kept the last sweep's factors beside the next one's?
    if is_low_on_memory := one.needed + one.factors > workers.unspilled_memory:
        release_idle_memory()
    return Exchange(ratings, sources, rank, dtype, recomputes_users=is_low_on_memory)


def _place(source: ShardSource, resident: bool) -> ShardSource:
    return source.load() if resident else source


def _projection(
    ratings: ShardedRatings, rank: int, dtype: np.dtype, workers: Capacity, block_size: int
) -> Projection:
    largest = max(int(side.shard_sizes.max()) for side in ratings.sides)
    return project(ratings.n_users, ratings.n_items, largest, rank, dtype, workers, block_size)
