"""The graph from a table to a dataset: tall data is summed in one pass, and wide data is joined."""

import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xxhash
from dask.task_spec import Task, TaskRef
from scipy import sparse

from dist_escape.regression.data.checks import (
    require_finite,
    require_some_weight,
    require_usable_rows,
    unmasked,
)
from dist_escape.regression.data.folds import Folds, GivenFolds
from dist_escape.regression.data.moments import Moments, moments_of, total
from dist_escape.regression.engine.datasets import Dataset, MatrixData, MomentData, Setup
from dist_escape.runtime.blocks import Blocks, call
from dist_escape.storage.arrays import checksum


@dataclass(frozen=True)
class Reading:
    """How rows are to be read."""

    names: tuple[str, ...] | None
    use_gram: bool
    fingerprinted: bool


@dataclass(frozen=True)
class _Summary:
    """Of some rows: the moments of each cell, how many rows count, and their share of the fingerprint."""

    cells: list[Moments | None]
    n_rows: int
    digest: int


def dataset_in_memory(X: Any, y: Any, weights: Any, reading: Reading, setup: Setup) -> Dataset:
    """Tall data is reduced where it is: its moments are far smaller to send."""
    if reading.use_gram:
        return _moment_data(_summarize(X, y, weights, (0, setup.folds), reading), setup)
    X, y, weights = _checked(X, y, weights, 0, reading.names)
    require_some_weight(np.count_nonzero(weights))
    digest = _digest(X, y, weights, 0) if reading.fingerprinted else 0
    return MatrixData(X, y, weights, setup, f"{digest:016x}")


def dataset_from_blocks(
    X: Any, y: Any, weights: Any, reading: Reading, setup: Setup
) -> tuple[Blocks[Dataset], Blocks[None]]:
    """The one task that makes the dataset from a Dask array, and a marker for each block that is read."""
    bounds = list(pairwise(np.cumsum((0, *X.chunks[0])).tolist()))
    rows = Blocks.of_collection(X)
    vectors = [_blocks_beside(X, vector, bounds) for vector in (y, weights)]
    if not reading.use_gram:
        joined = call(_join, rows.whole(), *(vector.whole() for vector in vectors), reading, setup)
        return joined, rows.map(_mark)
    places = Blocks.of(_place(setup.folds, start, stop) for start, stop in bounds)
    summaries = rows.map(_summarize, *vectors, places, reading)
    return call(_moment_data, _added_in_pairs(summaries).one(), setup), summaries.map(_mark)


def _blocks_beside(X: Any, vector: Any, bounds: list[tuple[int, int]]) -> Blocks[Any]:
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


def _added_in_pairs(summaries: Blocks[_Summary]) -> Blocks[_Summary]:
    """A fixed tree, so that rounding grows slowly and does not depend on the order of the tasks."""
    graph, keys = dict(summaries.graph), summaries.keys
    while len(keys) > 1:
        name, pairs = f"add-{uuid.uuid4().hex}", [keys[i : i + 2] for i in range(0, len(keys), 2)]
        keys = [(name, i) for i in range(len(pairs))]
        graph.update(
            {key: Task(key, _add, *map(TaskRef, pair)) for key, pair in zip(keys, pairs, strict=True)}
        )
    return Blocks(keys[0][0], 1, graph)


def _summarize(X: Any, y: Any, weights: Any, place: tuple[int, Any], reading: Reading) -> _Summary:
    first_row, folds = place
    X, y, weights = _checked(X, y, weights, first_row, reading.names)
    cells = folds.cells(first_row, first_row + len(y))
    with np.errstate(over="ignore", invalid="ignore"):
        moments = [moments_of(X, y, weights, np.flatnonzero(cells == cell)) for cell in range(folds.n_cells)]
    digest = _digest(X, y, weights, first_row) if reading.fingerprinted else 0
    return _Summary(moments, int(np.count_nonzero(weights)), digest)


def _add(*summaries: _Summary) -> _Summary:
    cells = [total(parts) for parts in zip(*(summary.cells for summary in summaries), strict=True)]
    n_rows = sum(summary.n_rows for summary in summaries)
    return _Summary(cells, n_rows, sum(summary.digest for summary in summaries) % 2**64)


def _moment_data(summary: _Summary, setup: Setup) -> Dataset:
    require_some_weight(summary.n_rows)
    return MomentData(summary.cells, setup, summary.n_rows, f"{summary.digest:016x}")


def _join(blocks: list[Any], ys: list[Any], weights: list[Any], reading: Reading, setup: Setup) -> Dataset:
    if sparse.issparse(blocks[0]):
        X = sparse.csr_array(sparse.vstack(blocks, format="csr", dtype=float))
        X.sum_duplicates()
    else:
        X = np.concatenate([unmasked(block) for block in blocks], dtype=float)
    return dataset_in_memory(X, _joined(ys), None if weights[0] is None else _joined(weights), reading, setup)


def _joined(pieces: Iterable[Any]) -> np.ndarray:
    return np.concatenate([unmasked(piece) for piece in pieces])


def _checked(X: Any, y: Any, weights: Any, first_row: int, names: Any) -> tuple[Any, np.ndarray, np.ndarray]:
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


def _mark(_: Any) -> None:
    return None
