"""The graph from a table to a dataset: tall data is summed in one pass, and wide data is joined."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import xxhash
from scipy import sparse

from dist_escape.core.progress import progress
from dist_escape.regression.data.batches import RegressionData, RowBatch, RowRules, joined
from dist_escape.regression.data.folds import Folds, Place, places_of
from dist_escape.regression.data.moments import Moments, moments_of, total
from dist_escape.regression.engine.datasets import Dataset, MatrixData, MomentData, RowCounts, Setup
from dist_escape.regression.engine.memory import plan_memory
from dist_escape.regression.engine.newton.in_memory import LikelihoodData
from dist_escape.regression.engine.newton.sharded import ShardedData
from dist_escape.regression.engine.solver import SolverSettings
from dist_escape.runtime.blas import single_threaded_blas
from dist_escape.runtime.blocks import Blocks, call, evaluate
from dist_escape.runtime.workers import check_worker_versions
from dist_escape.storage.arrays import checksum


@dataclass(frozen=True)
class _Reading:
    rules: RowRules
    fingerprinted: bool

    def usable(self, batch: RowBatch, first_row: int) -> tuple[RowBatch, RowCounts]:
        batch, n_skipped = self.rules.usable(batch, first_row)
        digest = _digest(batch, first_row) if self.fingerprinted else 0
        return batch, RowCounts.of(batch.vectors, n_skipped, digest)


@dataclass(frozen=True)
class _RowSums:
    cells: list[Moments | None]
    counts: RowCounts

    def __add__(self, other: "_RowSums") -> "_RowSums":
        return _RowSums(
            list(map(total, zip(self.cells, other.cells, strict=True))), self.counts + other.counts
        )


def load(
    table: RegressionData, settings: SolverSettings, folds: Folds, fingerprinted: bool
) -> Dataset | Blocks[Dataset]:
    """A dataset in this process, or one that is left with a worker, from where it reaches each of the others once."""
    plan = plan_memory(table, folds.n_cells, folds.count + 1)
    check_worker_versions()
    setup = Setup(settings, folds, table.gaps, plan.budget, plan.solvers_kept)
    reading = _Reading(table.rules, fingerprinted)
    if isinstance(table.rows, RowBatch):
        with single_threaded_blas():
            # Tall data is reduced where it is: its moments are far smaller to send.
            if plan.use_gram:
                return _moment_data(_summarize([table.rows], Place(0, folds), reading), setup)
            return _matrix_data(table.rows, reading, setup)
    places = Blocks.of(places_of(folds, table.lengths))
    if plan.use_gram:
        read: Blocks[object] = table.rows.map(_summarize, places, reading)
        sums = read.reduce(_add)
        if settings.loss:
            found: _RowSums = _fetched(sums, read, keep=False)  # type: ignore[assignment]
            return ShardedData(found.cells, setup, found.counts, table.rows, places, table.rules)
        data = sums.map(_moment_data, setup)
    else:
        read = table.rows.map(_batches)
        data = call(_join, read.whole(), reading, setup)
    _fetched(data, read, keep=True)
    return data


def _fetched(result: Blocks[object], read: Blocks[object], keep: bool) -> object:
    with progress("reading blocks", len(read) + 1) as work:
        fetch = [result.map(_mark) if keep else result, read.map(_mark)]
        return evaluate(fetch, [result] if keep else [], work.advance)[0][0]


def _summarize(batches: Iterable[RowBatch], place: Place, reading: _Reading) -> _RowSums:
    sums = _RowSums([None] * place.n_cells, RowCounts(0, 0, 0))
    for first_row, cells, batch in place.located(batches):
        (X, vectors), counts = reading.usable(batch, first_row)
        rows = (np.flatnonzero(cells == cell) for cell in range(place.n_cells))
        with np.errstate(over="ignore", invalid="ignore"):
            sums += _RowSums(
                [moments_of(X, vectors["y"], vectors["sample_weight"], each) for each in rows], counts
            )
    return sums


def _add(parts: list[_RowSums]) -> _RowSums:
    with np.errstate(over="ignore", invalid="ignore"):
        return reduce(operator.add, parts)


def _moment_data(sums: _RowSums, setup: Setup) -> Dataset:
    return MomentData(sums.cells, setup, sums.counts)


def _matrix_data(rows: RowBatch, reading: _Reading, setup: Setup) -> Dataset:
    rows, counts = reading.usable(rows, 0)
    return (LikelihoodData if setup.settings.loss else MatrixData)(rows, setup, counts)


def _batches(batches: Iterable[RowBatch]) -> list[RowBatch]:
    return list(batches)


def _join(blocks: list[list[RowBatch]], reading: _Reading, setup: Setup) -> Dataset:
    return _matrix_data(joined([batch for block in blocks for batch in block]), reading, setup)


def _digest(batch: RowBatch, first_row: int) -> int:
    """From the values as given: sums would round differently on another processor."""
    X, vectors = batch
    if sparse.issparse(X):
        parts = [X.data, X.indices.astype(np.int64), X.indptr.astype(np.int64)]
    else:
        parts = np.array_split(X, 1 + X.size // 2**22)
    parts += [vectors[role] for role in ("y", "sample_weight", "offset", "time", "strata") if role in vectors]
    return xxhash.xxh3_64_intdigest(" ".join(map(checksum, parts)).encode(), seed=first_row)


def _mark(_: object) -> None:
    return None
