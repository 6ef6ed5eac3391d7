"""Which way each side's half-step takes, what that needs of each worker, and how many shards can stay beside it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dist_escape.factorization.engine.exchange import PART_BYTES, Exchange
from dist_escape.factorization.engine.routes import Route, is_large, most_named, row_bytes
from dist_escape.factorization.kernels.block_solver import BLOCK_SIZE
from dist_escape.factorization.kernels.sums import triangle_size
from dist_escape.ratings.layout import Side
from dist_escape.ratings.shard import ITEMS, LONG_ROW, USERS, ShardSource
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
_SUMS_AGAINST_ROWS = 4  # a side is summed if its equations are this many times smaller than the opposite rows
_LEAST_CUT = 250_000  # ratings of a shard that is cut only to give every slot a task


@dataclass(frozen=True)
class Way:
    """How the shards of one side get at the opposite rows."""

    layout: Side
    summed: Sequence[int] = ()  # these shards leave the rows where they are
    by_name: bool = False  # the others are sent the rows that they name, and not all

    @property
    def is_all_summed(self) -> bool:
        return len(self.summed) == len(self.layout.sources)

    @property
    def is_broadcast(self) -> bool:
        return not (self.by_name or self.is_all_summed)

    @property
    def loaded_sizes(self) -> np.ndarray:
        return np.delete(self.layout.shard_sizes, list(self.summed))


@dataclass(frozen=True)
class Projection:
    """Bytes on one worker."""

    factors: int
    tasks: int

    @property
    def needed(self) -> int:
        return IDLE_PROCESS_BYTES + self.factors + self.tasks


def choose_ways(
    ratings: ShardedRatings, rank: int, dtype: np.dtype, workers: Capacity, solver: str
) -> list[Way]:
    """Summing changes the rounding, so the data alone decides on it. Sending by name changes no bit."""
    ways = [_summed_or_broadcast(ratings, side, rank, dtype, workers) for side in (USERS, ITEMS)]
    is_short_of_memory = project(ways, rank, dtype, workers, solver).needed > workers.unspilled_memory
    for side, way in enumerate(ways):
        n_opposite = len(ratings.ids[1 - side])
        if workers.workers > 1 and way.is_broadcast and is_large(n_opposite, rank, dtype):
            moves_less = np.minimum(way.loaded_sizes, n_opposite).sum() < n_opposite * workers.workers
            if moves_less or is_short_of_memory:
                layout = way.layout.cut(most_named(rank, dtype, workers))
                ways[side] = Way(layout, _long_rows(layout), by_name=True)
    return ways


def _summed_or_broadcast(
    ratings: ShardedRatings, side: int, rank: int, dtype: np.dtype, workers: Capacity
) -> Way:
    layout, opposite = ratings.sides[side], ratings.sides[1 - side]
    # A store from a smaller machine may have too few shards for this one.
    if (pieces := min(workers.slots, ratings.n_ratings // _LEAST_CUT) // len(layout.sources)) > 1:
        layout = layout.cut(layout.shard_sizes.max() / pieces + 1)
    if not is_large(len(opposite.ids), rank, dtype):
        return Way(layout)
    # Each opposite shard writes a part of the equations, which must not cost more than reading its ratings' rows.
    equations, rows = len(layout.ids) * triangle_size(rank), len(opposite.ids) * (rank + 1)
    if _SUMS_AGAINST_ROWS * equations <= rows and len(opposite.sources) * equations <= ratings.n_ratings * (
        rank + 1
    ):
        return Way(layout, range(len(layout.sources)))
    layout = layout.cut(math.inf)
    return Way(layout, _long_rows(layout))


def _long_rows(layout: Side) -> list[int]:
    return np.flatnonzero((np.diff(layout.bounds) == 1) & (layout.shard_sizes > LONG_ROW)).tolist()


def project(
    ways: Sequence[Way], rank: int, dtype: np.dtype, workers: Capacity, solver: str = "exact"
) -> Projection:
    """A worker holds all of a broadcast side, its share of another, and a shard with its rows for each thread."""
    row, sizes = row_bytes(rank, dtype), [len(way.layout.ids) for way in ways]
    held = sum(
        sizes[1 - side] / (1 if way.is_broadcast else workers.workers) for side, way in enumerate(ways)
    )
    # The earlier copies of items that are not broadcast may wait on disk.
    held += (
        _ITEM_COPIES * sizes[ITEMS] * ways[USERS].is_broadcast + sizes[USERS] * (solver != "exact")
    ) / workers.workers
    tasks = []
    for side, way in enumerate(ways):
        largest, n_opposite = int(way.loaded_sizes.max(initial=0)), sizes[1 - side]
        named = min(largest, n_opposite)
        task = largest * _READING_BYTES + (n_opposite if way.is_broadcast else named) * _TABLE_BYTES
        # Its own rows and the next task's, and those that are on their way to other workers.
        task += 3 * named * row * way.by_name
        if solver == "block":
            # It works on a copy of one block of the opposite rows that it needs.
            task += largest * _PREDICTION_BYTES + named * BLOCK_SIZE * dtype.itemsize
        n_summed = int(np.diff(way.layout.bounds)[list(way.summed)].sum())
        part = min(PART_BYTES, n_summed * triangle_size(rank) * dtype.itemsize)
        tasks.append(task + part * (2 + len(ways[1 - side].layout.sources).bit_length()))
    return Projection(int(row * held), workers.threads * max(tasks))


def fits_at_once(ratings: ShardedRatings, rank: int, dtype: np.dtype, solver: str, wanted: int) -> int:
    """How many fits of `ratings` to run side by side: enough to keep every slot busy, if memory allows."""
    workers = capacity()
    one = project(choose_ways(ratings, rank, dtype, workers, solver), rank, dtype, workers, solver)
    each = one.factors + 2 * _SHARD_BYTES * ratings.n_ratings / workers.workers
    room = (workers.unspilled_memory - IDLE_PROCESS_BYTES - one.tasks) // each
    return int(max(1, min(wanted, room, 1 + -(-workers.slots // len(ratings.sides[0].sources)))))


def place_shards(
    ratings: ShardedRatings,
    rank: int,
    dtype: np.dtype,
    solver: str = "exact",
    fits: int = 1,
    broadcast: bool = False,
) -> Exchange:
    """Hand the shards to the workers. Those that do not fit stay recipes, and are read again by each task.

    `fits` is how many such fits share the workers at a time. With `broadcast`, no other way is taken.
    """
    check_worker_versions()
    workers = capacity()
    ways = list(map(Way, ratings.sides)) if broadcast else choose_ways(ratings, rank, dtype, workers, solver)
    one = project(ways, rank, dtype, workers, solver)
    projection = Projection(one.factors * fits, one.tasks)
    require_memory(
        projection.needed,
        workers.usable_memory,
        f"Each worker, holding {gigabytes(projection.factors)} of factors ({ratings.n_users:,} users and "
        f"{ratings.n_items:,} items at rank {rank}) and {gigabytes(projection.tasks)} for its running tasks,",
        "Lower the rank, add workers, give each more memory or fewer threads, or ingest with more shards.",
    )
    spare = workers.workers * (workers.unspilled_memory - projection.needed - projection.factors)
    share = spare / (_SHARD_BYTES * fits * max(1, sum(int(way.loaded_sizes.sum()) for way in ways)))
    sources = [_placed(way, share) for way in ways]
    evaluate(keep=sources, pinned=True)
    # Would the workers spill if they kept the last sweep's factors beside the next one's?
    if is_low_on_memory := one.needed + one.factors > workers.unspilled_memory:
        release_idle_memory()
    routes = [
        Route(shards, needs_no_rows=way.is_all_summed) for shards, way in zip(sources, ways, strict=True)
    ]
    for side, way in enumerate(ways):
        if way.by_name:
            routes[side] = routes[side].by_name(
                ways[1 - side].layout.bounds, row_bytes(rank, dtype), way.summed
            )
    cut = replace(ratings, sides=[way.layout for way in ways])
    return Exchange(cut, routes, rank, dtype, [way.summed for way in ways], is_low_on_memory)


def _placed(way: Way, share: float) -> Blocks[ShardSource]:
    """The resident shards are spread evenly, since each worker has a stretch of them."""
    share = min(max(share, 0.0), 1.0)
    calls = [
        (source, int((k + 1) * share) > int(k * share) and k not in way.summed)
        for k, source in enumerate(way.layout.sources)
    ]
    return Blocks.from_calls(_place, calls)


def _place(source: ShardSource, resident: bool) -> ShardSource:
    return source.load() if resident else source
