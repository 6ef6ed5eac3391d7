"""Top-n lists: whom they are for, what they may hold, and whether they are made right here or in tasks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dist_escape.factorization.engine.sides import FittedSide
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.kernels.scan import scan
from dist_escape.factorization.kernels.top_n import Lists
from dist_escape.factorization.serving.embedding import Embedding, rows_of
from dist_escape.factorization.serving.histories import Histories
from dist_escape.factorization.serving.id_lists import AskedIds, IdFinder
from dist_escape.factorization.serving.list_tasks import ListTasks, batches_of, in_waves, is_worth_tasks
from dist_escape.factorization.serving.listing import listing
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.shard import Shard
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.workers import check_worker_versions, release_idle_memory

_COLUMNS = "user", "item"
_USERS_A_FETCH = 1000  # whose candidates' vectors come to the driver together


class Audience(NamedTuple):
    """Those who get lists."""

    ids: AskedIds
    vectors: FittedSide | FactorBlock
    rows: Callable[[slice], np.ndarray]  # of a batch among the vectors. A stranger has -1.

    @staticmethod
    def of_known(embedding: Embedding, asked: AskedIds) -> "Audience":
        assert embedding.users is not None and embedding.user_finder is not None
        return Audience(asked, embedding.users, partial(asked.rows_in, embedding.user_finder))

    @staticmethod
    def of_listed(embedding: Embedding, asked: AskedIds, histories: Shard) -> "Audience":
        """`histories` has a row for each of `asked`, with only items that the model knows."""
        if not len(histories.columns):
            return Audience._of_strangers(embedding, asked)
        rows = np.arange(asked.size)
        if asked.size > 1 and not (has_events := histories.counts > 0).all():
            histories, rows = (
                histories.take(rows[has_events]),
                np.where(has_events, has_events.cumsum() - 1, -1),
            )
        return Audience(asked, embedding.vectors_here(histories), rows.__getitem__)

    @staticmethod
    def of_sharded(embedding: Embedding, asked: AskedIds, histories: ShardedRatings | None) -> "Audience":
        if (vectors := embedding.vectors_in_tasks(histories) if histories else None) is None:
            return Audience._of_strangers(embedding, asked)
        return Audience(asked, vectors, partial(asked.rows_in, IdFinder(vectors.ids)))

    @staticmethod
    def _of_strangers(embedding: Embedding, asked: AskedIds) -> "Audience":
        nobody = FactorBlock.zeros(1, embedding.items.rank, embedding.items.dtype)
        return Audience(asked, nobody, np.full(asked.size, -1).__getitem__)

    @property
    def side(self) -> FittedSide:
        """The vectors, as tasks take them."""
        if isinstance(self.vectors, FittedSide):
            return self.vectors
        size = len(self.vectors)
        return FittedSide.of(IdTable(pa.array(np.arange(size))), np.array([0, size]), self.vectors)

    def take(self, rows: np.ndarray) -> FactorBlock:
        vectors = self.vectors
        if isinstance(vectors, FactorBlock):
            return FactorBlock(vectors.padded.take(rows, axis=0), vectors.bias.take(rows), vectors.rank)
        return rows_of(vectors, rows)


class Filters(NamedTuple):
    """What a list may hold."""

    excluded: Histories | None = None
    candidates: Histories | None = None
    allowed: np.ndarray | None = None  # of each item, for all users


def recommendations(
    embedding: Embedding, audience: Audience, n: int, filters: Filters
) -> Iterator[pd.DataFrame]:
    """Frames of user, item, score and rank, in the order of the audience, a batch at a time."""
    items, size = embedding.items, audience.ids.size
    n = min(n, len(items.ids))
    if not is_worth_tasks(size, items):
        yield listing(
            _COLUMNS, audience.ids, 0, items.ids, _here(embedding, audience, slice(0, size), n, filters)
        )
        return
    check_worker_versions()
    if filters.candidates:
        # A product for each candidate is less work than sending them to a task.
        fetches = (slice(k, min(k + _USERS_A_FETCH, size)) for k in range(0, max(size, 1), _USERS_A_FETCH))
        batches = batches_of(size, n) if items.is_at_hand else fetches
        results: Iterator = ((batch, _here(embedding, audience, batch, n, filters)) for batch in batches)
    else:
        results = _in_tasks(embedding, audience, n, filters)
    for batch, lists in results:
        yield listing(_COLUMNS, audience.ids, batch.start, items.ids, lists)


def _in_tasks(
    embedding: Embedding, audience: Audience, n: int, filters: Filters
) -> Iterator[tuple[slice, Lists]]:
    if (users := audience.side).stays_in_parts or embedding.items.stays_in_parts:
        release_idle_memory()
    tasks, excluded = ListTasks(embedding, users, n, filters.allowed), filters.excluded

    def lists_of(batch: slice) -> Blocks[Lists]:
        return tasks.of(audience.rows(batch), excluded.in_a_task(batch) if excluded else None)

    return in_waves("ranking users", audience.ids.size, n, lists_of)


def _here(embedding: Embedding, audience: Audience, batch: slice, n: int, filters: Filters) -> Lists:
    rows = audience.rows(batch)
    excluded = filters.excluded.here(batch) if filters.excluded else None
    candidates = filters.candidates.here(batch) if filters.candidates else None
    if embedding.items.is_at_hand:
        return _scanned(embedding, audience.take(rows), rows, n, excluded, candidates, filters.allowed)
    assert candidates is not None
    # The candidates stand in for all items.
    named = np.unique(candidates.columns[candidates.columns < len(embedding.items.ids)]).astype(np.int64)
    counts, allowed = (
        None if each is None else each[named] for each in (embedding.item_counts, filters.allowed)
    )
    fetched = FittedSide.of(embedding.items.ids, np.array([0, len(named)]), rows_of(embedding.items, named))
    excluded, candidates = (each and _among(each, named) for each in (excluded, candidates))
    part = replace(embedding, items=fetched, item_counts=counts)
    lists = _scanned(part, audience.take(rows), rows, n, excluded, candidates, allowed)
    return Lists(np.append(named, -1)[lists.columns], lists.scores)


def _among(shard: Shard, named: np.ndarray) -> Shard:
    places = np.where(np.isin(shard.columns, named), named.searchsorted(shard.columns), len(named))
    return replace(shard, columns=places.astype(np.uint32))


def _scanned(
    embedding: Embedding,
    users: FactorBlock,
    rows: np.ndarray,
    n: int,
    excluded: Shard | None,
    candidates: Shard | None,
    allowed: np.ndarray | None,
) -> Lists:
    def of_strangers(excluded: Shard | None, candidates: Shard | None) -> Lists:
        table = embedding.scannable_fallback.among(allowed)
        return scan(np.empty((len(strangers), 0)), table, n, excluded, candidates)

    (strangers,) = (rows < 0).nonzero()
    if len(strangers) == len(rows):
        return of_strangers(excluded, candidates)
    columns, scores = scan(users.padded, embedding.scannable_items.among(allowed), n, excluded, candidates)
    scores = scores.astype(np.float64)
    if embedding.encoder.has_biases:
        scores += users.bias[:, None].astype(np.float64) + embedding.encoder.mean
    if len(strangers):
        own = (each and each.take(strangers) for each in (excluded, candidates))
        columns[strangers], scores[strangers] = of_strangers(*own)
    return Lists(columns, scores)
