"""The graph from a table to a dataset: tall data is summed in one pass, and wide data is joined."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xxhash
from dask.array import Array
from scipy import sparse

from dist_escape.core.progress import progress
from dist_escape.regression.data.checks import (
    Matrix,
    require_finite,
    require_some_weight,
    require_usable_rows,
    unmasked,
)
from dist_escape.regression.data.designs import Units
from dist_escape.regression.data.folds import ALL_ROWS, Folds, GivenFolds
from dist_escape.regression.data.inputs import RegressionData
from dist_escape.regression.data.moments import Moments, moments_of, total
from dist_escape.regression.engine.datasets import Dataset, MatrixData, MomentData, Setup
from dist_escape.regression.engine.memory import plan_memory
from dist_escape.regression.engine.solver import SolverSettings
from dist_escape.runtime.blas import single_threaded_blas
from dist_escape.runtime.blocks import Blocks, call, evaluate
from dist_escape.runtime.workers import check_worker_versions
from dist_escape.storage.arrays import checksum


@dataclass(frozen=True)
class _Reading:
    """How rows are to be read."""

    names: tuple[str, ...] | None
    use_gram: bool
    fingerprinted: bool


@dataclass(frozen=True)
class _RowSums:
    """Of some rows: the moments of each cell, how many rows count, and their share of the fingerprint."""

    cells: list[Moments | None]
    n_rows: int
    digest: int


@dataclass(frozen=True)
class Facts:
    """What the driver needs to know of the data."""

    units: Units
    lambda_max: float
    n_rows: int
    fingerprint: str


def load(
    table: RegressionData, settings: SolverSettings, folds: Folds, fingerprinted: bool
) -> tuple[Blocks[Dataset], Facts]:
    """Leave the dataset with a worker, from where it reaches each of the others once."""
    plan = plan_memory(table, folds.n_cells, folds.count + 1)
    check_worker_versions()
    setup = Setup(settings, folds, plan.budget, plan.solvers_kept)
    reading = _Reading(table.names, plan.use_gram, fingerprinted)
    if not table.is_lazy:
        dataset = _in_memory(table.X, table.y, table.weights, reading, setup)
        # The solver built here serves the threads too, and a cluster gets the dataset without it.
        with single_threaded_blas():
            return Blocks.of([dataset], "mcp_data"), _describe(dataset)
    bounds = list(pairwise(np.cumsum((0, *table.X.chunks[0])).tolist()))
    read = Blocks.of_collection(table.X)
    vectors = [_blocks_beside(table.X, vector, bounds) for vector in (table.y, table.weights)]
    if reading.use_gram:
        read = read.map(_summarize, *vectors, Blocks.of(_place(folds, *span) for span in bounds), reading)
        data = read.reduce(_add).map(_moment_data, setup)
    else:
        data = call(_join, read.whole(), *(vector.whole() for vector in vectors), reading, setup)
    with progress("reading blocks", len(read) + 1) as work:
        return data, evaluate([data.map(_describe), read.map(_mark)], [data], work.advance)[0][0]


def _describe(dataset: Dataset) -> Facts:
    solver = dataset.solver(ALL_ROWS)
    return Facts(solver.units, solver.lambda_max, dataset.n_rows, dataset.fingerprint)


def _in_memory(
    X: Matrix, y: np.ndarray, weights: np.ndarray | None, reading: _Reading, setup: Setup
) -> Dataset:
    """Tall data is reduced where it is: its moments are far smaller to send."""
    if reading.use_gram:
        return _moment_data(_summarize(X, y, weights, (0, setup.folds), reading), setup)
    X, y, weights = _checked(X, y, weights, 0, reading.names)
    require_some_weight(np.count_nonzero(weights))
    digest = _digest(X, y, weights, 0) if reading.fingerprinted else 0
    return MatrixData(X, y, weights, setup, f"{digest:016x}")


def _blocks_beside(X: Array, vector: Array | np.ndarray | None, bounds: list[tuple[int, int]]) -> Blocks[Any]:
    if vector is None or isinstance(vector, np.ndarray):
        return Blocks.of(None if vector is None else vector[start:stop] for start, stop in bounds)
    return Blocks.of_collection(vector.rechunk(X.chunks[:1]))


def _place(folds: Folds, start: int, stop: int) -> tuple[int, Any]:
    """A block's first row, and what it needs to know of the folds."""
    return start, _Cells(folds.cells(start, stop), folds.n_cells) if isinstance(folds, GivenFolds) else folds


@dataclass(frozen=True)
class _Cells:
    """One block's slice of given folds, so that not every task carries them all."""

    values: np.ndarray
    n_cells: int

    def cells(self, start: int, stop: int) -> np.ndarray:
        return self.values


def _summarize(
    X: Matrix, y: np.ndarray, weights: np.ndarray | None, place: tuple[int, Any], reading: _Reading
) -> _RowSums:
    first_row, folds = place
    X, y, weights = _checked(X, y, weights, first_row, reading.names)
    cells = folds.cells(first_row, first_row + len(y))
    with np.errstate(over="ignore", invalid="ignore"):
        moments = [moments_of(X, y, weights, np.flatnonzero(cells == cell)) for cell in range(folds.n_cells)]
    digest = _digest(X, y, weights, first_row) if reading.fingerprinted else 0
    return _RowSums(moments, int(np.count_nonzero(weights)), digest)


def _add(summaries: list[_RowSums]) -> _RowSums:
    cells = [total(parts) for parts in zip(*(summary.cells for summary in summaries), strict=True)]
    n_rows = sum(summary.n_rows for summary in summaries)
    return _RowSums(cells, n_rows, sum(summary.digest for summary in summaries) % 2**64)


def _moment_data(summary: _RowSums, setup: Setup) -> Dataset:
    require_some_weight(summary.n_rows)
    return MomentData(summary.cells, setup, summary.n_rows, f"{summary.digest:016x}")


def _join(blocks: list[Any], ys: list[Any], weights: list[Any], reading: _Reading, setup: Setup) -> Dataset:
    if sparse.issparse(blocks[0]):
        X = sparse.csr_array(sparse.vstack(blocks, format="csr", dtype=float))
        X.sum_duplicates()
    else:
        X = np.concatenate([unmasked(block) for block in blocks], dtype=float)
    return _in_memory(X, _joined(ys), None if weights[0] is None else _joined(weights), reading, setup)


def _joined(pieces: Iterable[Any]) -> np.ndarray:
    return np.concatenate([unmasked(piece) for piece in pieces])


def _checked(
    X: Matrix, y: np.ndarray, weights: np.ndarray | None, first_row: int, names: Sequence[str] | None
) -> tuple[Any, np.ndarray, np.ndarray]:
    X, y = unmasked(X), np.asarray(unmasked(y), float)
    weights = np.ones(len(y)) if weights is None else np.asarray(unmasked(weights), float)
    require_finite(X, names, first_row)
    require_usable_rows(y, weights, first_row)
    return X, y, weights


def _digest(X: Any, y: np.ndarray, weights: np.ndarray, first_row: int) -> int:
    """From the values as given: sums would round differently on another processor."""
    if sparse.issparse(X):
        parts = [X.data, X.indices.astype(np.int64), X.indptr.astype(np.int64)]
    else:
        parts = np.array_split(X, 1 + X.size // 2**22)
    return xxhash.xxh3_64_intdigest(" ".join(map(checksum, [*parts, y, weights])).encode(), seed=first_row)


def _mark(_: object) -> None:
    return None
