"""`MCPSurface`: the fits over a grid, with what is known about each point."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dist_escape.regression.api.prediction import NewRows, response, row_by_row
from dist_escape.regression.api.stored import SURFACE_KIND, StoredSurface, save_surface
from dist_escape.regression.data.inputs import TableLike, VectorLike
from dist_escape.storage.location import Location, PathLike

SOURCE_WORDS = {
    "A": "plain descent (A)",
    "B": "scaling along the path (B)",
    "C": "scaling from the plain fit (C)",
    "gamma-order": "warm starts along gamma",
    "swap": "swapping variables",
    "restart": "restarts from neighbours",
}


@dataclass(frozen=True, eq=False, repr=False)
class MCPSurface(StoredSurface):
    """The result of `mcp_surface`. Arrays over the grid have the shape (n_gamma, n_lambda).

    Attributes
    ----------
    family, penalty, ridge : As they were given.
    gammas, lambdas : Both decreasing, in the units of the objective.
    coef : (n_gamma, n_lambda, d), on the scale of the data. Index it, or pass it to `np.asarray`.
    intercept : On the scale of the data.
    objective : In standardized units.
    unexplained : The deviance as a share of `null_deviance`. For least squares that is 1 - R^2.
    null_deviance : The mean deviance without any variable.
    separated : Where the objective has no minimum. These points hold the fit with a ridge of 0.001.
    stationarity_error : The largest violation of the stationarity conditions, in standardized units.
    converged : Where that error is within `tol`.
    n_nonzero : The number of variables in each model.
    gain : The share of surface A's objective that the searches removed.
    feature_names : (d,), such as "age" and "town=Oslo", or "x0", "x1", ... if X had no names.
    source : What found each point: "A", "B", "C", "gamma-order", "swap" or "restart".
    surfaces : The surfaces that this one was chosen from, each an `MCPSurface`: "A" always, "B" and
        "C" with any escape, and "gamma-order" with "auto".
    x_norm, y_norm : (d,) and a number, the norms that standardize: `coef * x_norm / y_norm` is in standardized units.
    """

    @cached_property
    def feature_names(self) -> list[str]:
        """The names of the variables, such as "age" and "town=Oslo", or "x0", "x1", ... if it had none."""
        return list(self.column_names or (f"x{j}" for j in range(self.coef.shape[2])))

    @property
    def n_nonzero(self) -> np.ndarray:
        return np.diff(self.coef.sparse.indptr).reshape(self.objective.shape)

    @property
    def converged(self) -> np.ndarray:
        return (self.stationarity_error <= self.tol) & ~self.separated

    @property
    def gain(self) -> np.ndarray:
        """The share of surface A's objective that escaping removed at each point."""
        plain = self.surfaces.get("A", self).objective
        return np.divide(plain - self.objective, plain, out=np.zeros(plain.shape), where=plain > 1e-12)

    def predict(self, X: TableLike, offset: VectorLike = None) -> Any:
        """Predictions at every point, of shape (n, n_gamma, n_lambda). Lazy for Dask and zarr input.

        They are the mean of y, which for "binomial" is the probability of the second label in sorted order. For "cox"
        they are the log of the relative hazard.

        Parameters
        ----------
        They are those of `MCPRegressor.predict`.
        """
        return row_by_row(self._predict, X, offset)

    def _predict(self, X: TableLike, offset: VectorLike) -> Any:
        rows = NewRows.of(X, self._record, self.column_names, offset=offset)
        return response(self.family, rows.linear(self.coef.sparse, self.intercept))

    def to_frame(self) -> pd.DataFrame:
        """One row per point, without the coefficients."""
        gammas, lambdas = np.meshgrid(self.gammas, self.lambdas, indexing="ij")
        fields = ["objective", "gain", "source", "n_nonzero"]
        fields += ["intercept", "unexplained", "stationarity_error"] + ["separated"] * (
            self.family != "gaussian"
        )
        columns = {"gamma": gammas, "lambda": lambdas} | {name: getattr(self, name) for name in fields}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Write a zarr archive, which `dist_escape.load` reads.

        Parameters
        ----------
        They are those of `MatrixFactorization.save`.
        """
        save_surface(self, Location.of(path, storage_options), overwrite, SURFACE_KIND, {}, {})

    def __repr__(self) -> str:
        n_gamma, n_lambda, d = self.coef.shape
        gain = f", mean gain {self.gain.mean():.2%}" if self.escape and self.surfaces else ""
        family = f"family={self.family!r}, " * (self.family != "gaussian")
        if self.family == "binomial" and "y" in self._record.labels:
            family += f"modelled class {self._record.modelled(self.family)['modelled_class']!r}, "
        return (
            f"MCPSurface({n_gamma} gammas x {n_lambda} lambdas, {self.n_samples:,} rows x {d:,} features, "
            f"{family}escape={self.escape!r}{gain})"
        )
