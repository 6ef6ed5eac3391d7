"""What a model of events keeps of its training pairs, so that `score` can leave them out of its lists."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dist_escape.ratings.shard import Shard, ShardSource
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.workers import local_memory

# A search splits a frame in this process's memory, whose pairs are small beside the frame itself.
_MOST_OF_MEMORY = 0.02


@dataclass(frozen=True, eq=False)
class _BarePairs(ShardSource):
    """A shard without its strengths and times."""

    first_row: int
    indptr: np.ndarray
    columns: np.ndarray

    def segments(self, with_times: bool = False) -> Iterator[Shard]:
        ones = np.ones(len(self.columns), np.float32)
        yield Shard(self.first_row, self.indptr, self.columns.astype(np.uint32), ones)


def kept_pairs(ratings: ShardedRatings) -> ShardedRatings | None:
    """By user alone. A store is only referred to. Others are copied narrowly, or None if even that is large."""
    (users, items), narrow = ratings.sides, np.min_scalar_type(ratings.n_items)
    if ratings.archive is None:
        if ratings.n_ratings * narrow.itemsize > _MOST_OF_MEMORY * local_memory():
            return None
        shards = (source.load() for source in users.sources)
        bare = [
            _BarePairs(each.first_row, each.indptr.copy(), each.columns.astype(narrow)) for each in shards
        ]
        users = replace(users, sources=bare)
    return replace(ratings, sides=[users, replace(items, sources=[])], has_times=False)
