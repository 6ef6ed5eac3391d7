"""X and y in the paper's units, without a standardized copy: X'y, and rows of G = X'X on demand."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from dist_escape.errors import InputError
from dist_escape.regression.data.moments import Moments
from dist_escape.regression.kernels.vectors import LANES

_PANEL_NUMBERS = 2**17  # of X at a time, to stay in the processor's cache
_PRODUCT_COLUMNS = 1024
_SHORT, _VERY_WIDE = 256, 3000
_FLOAT64_RESOLUTION = 1e-15


def resolution_of(epsilons: np.ndarray) -> np.ndarray:
    """For columns that came in floats of these precisions."""
    return np.maximum(2.0 * epsilons, _FLOAT64_RESOLUTION)


@dataclass(frozen=True)
class Standardization:
    fit_intercept: bool
    # A column that varies by less than this share of its mean varies only by rounding. Infinity leaves it out.
    resolution: np.ndarray


@dataclass(frozen=True)
class Units:
    """What was subtracted from the columns and from y, and their norms afterwards (0 if nothing varies)."""

    x_mean: np.ndarray
    x_norm: np.ndarray
    y_mean: float
    y_norm: float
    weight: float  # of all rows

    @staticmethod
    def of(mean: np.ndarray, squares: np.ndarray, weight: float, resolution: np.ndarray) -> "Units":
        """From the means and sums of squares of the columns of [X, y]."""
        if not np.isfinite(squares).all():
            at = int(np.flatnonzero(~np.isfinite(squares))[0])
            column = "y" if at == len(squares) - 1 else f"Column {at} of X"
            raise InputError(f"{column} has values too large to square. Rescale it.")
        norm = np.sqrt(squares)
        norm[norm / np.append(resolution, _FLOAT64_RESOLUTION) <= np.abs(mean) * np.sqrt(weight)] = 0.0
        return Units(mean[:-1], norm[:-1], float(mean[-1]), float(norm[-1]), float(weight))

    @property
    def x_inverse(self) -> np.ndarray:
        return np.divide(1.0, self.x_norm, out=np.zeros(len(self.x_norm)), where=self.x_norm > 0)

    @property
    def y_inverse(self) -> float:
        return 1.0 / self.y_norm if self.y_norm else 0.0

    def coefficients(self, beta: sparse.csr_array) -> sparse.csr_array:
        """Rows of coefficients, from the paper's units to those of the data."""
        values = beta.data * self.y_norm * self.x_inverse[beta.indices]
        return sparse.csr_array((values, beta.indices, beta.indptr), shape=beta.shape)

    def intercepts(self, coefficients: sparse.csr_array) -> np.ndarray:
        return self.y_mean - coefficients @ self.x_mean

    def for_likelihood(self) -> "Units":
        """Where columns have the variance 1, and y stays as it is."""
        return replace(self, y_mean=0.0, y_norm=self.weight**0.5)


class GramDesign:
    """Tall data, of which only the moments are left."""

    def __init__(self, moments: Moments, how: Standardization) -> None:
        mean, products = moments.mean, moments.scatter
        if not how.fit_intercept:
            mean, products = np.zeros(len(mean)), products + moments.weight * np.outer(mean, mean)
        self.units = Units.of(mean, products.diagonal(), moments.weight, how.resolution)
        self.xy = products[-1, :-1] * self.units.x_inverse * self.units.y_inverse
        self._products = products

    def row_jobs(self, variables: np.ndarray, out: np.ndarray) -> list[Callable[[], object]]:
        """Independent calls that together write G[variables] to `out`."""
        return [partial(self._write_rows, variables, out)]

    def _write_rows(self, variables: np.ndarray, out: np.ndarray) -> None:
        inverse = self.units.x_inverse
        np.multiply(self._products[variables, :-1], inverse[variables, None], out=out)
        out *= inverse


class DenseDesign:
    """A dense X, from whose columns `origin` has already been subtracted."""

    def __init__(
        self, X: np.ndarray, origin: np.ndarray, y: np.ndarray, weights: np.ndarray, how: Standardization
    ) -> None:
        self._X, self._weights, fit_intercept = X, weights, how.fit_intercept
        y_mean, y_centred = _centred(y, weights, fit_intercept)
        self._centre, squares, xy = np.empty((3, X.shape[1]))
        width = max(8, _PANEL_NUMBERS // len(X))
        for first in range(0, X.shape[1], width):
            panel = slice(first, first + width)
            self._centre[panel], centred = _centred(X[:, panel], weights, fit_intercept)
            xy[panel] = (weights * y_centred) @ centred
            with np.errstate(over="ignore"):
                squares[panel] = weights @ np.square(centred, out=centred)
        means, total = np.append(origin + self._centre, y_mean), weights.sum()
        self.units = Units.of(means, np.append(squares, weights @ y_centred**2), total, how.resolution)
        self._inverse = self.units.x_inverse
        self.xy = xy * self._inverse * self.units.y_inverse

    def short_columns(self) -> np.ndarray:
        """The standardized columns end to end if X is very wide and short, and otherwise nothing.

        On such data thousands of variables enter a descent and soon leave it again. The few products
        that each one needs then cost far less than its row of G.
        """
        rows = np.flatnonzero(self._weights)
        if len(rows) > _SHORT or self._X.shape[1] < _VERY_WIDE:
            return np.empty(0)
        # Zeros fill each column up to whole vectors.
        columns = np.zeros((self._X.shape[1], -(-len(rows) // LANES) * LANES))
        filled = np.subtract(self._X[rows].T, self._centre[:, None], out=columns[:, : len(rows)])
        filled *= self._inverse[:, None]
        filled *= np.sqrt(self._weights[rows])
        return columns.ravel()

    def row_jobs(self, variables: np.ndarray, out: np.ndarray) -> list[Callable[[], object]]:
        """Independent calls that together write G[variables] to `out`."""
        left = (self._X[:, variables] - self._centre[variables]) * self._inverse[variables]
        left *= self._weights[:, None]
        firsts = range(0, self._X.shape[1], _PRODUCT_COLUMNS)
        panels = (slice(first, first + _PRODUCT_COLUMNS) for first in firsts)
        return [partial(self._write_panel, left, left.sum(axis=0), panel, out) for panel in panels]

    def _write_panel(self, left: np.ndarray, sums: np.ndarray, panel: slice, out: np.ndarray) -> None:
        products = left.T @ self._X[:, panel]
        products -= np.outer(sums, self._centre[panel])
        np.multiply(products, self._inverse[panel], out=out[:, panel])


class SparseDesign:
    """A sparse X, centred only in the formulas: G = `stored_rows` - shift shift'."""

    def __init__(
        self,
        X: sparse.csr_array,
        origin: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        how: Standardization,
    ) -> None:
        self._X, self._weights, fit_intercept = X, weights, how.fit_intercept
        d, weight = X.shape[1], weights.sum()
        y_mean, y_centred = _centred(y, weights, fit_intercept)
        centre = weights @ X / weight if fit_intercept else np.zeros(d)
        entry_weights = np.repeat(weights, np.diff(X.indptr))
        full = np.bincount(X.indices[entry_weights > 0], minlength=d) == np.count_nonzero(weights)
        weight_of_zeros = np.where(full, 0.0, weight - np.bincount(X.indices, entry_weights, d)).clip(0)
        deviations = X.data - centre[X.indices]
        squares = np.bincount(X.indices, entry_weights * deviations**2, d) + weight_of_zeros * centre**2
        if fit_intercept:
            # The mean of equal numbers can miss them by many roundings, so constants are found by comparing.
            pivot = X[[weights.argmax()]].toarray()[0]
            differing = np.bincount(X.indices, entry_weights * (X.data != pivot[X.indices]), d)
            squares[full & (differing == 0)] = 0.0
        means = np.append(origin + centre, y_mean)
        self.units = Units.of(means, np.append(squares, weights @ y_centred**2), weight, how.resolution)
        self._inverse = self.units.x_inverse
        self.xy = (weights * y_centred) @ X * self._inverse * self.units.y_inverse
        self.shift = np.sqrt(weight) * centre * self._inverse

    def stored_rows(self, variables: np.ndarray) -> sparse.csr_array:
        left = self._X[:, variables].T.tocsr()
        left.data = left.data * self._weights[left.indices]
        left.data *= np.repeat(self._inverse[variables], np.diff(left.indptr))
        rows = left @ self._X
        rows.data *= self._inverse[rows.indices]
        rows.sort_indices()
        return rows


@dataclass(frozen=True)
class PoolDesign:
    """A few columns of another design, which are standardized already."""

    columns: np.ndarray  # one in each row
    xy: np.ndarray
    units: Units

    def row_jobs(self, variables: np.ndarray, out: np.ndarray) -> list[Callable[[], object]]:
        return [partial(np.matmul, self.columns[variables], self.columns.T, out=out)]


Design = GramDesign | DenseDesign | SparseDesign | PoolDesign


def _centred(values: np.ndarray, weights: np.ndarray, fit_intercept: bool) -> tuple[np.ndarray, np.ndarray]:
    """The weighted means of the columns (zeros without an intercept), and a copy less those means."""
    if not fit_intercept:
        return np.zeros(values.shape[1:]), values.copy()
    # Subtracting a row first leaves a constant column exactly zero.
    pivot = values[weights.argmax()]
    centred = values - pivot
    offset = weights @ centred / weights.sum()
    centred -= offset
    return pivot + offset, centred
