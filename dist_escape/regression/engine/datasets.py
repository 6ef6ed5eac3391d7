"""The data as a worker holds it: once, for all columns and folds, with the solvers that it has built on it."""

import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dist_escape.errors import InputError
from dist_escape.regression.data.designs import DenseDesign, Design, GramDesign, SparseDesign, Units
from dist_escape.regression.data.folds import Folds
from dist_escape.regression.data.moments import Moments, total
from dist_escape.regression.engine.gram_cache import Budget
from dist_escape.regression.engine.solutions import Solutions
from dist_escape.regression.engine.solver import Solver, SolverSettings

# Products with a column lose digits in proportion to its mean over its spread.
_FAR_FROM_ZERO = 100.0
_SAMPLED_ROWS = 16
_RESIDUALS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Setup:
    """All that a dataset is told besides its rows."""

    settings: SolverSettings
    folds: Folds
    budget: Budget  # for each solver
    solvers_kept: int


class Dataset(ABC):
    """Dask sees this as a small object, and so spreads the columns over all workers and never spills it."""

    def __init__(self, setup: Setup, n_rows: int, fingerprint: str) -> None:
        self.setup = setup
        self.n_rows = n_rows  # with a positive weight
        self.fingerprint = fingerprint  # empty unless a checkpoint needs it
        self.unsaved: dict[str, Solutions] = {}  # results that the checkpoint has yet to take
        self._solvers: dict[int, Solver] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key not in ("unsaved", "_solvers", "_lock")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, unsaved={}, _solvers={}, _lock=threading.Lock())

    def solver(self, fold: int) -> Solver:
        """For the training rows of `fold`, standardized among themselves."""
        with self._lock:
            solver = self._solvers.pop(fold, None)
            if solver is None:
                if len(self._solvers) >= self.setup.solvers_kept:
                    del self._solvers[next(iter(self._solvers))]
                design = self._design(self.setup.folds.parts(fold)[0])
                if design is None:
                    raise InputError(f"Fold {fold} has no training row with a positive weight. Use others.")
                solver = Solver(design, self.setup.settings, self.setup.budget)
            self._solvers[fold] = solver
            return solver

    def test_errors(self, fold: int, beta: sparse.csr_array) -> tuple[np.ndarray, float]:
        """The weighted sum of squared errors of each row of `beta` on the fold's test rows, and their weight."""
        units = self.solver(fold).units
        used = np.unique(beta.indices)
        coefficients = units.coefficients(beta)[:, used].toarray()
        return self._test_errors(self.setup.folds.parts(fold)[1], units, used, coefficients)

    @abstractmethod
    def _design(self, cells: np.ndarray) -> Design | None: ...

    @abstractmethod
    def _test_errors(
        self, cells: np.ndarray, units: Units, used: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, float]: ...


class MomentData(Dataset):
    """Tall data: the moments of each cell."""

    def __init__(self, cells: list[Moments | None], setup: Setup, n_rows: int, fingerprint: str) -> None:
        super().__init__(setup, n_rows, fingerprint)
        self._cells = cells

    def _total(self, cells: np.ndarray) -> Moments | None:
        return total(self._cells[cell] for cell in np.flatnonzero(cells))

    def _design(self, cells: np.ndarray) -> Design | None:
        moments = self._total(cells)
        return None if moments is None else GramDesign(moments, self.setup.settings.standardization)

    def _test_errors(
        self, cells: np.ndarray, units: Units, used: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, float]:
        moments = self._total(cells)
        if moments is None:
            return np.zeros(len(coefficients)), 0.0
        # A residual is [X, y] times these rows, so its sum of squares is a quadratic form in the moments.
        rows, columns = np.column_stack([-coefficients, np.ones(len(coefficients))]), np.append(used, -1)
        bias = rows @ (moments.mean[columns] - np.append(units.x_mean[used], units.y_mean))
        spread = (rows @ moments.scatter[np.ix_(columns, columns)] * rows).sum(axis=1)
        return spread.clip(0) + moments.weight * bias**2, moments.weight


class MatrixData(Dataset):
    """Wide or sparse data: X itself. A fold is a set of weights, zero on the rows that it leaves out."""

    def __init__(self, X: Any, y: np.ndarray, weights: np.ndarray, setup: Setup, fingerprint: str) -> None:
        super().__init__(setup, int(np.count_nonzero(weights)), fingerprint)
        self._X, self._origin = X, np.zeros(X.shape[1])
        self._y, self._weights = y, weights
        if setup.settings.standardization.fit_intercept:
            self._move_far_columns_to_zero()

    def _move_far_columns_to_zero(self) -> None:
        """Most data needs no move, and then X is not even copied."""
        X, counted = self._X, np.flatnonzero(self._weights)
        sample = X[counted[:: -(-len(counted) // _SAMPLED_ROWS)]]
        if sparse.issparse(X):
            # Only a column without zeros can be far from zero, and moving that fills nothing in.
            full = np.flatnonzero(np.bincount(X.indices, minlength=X.shape[1]) == X.shape[0])
            self._origin[full] = _far_origins(sample[:, full].toarray())
            if self._origin.any():
                self._X = sparse.csr_array((X.data - self._origin[X.indices], X.indices, X.indptr), X.shape)
        else:
            self._origin = _far_origins(sample)
            self._X = X - self._origin if self._origin.any() else X

    def _weights_in(self, cells: np.ndarray) -> np.ndarray:
        return self._weights * cells[self.setup.folds.cells(0, len(self._y))]

    def _design(self, cells: np.ndarray) -> Design | None:
        weights = self._weights_in(cells)
        if not weights.any():
            return None
        kind = SparseDesign if sparse.issparse(self._X) else DenseDesign
        return kind(self._X, self._origin, self._y, weights, self.setup.settings.standardization)

    def _test_errors(
        self, cells: np.ndarray, units: Units, used: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, float]:
        weights, errors = self._weights_in(cells), np.zeros(len(coefficients))
        tested, step = np.flatnonzero(weights), max(1, _RESIDUALS_AT_ONCE // max(coefficients.shape))
        at_the_mean = coefficients @ (units.x_mean[used] - self._origin[used])
        for first in range(0, len(tested), step):
            rows = tested[first : first + step]
            fitted = self._X[np.ix_(rows, used)] @ coefficients.T - at_the_mean
            errors += weights[rows] @ (self._y[rows, None] - units.y_mean - fitted) ** 2
        return errors, float(weights.sum())


def _far_origins(sample: np.ndarray) -> np.ndarray:
    """A typical value of each column that lies far from zero, and 0 for the others."""
    low, high = sample.min(axis=0), sample.max(axis=0)
    return np.where(np.abs(low) > _FAR_FROM_ZERO * (high - low), low, 0.0)
