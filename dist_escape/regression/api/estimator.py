"""`MCPRegressor`, and what it shares with the cross-validated estimator."""

from dataclasses import fields
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from dist_escape.errors import InputError
from dist_escape.regression.api.options import Options
from dist_escape.regression.api.prediction import linear_predictions
from dist_escape.regression.api.result import MCPSurface
from dist_escape.regression.api.stored import read_surface, save_surface
from dist_escape.regression.data.inputs import PenaltyFactors, TableLike, as_data
from dist_escape.regression.engine.grid import grid_down_to
from dist_escape.storage.archive import Archive
from dist_escape.storage.location import Location, PathLike
from dist_escape.storage.parameters import as_json, from_json, without_secrets
from dist_escape.storage.redaction import RedactingEstimator


class MCPModel(RegressorMixin, RedactingEstimator):
    """A linear model that is one point of a surface."""

    _KIND: ClassVar[str]
    _SAVED_ARRAYS: ClassVar[tuple[str, ...]] = ()

    def predict(self, X: TableLike) -> Any:
        """One prediction a row. For Dask and zarr input the result is a Dask array."""
        check_is_fitted(self)
        if hasattr(X, "columns") or np.ndim(X if hasattr(X, "ndim") else np.asarray(X)) == 2:
            self._match_columns(X, reset=False)
        return linear_predictions(X, sparse.csr_array(self.coef_[None]), np.asarray(self.intercept_))

    def coefficients(self) -> pd.Series:
        """The nonzero coefficients by name, the most influential (per standard deviation) first."""
        check_is_fitted(self)
        active = np.flatnonzero(self.coef_)
        active = active[np.argsort(-np.abs(self.coef_[active]) * self.surface_.x_norm[active], kind="stable")]
        names = [self.surface_.feature_names[j] for j in active]
        return pd.Series(self.coef_[active], names, name="coefficient")

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Write a zarr archive, which `dist_escape.load` reads. It holds the whole surface."""
        check_is_fitted(self)
        metadata = {"parameters": as_json(self._saved_parameters()), "point": self.index_}
        metadata["checks_names"] = hasattr(self, "feature_names_in_")
        arrays = {name: getattr(self, f"{name}_") for name in self._SAVED_ARRAYS if hasattr(self, f"{name}_")}
        location = Location.of(path, storage_options or self.storage_options)
        save_surface(self.surface_, location, overwrite, self._KIND, metadata, arrays)

    def _saved_parameters(self) -> dict[str, Any]:
        return without_secrets(self.get_params(deep=False))

    @classmethod
    def _from_archive(cls, archive: Archive) -> Self:
        metadata, surface = archive.metadata, read_surface(archive, MCPSurface)
        parameters = metadata["parameters"].items()
        model = cls(**{name: from_json(value) for name, value in parameters})
        model.n_features_in_ = surface.coef.shape[2]
        if metadata["checks_names"]:
            model.feature_names_in_ = np.array(surface.column_names, dtype=object)
        for name in set(cls._SAVED_ARRAYS) & set(archive.records):
            setattr(model, f"{name}_", archive.read(name))
        return model._adopt(surface, *metadata["point"])

    def _options(self) -> Options:
        return Options(**{field.name: getattr(self, field.name) for field in fields(Options)})

    def _match_columns(self, X: TableLike, reset: bool) -> None:
        """Record, or check against the record, the number and names of the columns."""
        if hasattr(X, "columns") and not isinstance(X, pd.DataFrame):
            X = pd.DataFrame(columns=list(X.columns))
        try:
            table = X if hasattr(X, "shape") else np.asarray(X)
            validate_data(self, table, reset=reset, skip_check_array=True)
        except ValueError as error:
            raise InputError(str(error)) from None

    def _adopt(self, surface: MCPSurface, g: int, k: int) -> Self:
        self.surface_, self.index_ = surface, (int(g), int(k))
        self.gamma_, self.lam_ = float(surface.gammas[g]), float(surface.lambdas[k])
        self.coef_, self.intercept_ = surface.coef[g, k], float(surface.intercept[g, k])
        self.objective_, self.source_ = float(surface.objective[g, k]), str(surface.source[g, k])
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "surface_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class MCPRegressor(MCPModel):
    """Linear regression with the MC+ penalty at one `lam` and `gamma`.

    The point is reached by warm starts down the paper's grid: along lambda, and with "auto" also
    along gamma. `lam` is in the paper's units, where it is a correlation and 1 selects nothing.
    The other parameters are those of `mcp_surface`.

    Attributes
    ----------
    coef_, intercept_ : On the scale of the data.
    objective_, source_ : The objective in the paper's units, and what found it.
    surface_, index_ : The `MCPSurface` that led to the point, and the point's place in it.
    """

    _KIND = "mcp-regressor"

    def __init__(
        self,
        lam: float = 0.05,
        gamma: float = 3.0,
        *,
        escape: str | None = "auto",
        rho_min: float = 0.3,
        tol: float = 1e-9,
        max_sweeps: int = 10_000,
        fit_intercept: bool = True,
        penalty_factors: PenaltyFactors = None,
        checkpoint: PathLike | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        self.lam = lam
        self.gamma = gamma
        self.escape = escape
        self.rho_min = rho_min
        self.tol = tol
        self.max_sweeps = max_sweeps
        self.fit_intercept = fit_intercept
        self.penalty_factors = penalty_factors
        self.checkpoint = checkpoint
        self.storage_options = storage_options

    def fit(self, X: TableLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """X and y as for `mcp_surface`."""
        grid = grid_down_to(self.lam, self.gamma, by_way_of_larger_gammas=self.escape == "auto")
        surface, _ = self._options().fit(as_data(X, y, sample_weight), grid)
        self._match_columns(X, reset=True)
        return self._adopt(surface, len(surface.gammas) - 1, len(surface.lambdas) - 1)
