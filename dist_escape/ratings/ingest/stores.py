"""Ratings that are ingested already, as a source for another ingest."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from dist_escape.ratings.ingest.batches import Batch, NotRated
from dist_escape.ratings.ingest.frames import BATCH_ROWS
from dist_escape.ratings.shard import Shard, ShardSource
from dist_escape.ratings.sharded import ShardedRatings


def stored_pieces(
    ratings: ShardedRatings, not_rated: NotRated, with_times: bool, count_once: bool
) -> list[Callable[[], Iterator[Batch]]]:
    """With `count_once`, each pair has the value 1."""
    users, items = ratings.sides
    return [
        # `take` copies: a slice would travel with the ids of all the shards.
        partial(
            _batches,
            source,
            users.ids.values.take(np.arange(*span)),
            items.ids.values,
            not_rated,
            with_times,
            count_once,
        )
        for source, span in zip(users.sources, users.spans, strict=True)
    ]


def _batches(
    source: ShardSource,
    users: pa.Array,
    items: pa.Array,
    not_rated: NotRated,
    with_times: bool,
    count_once: bool,
) -> Iterator[Batch]:
    first_row = None
    for shard in source.segments(with_times):
        first_row = shard.first_row if first_row is None else first_row
        if count_once:
            shard = replace(shard, values=np.ones(len(shard.values), np.float32))
        yield from _batches_of(shard, shard.rows() - first_row, users, items, not_rated)


def _batches_of(
    shard: Shard, rows: np.ndarray, users: pa.Array, items: pa.Array, not_rated: NotRated
) -> Iterator[Batch]:
    for start in range(0, len(rows), BATCH_ROWS):
        values = not_rated.ratings(pa.array(shard.values[start : start + BATCH_ROWS]), None, str)
        kept, skipped = not_rated.usable(values, [])
        pairs = users.take(rows[start + kept]), items.take(shard.columns[start + kept])
        times = None if shard.times is None else shard.times[start + kept]
        times = None if times is None else times.astype(np.promote_types(times.dtype, np.int64))
        yield Batch(*pairs, values[kept], times, skipped=skipped)
