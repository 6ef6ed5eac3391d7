"""The factors of a finished fit, with their ids: on the driver, or on the workers when they are large."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
from dask.task_spec import Task, TaskRef

from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.products import predict_pairs
from dist_escape.factorization.models.explicit import Objective
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.layout import spans_of
from dist_escape.runtime.blocks import Blocks, call, evaluate
from dist_escape.runtime.scheduler import current_client

# A larger side stays on the cluster, so that a small driver can fit and save it.
LARGEST_ON_DRIVER = 200_000_000


@dataclass(frozen=True, eq=False)
class FittedSide:
    ids: IdTable
    bounds: np.ndarray
    held: FactorBlock | Blocks[FactorBlock]
    rank: int
    dtype: np.dtype

    @staticmethod
    def local(ids: IdTable, bounds: Any, whole: FactorBlock) -> "FittedSide":
        return FittedSide(ids, np.asarray(bounds), whole, whole.rank, whole.dtype)

    def whole(self) -> FactorBlock:
        return self.held if isinstance(self.held, FactorBlock) else FactorBlock.joined(self.held.compute())

    def blocks(self, bounds: np.ndarray | None = None) -> Blocks[FactorBlock]:
        """For use in a graph, cut at `bounds` if the cuts matter."""
        if isinstance(self.held, Blocks) and (bounds is None or np.array_equal(bounds, self.bounds)):
            return self.held
        whole = self.whole()
        return Blocks.of(
            [whole.between(*span) for span in spans_of(self.bounds if bounds is None else bounds)]
        )

    def take(self, rows: np.ndarray) -> FactorBlock:
        """These rows on the driver, with zeros for -1."""
        if isinstance(self.held, FactorBlock):
            return take_rows([self.held], rows)
        return call(take_rows, self.held.whole(), rows).compute()[0]

    def array(self, field: str) -> Any:
        """The "factors" or the "bias": a NumPy array, or a Dask array if they are on the cluster."""
        if isinstance(self.held, FactorBlock):
            return getattr(self.held, field)
        name, columns = f"{field}-{self.held.name}", ((self.rank,),) if field == "factors" else ()
        graph = dict(self.held.graph)
        for index, source in enumerate(self.held.keys):
            key = (name, index, *(0 for _ in columns))
            graph[key] = Task(key, getattr, TaskRef(source), field)
        return dask.array.Array(
            graph, name, (tuple(np.diff(self.bounds).tolist()), *columns), dtype=self.dtype
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return FittedSide.local, (self.ids, self.bounds, self.whole())


@dataclass(frozen=True)
class Output:
    """How factors become a predicted rating."""

    offset: float  # the objective's mean
    rating_mean: float
    rating_range: tuple[float, float]

    @staticmethod
    def of(problem: Factorization) -> "Output":
        values = problem.ratings._statistics
        return Output(problem.terms.mean, values.mean, (values.lowest, values.highest))

    def predict(self, pairs: Sequence[np.ndarray], tables: Sequence[FactorTable]) -> np.ndarray:
        predictions = predict_pairs(pairs[0], pairs[1], tables[0], tables[1], self.offset)
        # A model without biases has no offset, and would otherwise predict 0 for a stranger.
        predictions[(pairs[0] < 0) | (pairs[1] < 0)] += self.rating_mean - self.offset
        return np.clip(predictions, *self.rating_range, out=predictions)


@dataclass(frozen=True, eq=False)
class Fitted:
    """All that is needed to predict."""

    sides: Sequence[FittedSide]
    terms: Objective
    output: Output

    @staticmethod
    def of(problem: Factorization, state: State) -> "Fitted":
        """Collect the factors of `state`."""
        row_bytes = problem.rank * problem.dtype.itemsize
        sides = []
        for layout, blocks in zip(problem.ratings._sides, state.sides, strict=True):
            held: FactorBlock | Blocks[FactorBlock]
            if current_client() and len(layout.ids) * row_bytes > LARGEST_ON_DRIVER:
                # Fetching something of each block waits for it, while a snapshot under it still exists.
                (held,), _ = evaluate([blocks], [blocks.map(len)])
            else:
                held = FactorBlock.joined(blocks.compute())
            sides.append(FittedSide(layout.ids, layout.bounds, held, problem.rank, problem.dtype))
        return Fitted(sides, problem.terms, Output.of(problem))

    def predict_ids(self, users: Any, items: Any) -> np.ndarray:
        tables, indices = [], []
        for side, ids in zip(self.sides, (users, items), strict=True):
            rows = side.ids.find(ids)
            if isinstance(side.held, FactorBlock):
                tables.append(FactorTable([side.held]))
                indices.append(rows)
            else:
                distinct, positions = np.unique(rows, return_inverse=True)
                tables.append(FactorTable([side.take(distinct)]))
                indices.append(np.where(rows < 0, -1, positions))
        return self.output.predict(indices, tables)


def take_rows(blocks: Sequence[FactorBlock], rows: np.ndarray) -> FactorBlock:
    return FactorTable(blocks).take(rows)
