"""What given users have rated, in a model's numbering of the items."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from dist_escape.factorization.serving.id_lists import IdFinder
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.shard import USERS, Shard, ShardSource, concatenate
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.blocks import Blocks, call

# A server asks for one user after another, and would otherwise read a whole shard of its store for each.
_SHARDS_KEPT = 4


def no_history(n_users: int) -> Shard:
    return Shard(0, np.zeros(n_users + 1, np.int64), np.empty(0, np.uint32), np.empty(0, np.float32))


def listed_shard(items: IdFinder, lists: Sequence[list[Any]]) -> Shard:
    """A row for each list of item ids."""
    rows = items.rows(lists[0] if len(lists) == 1 else [each for own in lists for each in own])
    indptr = np.array([0, *itertools.accumulate(map(len, lists))])
    return Shard(0, indptr, rows.astype(np.uint32), np.zeros(len(rows), np.float32))


class Histories(Protocol):
    """A shard with a row for each user of a batch. An item that the model lacks has a number that no item has."""

    def here(self, batch: slice) -> Shard: ...

    def in_a_task(self, batch: slice) -> Blocks[Shard]: ...


class ListedHistories(NamedTuple):
    """Those that came with the request."""

    shard: Shard

    def here(self, batch: slice) -> Shard:
        is_all = batch.stop - batch.start == self.shard.n_rows
        return self.shard if is_all else self.shard.take(np.arange(batch.start, batch.stop))

    def in_a_task(self, batch: slice) -> Blocks[Shard]:
        return Blocks.of([self.here(batch)])


class JoinedHistories(NamedTuple):
    """Each user's items in either of two."""

    first: Histories
    second: Histories

    def here(self, batch: slice) -> Shard:
        return _side_by_side(self.first.here(batch), self.second.here(batch))

    def in_a_task(self, batch: slice) -> Blocks[Shard]:
        return self.first.in_a_task(batch).map(_side_by_side, self.second.in_a_task(batch))


def _side_by_side(first: Shard, second: Shard) -> Shard:
    places = first.indptr[1:].repeat(second.counts)
    columns = np.insert(first.columns, places, second.columns)
    return Shard(0, first.indptr + second.indptr, columns, np.ones(len(columns), np.float32))


class ShardedHistories:
    """Those of some `users` in ingested ratings. `columns` has the number to give each of the ratings' items."""

    def __init__(self, ratings: ShardedRatings, users: IdTable, columns: np.ndarray) -> None:
        self._ratings, self._side, self._users, self._columns = ratings, ratings.sides[USERS], users, columns
        # Text is found by hashing what is asked for, which takes a pass over the table each time.
        self._all_rows = self._side.ids.find(users.values) if self._side.ids.is_text else None

    def here(self, batch: slice) -> Shard:
        rows = self._rows(batch)
        return _histories([_loaded(self._ratings, k) for k in self._shards_of(rows)], rows, self._columns)

    def in_a_task(self, batch: slice) -> Blocks[Shard]:
        (shards, columns), rows = self._on_workers, self._rows(batch)
        return call(_histories, shards.some(self._shards_of(rows)), rows.astype(np.int32), columns.one())

    @functools.cached_property
    def _on_workers(self) -> tuple[Blocks[ShardSource], Blocks[np.ndarray]]:
        return self._side.blocks().persist(), Blocks.of([self._columns]).persist()

    def _rows(self, batch: slice) -> np.ndarray:
        return self._side.ids.rows_of(self._users, batch) if self._all_rows is None else self._all_rows[batch]

    def _shards_of(self, rows: np.ndarray) -> list[int]:
        return sorted(set((self._side.bounds.searchsorted(rows[rows >= 0], "right") - 1).tolist()))


def _loaded(ratings: ShardedRatings, index: int) -> Shard:
    side, kept = ratings.sides[USERS], ratings.recent_shards
    source = side.sources[index]
    if isinstance(source, Shard):
        return source
    # Safe among threads, which at worst read a shard twice.
    kept[index] = shard = kept.pop(index, None) or source.load()
    for oldest in list(kept)[:-_SHARDS_KEPT]:
        kept.pop(oldest, None)
    return shard


def _histories(sources: Sequence[ShardSource], rows: np.ndarray, columns: np.ndarray) -> Shard:
    """`rows` is -1 for a user without ratings. An item that the model lacks gets the largest number there is."""
    parts, places, taken = [], np.full(len(rows), -1), 0
    for shard in (source.load() for source in sources):
        own = np.flatnonzero((rows >= shard.first_row) & (rows < shard.first_row + shard.n_rows))
        parts.append(shard.take(rows[own] - shard.first_row))
        places[own], taken = taken + np.arange(len(own)), taken + len(own)
    if len(parts) == 1 and taken == len(rows):
        found = parts[0]
    else:
        found = concatenate(0, [*parts, no_history(1)]).take(np.where(places < 0, taken, places))
    return replace(found, columns=columns[found.columns].astype(np.uint32))
