"""The data as a worker holds it: once, for all columns and folds, with the solvers that it has built on it."""

import operator
import threading
from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass, replace
from itertools import compress
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import sparse

from dist_escape.errors import InputError
from dist_escape.regression.data.batches import RowBatch
from dist_escape.regression.data.checks import require_some_weight
from dist_escape.regression.data.designs import DenseDesign, Design, GramDesign, SparseDesign
from dist_escape.regression.data.folds import ALL_ROWS, Folds
from dist_escape.regression.data.gaps import Gaps
from dist_escape.regression.data.moments import Moments, total
from dist_escape.regression.engine.gram_cache import Budget
from dist_escape.regression.engine.least_squares import LeastSquaresSolver
from dist_escape.regression.engine.solutions import Solutions
from dist_escape.regression.engine.solver import Solver, SolverSettings
from dist_escape.regression.losses.base import Vectors

# Products with a column lose digits in proportion to its mean over its spread.
_FAR_FROM_ZERO = 100.0
_SAMPLED_ROWS = 16
_RESIDUALS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Setup:
    """All that a dataset is told besides its rows."""

    settings: SolverSettings
    folds: Folds
    gaps: Gaps
    budget: Budget  # for each solver
    solvers_kept: int


@dataclass(frozen=True)
class RowCounts:
    """Of some rows."""

    used: int  # with a positive weight
    skipped: int
    digest: int  # their share of the fingerprint; 0 unless a checkpoint needs it
    weight: float = 0.0
    outcome: float = 0.0  # the weighted sum
    n_split_weights: int = 0  # that are no whole numbers
    n_split_outcomes: int = 0

    @staticmethod
    def of(vectors: Vectors, skipped: int, digest: int) -> "RowCounts":
        y, weights = vectors["y"], vectors["sample_weight"]
        split = (int(np.count_nonzero(values != np.rint(values))) for values in (weights, y))
        with np.errstate(over="ignore", invalid="ignore"):
            sums = float(weights.sum()), float(weights @ y)
        return RowCounts(int(np.count_nonzero(weights)), skipped, digest, *sums, *split)

    def __add__(self, other: "RowCounts") -> "RowCounts":
        total = RowCounts(*map(operator.add, astuple(self), astuple(other)))
        return replace(total, digest=total.digest % 2**64)

    @property
    def observations(self) -> float:
        """For a likelihood. Weights count trials if they are whole, or if the outcomes are shares or rates of them."""
        are_trials = not self.n_split_weights or self.n_split_outcomes
        return max(self.weight, self.used) if are_trials else self.used


class Dataset(ABC):
    """Dask sees this as a small object, and so spreads the columns over all workers and never spills it.

    A set of rows is a mask over the cells of the folds.
    """

    def __init__(self, setup: Setup, counts: RowCounts) -> None:
        require_some_weight(counts.used)
        self.setup, self.counts = setup, counts
        self.unsaved: dict[str, Solutions] = {}  # results that the checkpoint has yet to take
        self._solvers: dict[int, Solver] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key not in ("unsaved", "_solvers", "_lock")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, unsaved={}, _solvers={}, _lock=threading.Lock())

    def solver(self, fold: int, ridge: float = 0.0) -> Solver:
        """For the training rows of `fold`, imputed and standardized among themselves."""
        with self._lock:
            solver = self._solvers.pop(fold, None)
            if solver is None:
                if len(self._solvers) >= self.setup.solvers_kept:
                    del self._solvers[next(iter(self._solvers))]
                train = self.setup.folds.parts(fold)[0]
                if not self.weight(train):
                    raise InputError(f"Fold {fold} has no training row with a positive weight. Use others.")
                solver = self._solver(fold, train)
            self._solvers[fold] = solver
            return solver.with_ridge(ridge)

    def held_out(self, fold: int, fits: Solutions, by_ranking: bool) -> np.ndarray:
        """The mean deviance of each fit on the fold's test rows, or else its concordance. NaN if it has none."""
        (train, test), units = self.setup.folds.parts(fold), self.solver(fold).units
        if not self.weight(test):
            return np.full(len(fits), np.nan)
        used = np.unique(fits.beta.indices)
        models = Models(
            used,
            units.coefficients(fits.beta)[:, used].toarray(),
            units.y_mean + fits.points["intercept"],
            units.x_mean[used],
        )
        return self._held_out(train, test, models, by_ranking)

    @abstractmethod
    def weight(self, cells: np.ndarray) -> float: ...

    @abstractmethod
    def means(self) -> np.ndarray:
        """Of the known cells of each variable."""

    def _solver(self, fold: int, cells: np.ndarray) -> Solver:
        return LeastSquaresSolver(self._design(cells), self.setup.settings, self.setup.budget)

    @abstractmethod
    def _design(self, cells: np.ndarray) -> Design: ...

    @abstractmethod
    def _held_out(
        self, train: np.ndarray, test: np.ndarray, models: "Models", by_ranking: bool
    ) -> np.ndarray: ...


class Models(NamedTuple):
    """Linear predictors: intercepts + (X[:, used] - centres) @ coefficients.T."""

    used: np.ndarray
    coefficients: np.ndarray
    intercepts: np.ndarray
    centres: np.ndarray


class MomentData(Dataset):
    """Tall data: the moments of each cell."""

    def __init__(self, cells: list[Moments | None], setup: Setup, counts: RowCounts) -> None:
        super().__init__(setup, counts)
        self._cells = cells

    def weight(self, cells: np.ndarray) -> float:
        return sum(each.weight for each in compress(self._cells, cells) if each)

    def means(self) -> np.ndarray:
        everything = self.setup.folds.parts(ALL_ROWS)[0]
        return self._filled(everything, everything).mean[:-1]

    def _total(self, cells: np.ndarray) -> Moments:
        return cast(Moments, total(compress(self._cells, cells)))

    def _filled(self, cells: np.ndarray, train: np.ndarray) -> Moments:
        gaps, moments = self.setup.gaps, self._total(cells)
        return gaps.filled_moments(moments, gaps.shifts(self._total(train))) if gaps else moments

    def _design(self, cells: np.ndarray) -> Design:
        return GramDesign(self._filled(cells, cells), self.setup.settings.standardization)

    def _held_out(self, train: np.ndarray, test: np.ndarray, models: Models, by_ranking: bool) -> np.ndarray:
        moments, (used, coefficients, intercepts, centres) = self._filled(test, train), models
        # A residual is [X, y] times these rows, so its sum of squares is a quadratic form in the moments.
        rows, columns = np.column_stack([-coefficients, np.ones(len(coefficients))]), np.append(used, -1)
        bias = (moments.mean[-1] - intercepts) - coefficients @ (moments.mean[used] - centres)
        spread = (rows @ moments.scatter[np.ix_(columns, columns)] * rows).sum(axis=1)
        return spread.clip(0) / moments.weight + bias**2


class MatrixData(Dataset):
    """Wide or sparse data: X itself. A fold is a set of weights, zero on the rows that it leaves out."""

    def __init__(self, rows: RowBatch, setup: Setup, counts: RowCounts) -> None:
        super().__init__(setup, counts)
        self._X, self._vectors = rows
        self._origin = np.zeros(rows.X.shape[1] - len(setup.gaps.columns))
        if setup.settings.standardization.fit_intercept:
            self._move_far_columns_to_zero()

    def weight(self, cells: np.ndarray) -> float:
        return float(self._weights_in(cells).sum())

    def means(self) -> np.ndarray:
        weights = self._vectors["sample_weight"]
        return self._origin + weights @ self.setup.gaps.filled(self._X, weights) / weights.sum()

    def _move_far_columns_to_zero(self) -> None:
        """Most data needs no move, and then X is not even copied."""
        X, counted, d = self._X, np.flatnonzero(self._vectors["sample_weight"]), len(self._origin)
        sample = X[counted[:: -(-len(counted) // _SAMPLED_ROWS)]]
        if sparse.issparse(X):
            # Only a column without zeros can be far from zero, and moving that fills nothing in.
            full = np.flatnonzero(np.bincount(X.indices, minlength=d) == X.shape[0])
            self._origin[full] = _far_origins(sample[:, full].toarray())
            if self._origin.any():
                self._X = sparse.csr_array((X.data - self._origin[X.indices], X.indices, X.indptr), X.shape)
        else:
            self._origin = _far_origins(sample[:, :d])
            self._X = X - np.pad(self._origin, (0, X.shape[1] - d)) if self._origin.any() else X

    def _weights_in(self, cells: np.ndarray) -> np.ndarray:
        return self._vectors["sample_weight"] * cells[self.setup.folds.cells(0, self._X.shape[0])]

    def _filled(self, train: np.ndarray) -> Any:
        return self.setup.gaps.filled(self._X, self._weights_in(train))

    def _design(self, cells: np.ndarray) -> Design:
        kind, how = (
            SparseDesign if sparse.issparse(self._X) else DenseDesign,
            self.setup.settings.standardization,
        )
        return kind(self._filled(cells), self._origin, self._vectors["y"], self._weights_in(cells), how)

    def _held_out(self, train: np.ndarray, test: np.ndarray, models: Models, by_ranking: bool) -> np.ndarray:
        X, weights, errors = self._filled(train), self._weights_in(test), np.zeros(len(models.intercepts))
        tested, step = np.flatnonzero(weights), max(1, _RESIDUALS_AT_ONCE // max(models.coefficients.shape))
        at_the_mean = models.coefficients @ (models.centres - self._origin[models.used])
        for first in range(0, len(tested), step):
            rows = tested[first : first + step]
            fitted = X[np.ix_(rows, models.used)] @ models.coefficients.T - at_the_mean
            errors += weights[rows] @ (self._vectors["y"][rows, None] - models.intercepts - fitted) ** 2
        return errors / weights.sum()


def _far_origins(sample: np.ndarray) -> np.ndarray:
    """A typical value of each column that lies far from zero, and 0 for the others."""
    low, high = sample.min(axis=0), sample.max(axis=0)
    return np.where(np.abs(low) > _FAR_FROM_ZERO * (high - low), low, 0.0)
