"""Where the factors live, and what each task is sent. Nothing else broadcasts them, or asks where they are."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import dask.array
import numpy as np
from dask.task_spec import Task, TaskRef

from dist_escape.factorization.engine.stored_factors import read_rows, write_block
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.summary import Summary
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.shard import ITEMS, USERS, ShardSource, spans_of
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.affinity import drop_affinity
from dist_escape.runtime.blocks import Blocks, Broadcast, call, evaluate
from dist_escape.runtime.scheduler import current_client
from dist_escape.storage.archive import Archive, Stage
from dist_escape.storage.arrays import Record

R = TypeVar("R")
Factors = Blocks[FactorBlock]  # of one side, chunked like its shards
Sides = tuple[Factors, Factors]

# A larger side stays on the cluster, so that a small driver can fit and save it.
LARGEST_ON_DRIVER = 200_000_000


def send(factors: Factors, arriving_as: Callable[[list[FactorBlock]], object] = FactorTable) -> Broadcast:
    """An argument that gives a task any row of a side."""
    return Broadcast(factors.whole().node, factors.graph, arriving_as)


@dataclass(frozen=True)
class Exchange:
    """The shards of a fit, as the workers hold them, and the ways in which factors reach and leave them."""

    ratings: ShardedRatings
    shards: Sequence[Blocks[ShardSource]]
    rank: int
    dtype: np.dtype
    # Keep the users only as the half-step that gives them, so that two copies never exist at once.
    recomputes_users: bool = False

    def half_step(self, solve: Callable[..., R], side: int, opposite: Factors, *more: object) -> Blocks[R]:
        return self.shards[side].map_blocks(_OnShard(solve), send(opposite), side, *more)

    def sweep(
        self,
        half_step: Callable[[int, Factors, Factors], Factors],
        start: Sides,
        keep: Factors,
        is_exact: bool,
    ) -> tuple[Sides, list[Summary]]:
        """Solve the users against the items of `start`, then the items, in one round trip.

        `half_step(side, opposite, own)` makes no use of `own` if it `is_exact`.
        """
        users = half_step(USERS, start[ITEMS], start[USERS])
        items = half_step(ITEMS, users, start[ITEMS])
        recomputes = self.recomputes_users and is_exact
        summaries = self.totals(
            [users, items], [items, start[ITEMS] if recomputes else users, keep], pinned=True
        )
        return (half_step(USERS, start[ITEMS], users) if recomputes else users, items), summaries

    def over_shards(self, function: Callable[..., R], side: int, *arguments: object) -> Blocks[R]:
        """`function(shard, *arguments)`, where `Blocks` are paired with the shards."""
        return self.shards[side].map(_OnShard(function), *arguments)

    def totals(
        self, sides: Sequence[Blocks[FactorBlock | Summary]], keep: Sequence[Factors], pinned: bool = False
    ) -> list[Summary]:
        """The summary of each of `sides`. The workers hold `keep` afterwards."""
        return call(_totals, *(side.whole() for side in sides)).result(keep, pinned)

    def distribute(self, side: int, whole: FactorBlock) -> Factors:
        return Blocks.of([whole.between(*span) for span in self.ratings.sides[side].spans], "factors")

    def collect(self, side: int, factors: Factors, sources: object) -> "FittedSide":
        """For a finished fit. `sources` lives for as long as a lost worker's factors may be made again from it."""
        layout, client = self.ratings.sides[side], current_client()
        if not client or len(layout.ids) * max(self.rank, 1) * self.dtype.itemsize <= LARGEST_ON_DRIVER:
            return FittedSide.of(layout.ids, layout.bounds, FactorBlock.joined(factors.compute()))
        # Fetching something of each block waits for it, while a snapshot under it still exists.
        evaluate([factors.map(len)], keep=[factors])
        drop_affinity(client)
        return self.view(side, factors, sources)

    def view(self, side: int, factors: Factors, sources: object = None) -> "FittedSide":
        """For serving from factors that stay where they are."""
        layout = self.ratings.sides[side]
        return _ClusterSide(layout.ids, layout.bounds, self.rank, self.dtype, factors, sources)

    def read(self, archive: Archive, name: str, side: int, saved_bounds: Sequence[int]) -> Factors:
        """Saved factors. A cluster's workers read them when they need them."""
        part, spans = archive.only(f"{name}."), self.ratings.sides[side].spans
        factors = Blocks.from_calls(read_rows, [(part, name, saved_bounds, *span) for span in spans])
        return factors if current_client() else factors.persist()


@dataclass(frozen=True, eq=False)
class FittedSide(ABC):
    """The users or the items of a finished fit."""

    ids: IdTable
    bounds: np.ndarray
    rank: int
    dtype: np.dtype

    @staticmethod
    def of(ids: IdTable, bounds: np.ndarray, whole: FactorBlock) -> "FittedSide":
        return _DriverSide(ids, bounds, whole.rank, whole.dtype, whole)

    @property
    def is_at_hand(self) -> bool:
        """Whether rows can be had without a task."""
        return isinstance(self, _DriverSide)

    @abstractmethod
    def gathered(self) -> FactorBlock: ...

    @abstractmethod
    def rows_for_task(self, rows: np.ndarray) -> Blocks[FactorBlock]:
        """One block of these rows, with zeros for -1."""

    @abstractmethod
    def table(self, rows: np.ndarray) -> tuple[FactorTable, np.ndarray]:
        """A table on the driver that has these rows, and their places in it. A row of -1 stays so."""

    @abstractmethod
    def array(self, field: str) -> np.ndarray | dask.array.Array:
        """The "factors" or the "bias"."""

    def blocks(self, bounds: np.ndarray | None = None) -> Factors:
        """For use in a graph, cut at `bounds` if the cuts matter."""
        whole = self.gathered()
        return Blocks.of(whole.between(*span) for span in spans_of(self.bounds if bounds is None else bounds))

    def write(self, stage: Stage, name: str) -> dict[str, Record]:
        whole, spans = self.gathered(), enumerate(spans_of(self.bounds))
        return dict(write_block(whole.between(*span), index, stage, name) for index, span in spans)

    def __reduce__(self) -> tuple[Any, ...]:
        return FittedSide.of, (self.ids, self.bounds, self.gathered())


@dataclass(frozen=True, eq=False)
class _DriverSide(FittedSide):
    block: FactorBlock

    @cached_property
    def _table(self) -> FactorTable:
        return FactorTable([self.block])

    def gathered(self) -> FactorBlock:
        return self.block

    def rows_for_task(self, rows: np.ndarray) -> Blocks[FactorBlock]:
        return Blocks.of([self._table.take(rows)])

    def table(self, rows: np.ndarray) -> tuple[FactorTable, np.ndarray]:
        return self._table, rows

    def array(self, field: str) -> np.ndarray:
        return getattr(self.block, field)


@dataclass(frozen=True, eq=False)
class _ClusterSide(FittedSide):
    held: Factors
    sources: object

    def gathered(self) -> FactorBlock:
        return FactorBlock.joined(self.held.compute())

    def rows_for_task(self, rows: np.ndarray) -> Blocks[FactorBlock]:
        return call(FactorTable.take, send(self.held), rows)

    def table(self, rows: np.ndarray) -> tuple[FactorTable, np.ndarray]:
        distinct, places = np.unique(rows, return_inverse=True)
        return FactorTable([self.rows_for_task(distinct).result()]), np.where(rows < 0, -1, places)

    def array(self, field: str) -> dask.array.Array:
        name, columns = f"{field}-{self.held.name}", ((self.rank,),) if field == "factors" else ()
        graph, chunks = dict(self.held.graph), (tuple(np.diff(self.bounds).tolist()), *columns)
        for index, source in enumerate(self.held.keys):
            key = (name, index, *(0 for _ in columns))
            graph[key] = Task(key, getattr, TaskRef(source), field)
        return dask.array.Array(graph, name, chunks, dtype=self.dtype)

    def blocks(self, bounds: np.ndarray | None = None) -> Factors:
        return self.held if bounds is None or np.array_equal(bounds, self.bounds) else super().blocks(bounds)

    def write(self, stage: Stage, name: str) -> dict[str, Record]:
        return write_on_workers(stage, {name: self.held})


def write_on_workers(stage: Stage, named: Mapping[str, Factors]) -> dict[str, Record]:
    calls = [(each.one(k), k, stage, name) for name, each in named.items() for k in range(len(each))]
    return dict(Blocks.from_calls(write_block, calls).compute())


@dataclass(frozen=True)
class _OnShard(Generic[R]):
    function: Callable[..., R]

    @property
    def __name__(self) -> str:
        """What Dask's dashboard shows."""
        return self.function.__name__

    def __call__(self, source: ShardSource, *arguments: object) -> R:
        return self.function(source.load(), *arguments)


def _totals(*sides: Sequence[Any]) -> list[Summary]:
    """Added up in shard order, so that they never depend on the order of tasks."""
    summaries = [[part if isinstance(part, Summary) else part.summary for part in side] for side in sides]
    return [sum(others, first) for first, *others in summaries]
