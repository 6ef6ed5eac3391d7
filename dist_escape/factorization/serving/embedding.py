"""All that serving asks of a model: the vectors of its items and known users, and the vector of a history.

A score is mean + the user's bias + the item's bias + the product of their vectors.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from dist_escape.factorization.engine.routes import Opposite
from dist_escape.factorization.engine.sides import FittedSide, HeldSide
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable, gram_of
from dist_escape.factorization.kernels.scan import Scannable
from dist_escape.factorization.serving.id_lists import IdFinder
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.layout import Side
from dist_escape.ratings.shard import ITEMS, USERS, Shard, ShardSource
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.ratings.subsets import AmongRows, RowSet
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.workers import check_worker_versions


class Encoder(ABC):
    """A model's way from histories to vectors. It travels with tasks, so it holds nothing that has a row an item.

    In `histories`, a row is a user, and has at least one event. A column is a row of each of the `tables`.
    """

    mean = 0.0
    has_biases = False
    bare_value = 1.0  # of an event that comes without a strength or a rating
    # If so, each row is oldest first and may repeat an item. Otherwise an item's events have been merged.
    is_ordered = False
    needs_gram = False  # it asks a table for `gram()`

    @abstractmethod
    def vectors(self, histories: Shard, *tables: FactorTable) -> FactorBlock:
        """A row for each user."""

    @abstractmethod
    def shares(self, history: Shard, item: FactorBlock, *tables: FactorTable) -> tuple[np.ndarray, float]:
        """What each event of one user adds to the score of one item, and the part that is due to none of them."""

    def fallback_scores(self, items: FactorBlock, popularity: np.ndarray | None) -> np.ndarray:
        """Each item's score for a user of whom nothing is known."""
        assert popularity is not None
        return popularity


@dataclass(frozen=True, eq=False)
class Embedding:
    """A fitted model, as serving sees it. What a request needs of a whole side is worked out once, and kept here."""

    items: FittedSide
    users: FittedSide | None  # None: a user's vector always comes from a history
    encoder: Encoder
    tables: Sequence[FittedSide]  # those that the encoder reads, each with a row for each item
    item_counts: np.ndarray | None  # of the training users who have each item
    n_users: int

    def __reduce__(self) -> tuple[object, ...]:
        return Embedding, tuple(getattr(self, each.name) for each in fields(self))

    @cached_property
    def popularity(self) -> np.ndarray | None:
        """Each item's count, as a share of the users."""
        return None if self.item_counts is None else self.item_counts / self.n_users

    @cached_property
    def item_finder(self) -> IdFinder:
        return IdFinder(self.items.ids)

    @cached_property
    def user_finder(self) -> IdFinder | None:
        return None if self.users is None else IdFinder(self.users.ids)

    @cached_property
    def scannable_items(self) -> Scannable:
        return Scannable.of(self.items.gathered())

    @cached_property
    def scannable_users(self) -> Scannable:
        assert self.users is not None
        return Scannable.of(self.users.gathered())

    @cached_property
    def scannable_fallback(self) -> Scannable:
        return Scannable.of_scores(self.encoder.fallback_scores(self.items.gathered(), self.popularity))

    def with_tables(self, histories: Shard) -> tuple[Shard, Sequence[FactorTable]]:
        """The encoder's arguments, in this process. Of a table that is elsewhere, only the named rows are fetched."""
        if self._whole_tables:
            return histories, self._whole_tables
        named, places = np.unique(histories.columns, return_inverse=True)
        tables = [
            FactorTable([rows_of(side, named.astype(np.int64))], gram)
            for side, gram in zip(self.tables, self._grams, strict=True)
        ]
        return replace(histories, columns=places.astype(np.uint32)), tables

    def vectors_here(self, histories: Shard) -> FactorBlock:
        histories, tables = self.with_tables(histories)
        return self.encoder.vectors(histories, *tables)

    def vectors_in_tasks(self, ratings: ShardedRatings) -> FittedSide | None:
        """Those of the users who have an item that the model knows, if any has. They stay with the workers."""
        check_worker_versions()
        if (known := among_known(ratings, ITEMS, self.items.ids)) is None:
            return None
        layout = known.sides[USERS]
        if self.encoder.is_ordered:
            layout = replace(layout, sources=list(map(OldestFirst, layout.sources)))
        layout, route = self.items.route_to(layout, numbering(self.items.ids, known.sides[ITEMS]))
        tables = (Opposite(side.blocks(), self.encoder.needs_gram) for side in self.tables)
        vectors = route.map(self.encoder.vectors, *tables).persist()
        return HeldSide(layout.ids, layout.bounds, self.items.rank, self.items.dtype, vectors, None)

    @cached_property
    def _grams(self) -> list[np.ndarray | None]:
        return [_gram(side) if self.encoder.needs_gram else None for side in self.tables]

    @cached_property
    def _whole_tables(self) -> list[FactorTable]:
        if not all(side.is_at_hand for side in self.tables):
            return []
        pairs = zip(self.tables, self._grams, strict=True)
        return [FactorTable([side.gathered()], gram) for side, gram in pairs]


def rows_of(side: FittedSide, rows: np.ndarray) -> FactorBlock:
    """These rows, in this process. That of -1 means nothing."""
    if not side.is_at_hand:
        return side.rows_for_task(rows).result()
    whole = side.gathered()
    return FactorBlock(whole.padded.take(rows, axis=0), whole.bias.take(rows), whole.rank)


def among_known(ratings: ShardedRatings, side: int, known: IdTable) -> ShardedRatings | None:
    """The ratings whose id on this `side` is `known`, if there are any."""
    is_known = known.locate(ratings.ids[side]) >= 0
    if is_known.all() or not is_known.any():
        return ratings if is_known.all() else None
    members = [is_known if k == side else np.ones(len(ids), bool) for k, ids in enumerate(ratings.ids)]
    return ratings.subset(AmongRows(list(map(RowSet, members))), "")


def numbering(known: IdTable, side: Side) -> Blocks[np.ndarray]:
    return Blocks.of([known.locate(side.ids).astype(np.uint32)])


def _gram(side: FittedSide) -> np.ndarray:
    return (
        gram_of(side.gathered()) if side.is_at_hand else np.add.reduce(side.blocks().map(gram_of).compute())
    )


@dataclass(frozen=True)
class OldestFirst(ShardSource):
    """Another source with each row in the order of its times, where it has any."""

    parent: ShardSource

    def segments(self, with_times: bool = False) -> Iterator[Shard]:
        shard = self.parent.load(with_times=True)
        if shard.times is not None:
            order = np.lexsort((shard.times, shard.rows()))
            times = shard.times[order] if with_times else None
            shard = Shard(shard.first_row, shard.indptr, shard.columns[order], shard.values[order], times)
        yield shard
