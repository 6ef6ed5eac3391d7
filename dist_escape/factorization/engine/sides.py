"""The users or the items of a fitted model: in this process, or in blocks that stay on the workers or in a store."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array
import numpy as np
from dask.task_spec import Task, TaskRef

from dist_escape.factorization.engine.routes import Factors, Route, is_large, most_named, row_bytes, take_rows
from dist_escape.factorization.engine.stored_factors import write_block, write_on_workers
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.layout import Side
from dist_escape.ratings.shard import spans_of
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.workers import capacity
from dist_escape.storage.archive import Stage
from dist_escape.storage.arrays import Record


@dataclass(frozen=True, eq=False)
class FittedSide(ABC):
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

    @property
    def stays_in_parts(self) -> bool:
        """Whether no process should hold all of it."""
        return not self.is_at_hand and is_large(len(self.ids), self.rank, self.dtype)

    @abstractmethod
    def gathered(self) -> FactorBlock: ...

    @abstractmethod
    def rows_for_task(self, rows: np.ndarray) -> Factors:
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

    def route_to(self, layout: Side, numbering: Blocks[np.ndarray]) -> tuple[Side, Route]:
        """For other ratings, whose columns are the rows `numbering` of this side. Their shards may be cut anew."""
        if self.stays_in_parts:
            layout = layout.cut(most_named(self.rank, self.dtype, capacity()))
        route = Route(layout.blocks().persist(), numbering)
        if self.stays_in_parts:
            route = route.by_name(self.bounds, row_bytes(self.rank, self.dtype))
        return layout, route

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

    def rows_for_task(self, rows: np.ndarray) -> Factors:
        return Blocks.of([self._table.take(rows)])

    def table(self, rows: np.ndarray) -> tuple[FactorTable, np.ndarray]:
        return self._table, rows

    def array(self, field: str) -> np.ndarray:
        return getattr(self.block, field)


@dataclass(frozen=True, eq=False)
class HeldSide(FittedSide):
    held: Factors
    sources: object  # what lost blocks are made again from

    def gathered(self) -> FactorBlock:
        return FactorBlock.joined(self.held.compute())

    def rows_for_task(self, rows: np.ndarray) -> Factors:
        return take_rows(self.held, self.bounds, rows, FactorBlock.zeros(0, self.rank, self.dtype))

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
        if bounds is None or np.array_equal(bounds, self.bounds):
            return self.held
        return Blocks.joined([self.rows_for_task(np.arange(*span)) for span in spans_of(bounds)])

    def write(self, stage: Stage, name: str) -> dict[str, Record]:
        return write_on_workers(stage, {name: self.held})
