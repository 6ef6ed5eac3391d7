"""Where the factors of a fit live, and what each task is sent. Nothing else broadcasts them, or asks where they are.

A shard's task gets the opposite rows along a `Route`, unless the shard is summed. Then those rows stay where they are:
each opposite block adds up its own part of what the task needs, and only the sums move.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from dist_escape.factorization.engine import routes
from dist_escape.factorization.engine.routes import Factors, Opposite, Route, is_large, take_rows
from dist_escape.factorization.engine.sides import FittedSide, HeldSide
from dist_escape.factorization.engine.stored_factors import stored_blocks
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.summary import Summary
from dist_escape.factorization.kernels.sums import triangle_size
from dist_escape.factorization.models.base import RowModel
from dist_escape.ratings.shard import (
    ITEMS,
    USERS,
    Shard,
    ShardSource,
    SummedShard,
    columns_among,
    overlapping,
)
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.affinity import drop_affinity
from dist_escape.runtime.blocks import Blocks, PerTask, call, evaluate
from dist_escape.runtime.scheduler import current_client
from dist_escape.storage.archive import Archive

R = TypeVar("R")
Sides = tuple[Factors, Factors]

PART_BYTES = 32_000_000  # of the sums that one task makes


@dataclass(frozen=True)
class Own:
    """An argument that gives a part of a sum the factors of its own rows."""

    factors: Factors


class Addend:
    """`function(shard, *arguments)` has a row for each row, and adds up over any division of the shard's columns."""

    def __init__(self, function: Callable[..., np.ndarray], *arguments: object) -> None:
        self.function, self.arguments = function, arguments


@dataclass(frozen=True)
class Exchange:
    """The shards of a fit, as the workers hold them, and the ways in which factors reach and leave them."""

    ratings: ShardedRatings
    routes: Sequence[Route]
    rank: int
    dtype: np.dtype
    summed: Sequence[Sequence[int]] = ((), ())  # of each side, the shards that are
    # Keep the users only as the half-step that gives them, so that two copies never exist at once.
    recomputes_users: bool = False

    @property
    def shards(self) -> list[Blocks[ShardSource]]:
        return [route.shards for route in self.routes]

    def broadcasting(self, shards: Sequence[Blocks[Any]] | None = None) -> "Exchange":
        """For work that needs whole shards beside all opposite rows."""
        return replace(self, routes=list(map(Route, shards or self.shards)), summed=((), ()))

    def half_step(
        self, model: RowModel, solve: Callable[..., R], side: int, opposite: Factors, *more: object
    ) -> Blocks[R]:
        """`solve(shard, table, side, *more)`, which must make do with `model.equations`."""
        sent = Opposite(opposite, bool(model.unobserved_weight))
        stand_ins = self._stand_ins(side, Addend(model.equations, sent))
        return self.routes[side].map(solve, sent, side, *more, stand_ins=stand_ins, as_array=True)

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
        summaries = self.totals([users, items], [items, start[ITEMS] if recomputes else users, keep])
        return (half_step(USERS, start[ITEMS], users) if recomputes else users, items), summaries

    def over_shards(
        self, function: Callable[..., R], side: int, *arguments: object, addend: Addend | None = None
    ) -> Blocks[R]:
        """`function(shard, *arguments)`, where `Blocks` are paired with the shards.

        A summed shard comes as a `SummedShard`, with the sums of `addend`, and its tables have no rows.
        """
        return self.routes[side].map(function, *arguments, stand_ins=self._stand_ins(side, addend))

    def over_ratings(self, function: Callable[..., R], *arguments: object) -> list[R]:
        """`function(segment, *arguments)` for segments by user that together hold each rating once."""
        return [
            each
            for shard in self.shards[USERS].map(_over_segments, function, *arguments).compute()
            for each in shard
        ]

    def add_up(self, addend: Addend, side: int, rows: np.ndarray) -> Blocks[np.ndarray]:
        """One block with the sums of some increasing `rows`. Their order is fixed by the opposite shards alone."""
        arguments = [
            self.take(side, each.factors, rows).one() if isinstance(each, Own) else each
            for each in addend.arguments
        ]
        local = [
            PerTask.of(list(map(each.factors.one, range(len(each.factors)))), _table_of)
            if isinstance(each, Opposite)
            else each
            for each in arguments
        ]
        chosen = (
            Blocks.of([rows], "rows").one() if (np.diff(rows) > 1).any() else range(rows[0], rows[-1] + 1)
        )
        return self.shards[1 - side].map(_part, chosen, addend.function, *local).reduce_by_halves(_added)

    def take(self, side: int, factors: Factors, rows: np.ndarray) -> Factors:
        """One block of these rows."""
        return take_rows(
            factors, self.ratings.sides[side].bounds, rows, FactorBlock.zeros(0, self.rank, self.dtype)
        )

    def totals(
        self, sides: Sequence[Blocks[FactorBlock | Summary]], keep: Sequence[Factors]
    ) -> list[Summary]:
        """The summary of each of `sides`. The workers hold `keep` afterwards."""
        # Small blocks are about to reach every worker anyway, and a task for each would cost more.
        parts = sides if self._is_small else [side.map(_summary_of) for side in sides]
        return call(_totals, *(side.whole() for side in parts)).result(keep, pinned=True)

    def distribute(self, side: int, whole: FactorBlock) -> Factors:
        return Blocks.of([whole.between(*span) for span in self.ratings.sides[side].spans], "factors")

    def collect(self, side: int, factors: Factors, sources: object) -> FittedSide:
        """For a finished fit. `sources` lives for as long as a lost worker's factors may be made again from it."""
        layout, client = self.ratings.sides[side], current_client()
        if not client or not is_large(len(layout.ids), self.rank, self.dtype):
            blocks = evaluate([factors], pinned=True)[0]
            return FittedSide.of(layout.ids, layout.bounds, FactorBlock.joined(blocks))
        # Fetching something of each block waits for it, while a snapshot under it still exists.
        evaluate([factors.map(len)], keep=[factors], pinned=True)
        drop_affinity(client)
        return self.view(side, factors, sources)

    def view(self, side: int, factors: Factors, sources: object = None) -> FittedSide:
        """For serving from factors that stay where they are."""
        layout = self.ratings.sides[side]
        return HeldSide(layout.ids, layout.bounds, self.rank, self.dtype, factors, sources)

    def read(self, archive: Archive, name: str, side: int, saved_bounds: Sequence[int]) -> Factors:
        """Saved factors. A cluster's workers read them when they need them."""
        factors = stored_blocks(archive, name, saved_bounds, self.ratings.sides[side].bounds)
        return factors if current_client() else factors.persist()

    @cached_property
    def _is_small(self) -> bool:
        return not any(self.summed) and not any(
            len(side.sources) > routes.MANY_BLOCKS or is_large(len(side.ids), self.rank, self.dtype)
            for side in self.ratings.sides
        )

    def _stand_ins(self, side: int, addend: Addend | None) -> PerTask | None:
        if not (summed := self.summed[side]):
            return None
        layout, spans = self.ratings.sides[side], self.ratings.sides[side].spans
        outlines = Blocks.of(
            (SummedShard.of(spans[k][0], layout.counts[slice(*spans[k])]) for k in summed), "counts"
        )
        rows = np.concatenate([np.arange(*spans[k]) for k in summed])
        calls: list[tuple[object, ...]] = []
        count = min(len(rows), -(-len(rows) * triangle_size(self.rank) * self.dtype.itemsize // PART_BYTES))
        cuts, first = np.arange(count + 1) * len(rows) // count, 0
        totals = [self.add_up(addend, side, each) for each in np.split(rows, cuts[1:-1])] if addend else []
        pieces: dict[int, list[int]] = {k: [] for k in summed}
        for k in summed if addend else ():
            last = first + spans[k][1] - spans[k][0]
            for index in overlapping(cuts, first, last):
                pieces[k].append(len(calls))
                calls.append((totals[index].one(), max(first - cuts[index], 0), last - cuts[index]))
            first = last
        slices, place = (
            Blocks.from_calls(_sliced, calls, beside_inputs=True),
            {k: at for at, k in enumerate(summed)},
        )
        return PerTask.joined(
            PerTask.of([outlines.some([place[k]] if k in place else []) for k in range(len(spans))]),
            PerTask.of([slices.some(pieces.get(k, [])) for k in range(len(spans))]),
            on_arrival=_stand_in,
        )


def _stand_in(inputs: tuple[list[SummedShard], list[np.ndarray]]) -> Shard | None:
    outlines, slices = inputs
    return replace(outlines[0], sums=np.concatenate(slices)) if slices else next(iter(outlines), None)


def _part(
    source: ShardSource, rows: np.ndarray | range, function: Callable[..., np.ndarray], *arguments: object
) -> np.ndarray:
    chosen = np.arange(rows.start, rows.stop) if isinstance(rows, range) else rows
    return function(columns_among(source, chosen).transposed(chosen), *arguments)


def _table_of(block: FactorBlock) -> FactorTable:
    return FactorTable([block])


def _added(parts: list[np.ndarray]) -> np.ndarray:
    return sum(parts[1:], parts[0])


def _sliced(sums: np.ndarray, start: int, stop: int) -> np.ndarray:
    return sums[start:stop].copy()


def _over_segments(source: ShardSource, function: Callable[..., R], *arguments: object) -> list[R]:
    return [function(segment, *arguments) for segment in source.segments()]


def _summary_of(part: Any) -> Summary:
    return part if isinstance(part, Summary) else part.summary


def _totals(*sides: Sequence[FactorBlock | Summary]) -> list[Summary]:
    """Added up in shard order, so that they never depend on the order of tasks."""
    return [sum(others, first) for first, *others in (map(_summary_of, side) for side in sides)]
