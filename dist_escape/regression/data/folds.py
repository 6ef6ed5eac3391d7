"""Which rows train and test each fold.

Rows that play the same part in every fold form a cell. Tall data is summed once per cell, and each
fold adds up its cells. In k-fold cross-validation the cells are the k test sets.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dist_escape.errors import InputError
from dist_escape.numerics.hashing import GOLDEN_GAMMA, splitmix64
from dist_escape.regression.data.batches import RowBatch

# The fold of the fit to all rows.
ALL_ROWS = -1
MOST_FOLDS = 1000


@dataclass(frozen=True)
class RandomFolds:
    """Deals each run of `count` rows to the folds, from a random first one. Sizes differ by at most 1."""

    count: int
    seed: int = 0

    @property
    def n_cells(self) -> int:
        return max(self.count, 1)

    def cells(self, start: int, stop: int) -> np.ndarray:
        """The cell of each of these rows. It follows from the seed and the row, however rows are chunked."""
        if not self.count:
            return np.zeros(stop - start, np.intp)
        runs, places = np.divmod(np.arange(start, stop, dtype=np.uint64), np.uint64(self.count))
        key = np.random.SeedSequence(self.seed).generate_state(1, np.uint64)
        first = splitmix64.py_func((runs + key - np.uint64(1)) * GOLDEN_GAMMA) % np.uint64(self.count)
        return ((places + first) % np.uint64(self.count)).astype(np.intp)

    def parts(self, fold: int) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the cells that train and that test `fold`."""
        test = np.arange(self.n_cells) == fold
        return ~test, test


@dataclass(frozen=True)
class GivenFolds:
    """The splits of a scikit-learn splitter, or a list of (train, test) rows."""

    cell_of_row: np.ndarray
    train: np.ndarray  # folds x cells
    test: np.ndarray

    @staticmethod
    def of(splits: Iterable[Any], n_rows: int) -> "GivenFolds":
        marks = [_marks(rows, n_rows) for train, test in splits for rows in (train, test)]
        if len(marks) < 2:
            raise InputError("cv gives no splits. Give a number of folds, a splitter or (train, test) pairs.")
        patterns, cell_of_row = np.unique(np.packbits(marks, axis=0), axis=1, return_inverse=True)
        members = np.unpackbits(patterns, axis=0, count=len(marks)).astype(bool)
        return GivenFolds(cell_of_row.ravel(), members[::2], members[1::2])

    @staticmethod
    def of_labels(labels: ArrayLike, n_rows: int) -> "GivenFolds":
        """From the fold of each row, as in glmnet's `foldid`. As in `PredefinedSplit`, -1 is never tested."""
        cells, names = pd.factorize(np.asarray(labels), sort=True)
        if len(cells) != n_rows or (cells < 0).any() or len(names) < 2:
            raise InputError(
                f"As a list of labels, cv must put each of the {n_rows:,} rows in one of 2 or more folds."
            )
        if len(names) > MOST_FOLDS:
            raise InputError(f"cv names {len(names):,} folds. Use at most {MOST_FOLDS:,}.")
        test = np.eye(len(names), dtype=bool)[[name != -1 for name in names.tolist()]]
        return GivenFolds(cells, ~test, test)

    @staticmethod
    def stratified(classes: np.ndarray, count: int, seed: int) -> "GivenFolds":
        """Each class is dealt evenly to the folds."""
        order = np.lexsort((np.random.default_rng(seed).random(len(classes)), classes))
        return GivenFolds.of_labels(np.argsort(order) % count, len(classes))

    @property
    def count(self) -> int:
        return len(self.train)

    @property
    def n_cells(self) -> int:
        return self.train.shape[1]

    def cells(self, start: int, stop: int) -> np.ndarray:
        return self.cell_of_row[start:stop]

    def parts(self, fold: int) -> tuple[np.ndarray, np.ndarray]:
        if fold == ALL_ROWS:
            return np.ones(self.n_cells, bool), np.zeros(self.n_cells, bool)
        return self.train[fold], self.test[fold]


Folds = RandomFolds | GivenFolds
NO_FOLDS = RandomFolds(0)


@dataclass(frozen=True)
class Place:
    """Where a block of rows begins, and what it needs to know of the folds."""

    first_row: int
    folds: Folds
    first_known: int = 0  # the row that `folds` calls 0

    @property
    def n_cells(self) -> int:
        return self.folds.n_cells

    def located(self, batches: Iterable[RowBatch]) -> Iterator[tuple[int, np.ndarray, RowBatch]]:
        """Each batch, after its first row and the cells of its rows."""
        first = self.first_row
        for batch in batches:
            start, size = first - self.first_known, batch.X.shape[0]
            yield first, self.folds.cells(start, start + size), batch
            first += size


def places_of(folds: Folds, lengths: Sequence[int]) -> Iterator[Place]:
    for start, stop in pairwise([0, *accumulate(lengths)]):
        if isinstance(folds, GivenFolds):
            # Only its own slice, so that not every task carries them all.
            yield Place(start, replace(folds, cell_of_row=folds.cells(start, stop)), start)
        else:
            yield Place(start, folds)


def _marks(rows: ArrayLike, n_rows: int) -> np.ndarray:
    marks, rows = np.zeros(n_rows, bool), np.asarray(rows)
    try:
        marks[rows if rows.size else []] = True
    except IndexError as error:
        raise InputError(f"A split of cv does not fit the {n_rows:,} rows: {error}.") from None
    if rows.dtype != bool and marks.sum() != rows.size:
        raise InputError("A split of cv lists a row twice. Use sample_weight to count a row more than once.")
    return marks
