"""How the rows of one side reach the tasks that need them: all to every worker, or to each task those that it names."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from dist_escape.factorization.kernels.factors import (
    FactorBlock,
    FactorTable,
    gram_of,
    padded_width,
    sorted_rows,
)
from dist_escape.factorization.kernels.summary import Summary
from dist_escape.ratings.kernels import rank_among_distinct
from dist_escape.ratings.shard import Shard, ShardSource
from dist_escape.runtime.affinity import stretch_of
from dist_escape.runtime.blocks import Blocks, Broadcast, PerTask, call, evaluate, paced, stretches
from dist_escape.runtime.workers import Capacity, capacity

R = TypeVar("R")
Factors = Blocks[FactorBlock]  # of one side, chunked like its shards

# Bytes. A larger side stays on the cluster, and is sent whole only where that is the cheapest way.
LARGE_SIDE = 200_000_000
# With more blocks than this, a task depends on one bundle of them for each worker, and not on each.
MANY_BLOCKS = 32
_NAMED_SHARE = 0.04  # of a slot's memory, for the rows that one task names
_BUNDLED_SHARE = 0.1  # of a worker's memory, at most


def is_large(n_rows: int, rank: int, dtype: np.dtype) -> bool:
    return n_rows * max(rank, 1) * dtype.itemsize > LARGE_SIDE


def row_bytes(rank: int, dtype: np.dtype) -> int:
    return (padded_width(rank, dtype) + 1) * dtype.itemsize


def most_named(rank: int, dtype: np.dtype, workers: Capacity) -> float:
    """How many ratings a shard may have if its rows are sent by name."""
    return _NAMED_SHARE * workers.memory / workers.threads / row_bytes(rank, dtype)


@dataclass(frozen=True)
class Opposite:
    """An argument that gives a task a `FactorTable` in which its shard's columns find their rows."""

    factors: Factors
    with_gram: bool = False  # the task asks the table for that of the whole side


@dataclass(frozen=True)
class _Requests:
    groups: Sequence[Sequence[int]]  # of the opposite blocks, one for each worker
    rows: Blocks[np.ndarray]  # what each shard names of the first group, then of the second, and so on
    n_rows: int  # of the opposite side
    slots: int
    may_bundle: bool


@dataclass(frozen=True)
class Route:
    """Tasks over some shards, and the opposite rows on their way to them. Either way gives the same bits."""

    shards: Blocks[ShardSource]
    numbering: Blocks[np.ndarray] | None = None  # the opposite row of each column or -1, where they differ
    requests: _Requests | None = None  # None: a broadcast
    needs_no_rows: bool = False  # all shards are summed

    def by_name(self, bounds: np.ndarray, row_size: int, skipped: Sequence[int] = ()) -> "Route":
        """Send each shard only the rows that it names. The opposite blocks are cut at `bounds`, and a row has
        `row_size` bytes.
        """
        workers, size = capacity(), len(self.shards)
        groups, n_rows = stretches(len(bounds) - 1, workers.workers), int(bounds[-1])
        calls = [(None if k in skipped else self.shards.one(k), self._numbering, n_rows) for k in range(size)]
        named = Blocks.from_calls(_named_rows, calls)
        spans = [(int(bounds[group[0]]), int(bounds[group[-1] + 1])) for group in groups]
        rows = Blocks.from_calls(_within, [(named.one(k), *span) for span in spans for k in range(size)])
        evaluate(keep=[rows], pinned=True)
        # Dask counts a bundle beside its blocks, and would spill and read back both if memory were short.
        may_bundle = n_rows * row_size / len(groups) < _BUNDLED_SHARE * workers.memory
        return replace(self, requests=_Requests(groups, rows, n_rows, workers.slots, may_bundle))

    def map(
        self,
        function: Callable[..., R],
        *arguments: object,
        stand_ins: PerTask | None = None,
        as_array: bool = False,
    ) -> Blocks[R]:
        """`function(shard, *arguments)`, where `Blocks` are paired with the shards. See `Blocks.map_blocks`."""
        requests = self.requests if any(isinstance(each, Opposite) for each in arguments) else None
        on_shard, mapper = (
            _OnShard(function, requests.n_rows if requests else None),
            Blocks.map_blocks if as_array else Blocks.map,
        )

        def tasks(gates: Blocks[None] | None) -> Blocks[R]:
            sent = (self._sent(each, gates) if isinstance(each, Opposite) else each for each in arguments)
            return mapper(self.shards, on_shard, stand_ins, self._numbering, *sent)

        return paced(tasks, len(self.shards), requests.slots) if requests else tasks(None)

    @property
    def _numbering(self) -> Broadcast | None:
        return None if self.numbering is None else self.numbering.one()

    def _sent(self, opposite: Opposite, gates: Blocks[None] | None) -> Broadcast | PerTask:
        factors, size = opposite.factors, len(self.shards)
        if self.needs_no_rows:
            return replace(_outline(opposite).one(), on_arrival=partial(_table, parcels=[]))
        if self.requests is None or gates is None:
            if len(factors) <= MANY_BLOCKS or size <= (count := capacity().workers):
                return replace(factors.whole(), on_arrival=FactorTable)
            tables = Blocks.from_calls(FactorTable, [(factors.whole(),)] * count)
            return PerTask.of([tables.one(stretch_of(k, size, count)) for k in range(size)])
        groups = list(map(factors.some, self.requests.groups))
        if len(factors) > MANY_BLOCKS and self.requests.may_bundle:
            bundles: Blocks[list[FactorBlock]] = Blocks.from_calls(list, [(group,) for group in groups])
            groups = list(map(bundles.one, range(len(groups))))
        rows = self.requests.rows
        calls = [
            (group, rows.one(g * size + k), gates.one(k))
            for g, group in enumerate(groups)
            for k in range(size)
        ]
        parcels = Blocks.from_calls(_parcel, calls)
        own = PerTask.of([parcels.some(range(k, len(parcels), size)) for k in range(size)])
        return PerTask.joined(PerTask.of([_outline(opposite).one()] * size), own, on_arrival=_table_of_pair)


def take_rows(factors: Factors, bounds: np.ndarray, rows: np.ndarray, like: FactorBlock) -> Factors:
    """One block of these rows, with zeros for -1. Only they are moved. `like` is any block of that rank and type."""
    is_run = len(rows) and rows[0] >= 0 and bool((np.diff(rows) == 1).all())
    order = None if is_run else np.argsort(rows, kind="stable").astype(np.int32)
    in_order = rows if order is None else rows[order]
    cuts, calls = in_order.searchsorted(bounds), []
    for index in np.flatnonzero(np.diff(cuts)).tolist():
        own = in_order[cuts[index] : cuts[index + 1]] - bounds[index]
        calls.append((factors.one(index), slice(own[0], own[-1] + 1) if is_run else own.astype(np.int32)))
    parts = Blocks.from_calls(FactorBlock.take, calls, beside_inputs=True)
    return call(_assembled, parts.whole(), order, like)


def _assembled(parts: list[FactorBlock], order: np.ndarray | None, like: FactorBlock) -> FactorBlock:
    joined = FactorBlock.joined(parts or [like.between(0, 0)])
    if order is None:
        return joined
    block, places = FactorBlock.zeros(len(order), like.rank, like.dtype), order[len(order) - len(joined) :]
    block.padded[places], block.bias[places] = joined.padded, joined.bias
    return block


@dataclass(frozen=True)
class _OnShard(Generic[R]):
    function: Callable[..., R]
    n_opposite: int | None  # if the rows come by name

    @property
    def __name__(self) -> str:
        """What Dask's dashboard shows."""
        return self.function.__name__

    def __call__(
        self, source: ShardSource, stand_in: Shard | None, numbering: np.ndarray | None, *arguments: object
    ) -> R:
        if stand_in is not None:
            return self.function(stand_in, *arguments)
        shard = _numbered(source, numbering)
        if self.n_opposite:
            rank_among_distinct(shard.columns, self.n_opposite, ranks := np.empty_like(shard.columns))
            shard = replace(shard, columns=ranks)
        return self.function(shard, *arguments)


def _numbered(source: ShardSource, numbering: np.ndarray | None) -> Shard:
    shard = source.load()
    return shard if numbering is None else replace(shard, columns=numbering[shard.columns])


def _named_rows(source: ShardSource | None, numbering: np.ndarray | None, n_rows: int) -> np.ndarray:
    columns = np.empty(0, np.uint32) if source is None else _numbered(source, numbering).columns
    return rank_among_distinct(columns, n_rows, np.empty_like(columns))


def _within(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    return rows[rows.searchsorted(start) : rows.searchsorted(stop)] - np.uint32(start)


def _parcel(blocks: Sequence[FactorBlock], rows: np.ndarray, _gate: None) -> FactorBlock:
    return sorted_rows(blocks, rows)


def _outline(opposite: Opposite) -> Factors:
    """A block without rows, which has the rank, the type and perhaps the gram of the side."""
    return call(_joined_outline, opposite.factors.map(_outline_of, opposite.with_gram).whole())


def _outline_of(block: FactorBlock, with_gram: bool) -> FactorBlock:
    return replace(
        block.take(slice(0)), summary=Summary(0.0, 0.0, 0.0, None, gram_of(block) if with_gram else None)
    )


def _joined_outline(outlines: list[FactorBlock]) -> FactorBlock:
    first, *others = (each.summary for each in outlines if each.summary)
    return replace(outlines[0], summary=sum(others, first))


def _table(outline: FactorBlock, parcels: list[FactorBlock]) -> FactorTable:
    return FactorTable([outline, *parcels], outline.summary.gram if outline.summary else None)


def _table_of_pair(pair: tuple[FactorBlock, list[FactorBlock]]) -> FactorTable:
    return _table(*pair)
