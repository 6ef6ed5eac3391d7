"""`MCPRegressor` and `MCPRegressorCV`: numbers, counts and survival times."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from dist_escape.checks import Seed
from dist_escape.errors import InputError
from dist_escape.regression.api.estimator import AtOnePoint, MCPModel
from dist_escape.regression.api.prediction import response, row_by_row
from dist_escape.regression.api.scores import scores
from dist_escape.regression.api.selection import AtTheBestPoint
from dist_escape.regression.data.arrays import as_floats
from dist_escape.regression.data.inputs import TableLike, VectorLike
from dist_escape.regression.data.penalty_factors import PenaltyFactors
from dist_escape.regression.engine.grid import PAPER_LAMBDAS, PAPER_RATIO
from dist_escape.storage.location import PathLike


class RegressionModel(RegressorMixin, MCPModel):
    def predict(self, X: TableLike, offset: VectorLike = None) -> Any:
        """A prediction for each row, of shape (n,): the mean of y, or for "cox" the log of the relative hazard.

        Parameters
        ----------
        X : rows like those of the fit. A table's columns are found by name. For Dask and zarr input the result is a
            Dask array.
        offset : (n,). A model that was fitted with an offset needs one, unless X has its column.
        """
        check_is_fitted(self)
        return row_by_row(self._predict, X, offset, float)

    def _predict(self, X: TableLike, offset: VectorLike) -> Any:
        return response(self.surface_.family, self._linear(X, offset))

    def score(self, X: TableLike, y: VectorLike, sample_weight: VectorLike = None) -> float:
        """R^2, the share of the deviance that is explained, or for "cox" the concordance. See also `evaluate`.

        Parameters
        ----------
        They are those of `MCPRegressor.evaluate`.
        """
        eta, vectors = self._outcomes(X, y, sample_weight)
        if (family := self.surface_.family) == "gaussian":
            # scikit-learn's, for what it makes of a constant y.
            y = vectors["y"] - vectors.get("offset", 0.0)
            return float(r2_score(y, eta, sample_weight=vectors["sample_weight"]))
        found = scores(family, eta, vectors)
        return found["d2" if "d2" in found else "concordance"]

    @available_if(lambda model: model.family == "cox")
    def predict_survival(
        self,
        X: TableLike,
        times: ArrayLike | None = None,
        *,
        offset: VectorLike = None,
        strata: VectorLike = None,
    ) -> pd.DataFrame:
        """The probability of having had no event, as a frame of shape (n, n_times).

        Parameters
        ----------
        times : by default, all times with an event in the fit.
        strata : (n,). A stratified model needs each row's stratum, unless X has that column.

        The others are those of `MCPRegressor.predict`.
        """
        check_is_fitted(self)
        return row_by_row(partial(self._survival, times, strata), X, offset)

    def _survival(
        self, times: ArrayLike | None, strata: VectorLike, X: TableLike, offset: VectorLike
    ) -> pd.DataFrame:
        is_stratified = "strata" in self.surface_._record.labels
        if strata is not None and not is_stratified:
            raise InputError("The model was fitted without strata. Leave them out.")
        rows = self._rows(X, offset=offset, **{"strata": strata} if is_stratified else {})
        eta, vectors = rows.in_memory(self.coef_, self.intercept_)
        eta, groups = eta + vectors.get("offset", 0.0), vectors.get("strata", np.zeros(len(eta)))
        their_strata, steps, log_hazards = self.baseline_hazard_.T
        times = np.unique(steps) if times is None else as_floats("times", np.atleast_1d(times), ndim=1)
        logs = np.full((len(eta), len(times)), np.nan)
        for group in np.unique(groups):
            own = their_strata == group
            logs[groups == group] = np.append(-np.inf, log_hazards[own])[
                np.searchsorted(steps[own], times, "right")
            ]
        with np.errstate(over="ignore"):
            curves = np.exp(-np.exp(logs + eta[:, None]))
        return pd.DataFrame(
            curves, X.index if isinstance(X, pd.DataFrame) else None, pd.Index(times, name="time")
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family == "poisson"
        return tags


class MCPRegressor(RegressionModel, AtOnePoint):
    """A sparse regression at one `lam` and `gamma`.

    The point is reached by warm starts down the usual grid: along lambda, and with "auto" also along gamma.

    Parameters
    ----------
    lam : How strong a variable must be to enter. For least squares it is a correlation, so 1 selects nothing.
    gamma : Near 1 the penalty counts variables, and `inf` is the lasso.

    The others are those of `mcp_surface`.

    Attributes
    ----------
    coef_, intercept_ : (d,) and a number, on the scale of the data. `surface_.feature_names` names the variables.
    objective_, source_ : The objective in standardized units, and what found it.
    surface_, index_ : The `MCPSurface` that led to the point, and the point's place in it.
    baseline_hazard_ : For "cox", rows of a stratum's code, a time, and the log of the cumulative hazard.
    """

    _KIND = "mcp-regressor"

    def __init__(
        self,
        lam: float = 0.05,
        gamma: float = 3.0,
        *,
        family: str = "gaussian",
        penalty: str = "mcp",
        ridge: float = 0,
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
        self.family = family
        self.penalty = penalty
        self.ridge = ridge
        self.escape = escape
        self.rho_min = rho_min
        self.tol = tol
        self.max_sweeps = max_sweeps
        self.fit_intercept = fit_intercept
        self.penalty_factors = penalty_factors
        self.checkpoint = checkpoint
        self.storage_options = storage_options


class MCPRegressorCV(RegressionModel, AtTheBestPoint):
    """A sparse regression at the best point of a surface.

    All folds and gammas run in parallel. Each fold is imputed and standardized on its own training rows, and all
    share one grid. Unless `lambdas` are given, the grid goes on while the best model is at its end. The searches
    run only around the points where plain descent does best.

    Parameters
    ----------
    ridge : A number, or a list to choose from.
    cv : A number of folds, each row's fold, a scikit-learn splitter, or (train, test) pairs of rows.
    criterion : "best" for the lowest cross-validated error; "1se" for the fewest variables within one standard
        error of that; "bic", or "ebic" for wide data, which need no folds.
    scoring : The error is the mean "deviance", which for least squares is the squared error. It may also be 1 less
        the "auc" for "binomial", or 1 less the "concordance" for "cox".
    random_state : Seeds the folds when `cv` is a number.

    The others are those of `mcp_surface`.

    Attributes
    ----------
    lam_, gamma_, ridge_, index_ : The chosen point, and its place in `surface_`.
    coef_, intercept_ : (d,) and a number, at that point and fitted to all rows, on the scale of the data.
    objective_, source_ : The objective there in standardized units, and what found it.
    surface_ : The `MCPSurface` of all rows, at the chosen ridge.
    ridge_scores_ : The lowest error at each ridge.
    cv_error_, cv_standard_error_ : (n_gamma, n_lambda). Only with folds.
    fold_errors_ : (n_folds, n_gamma, n_lambda). Only with folds.
    selection_frequency_ : (d,), the share of the folds that have each variable at the chosen point. Only with folds.
    bic_ : (n_gamma, n_lambda), infinite where a model is too large to judge. Only without folds.
    """

    _KIND = "mcp-regressor-cv"

    def __init__(
        self,
        *,
        family: str = "gaussian",
        penalty: str = "mcp",
        lambdas: ArrayLike | None = None,
        gammas: ArrayLike | None = None,
        ridge: ArrayLike = 0,
        cv: Any = 5,
        criterion: str = "best",
        scoring: str = "deviance",
        random_state: Seed = 0,
        escape: str | None = "auto",
        rho_min: float = 0.3,
        tol: float = 1e-9,
        max_sweeps: int = 10_000,
        n_lambdas: int = PAPER_LAMBDAS,
        lambda_min_ratio: float = PAPER_RATIO,
        fit_intercept: bool = True,
        penalty_factors: PenaltyFactors = None,
        checkpoint: PathLike | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        self.family = family
        self.penalty = penalty
        self.lambdas = lambdas
        self.gammas = gammas
        self.ridge = ridge
        self.cv = cv
        self.criterion = criterion
        self.scoring = scoring
        self.random_state = random_state
        self.escape = escape
        self.rho_min = rho_min
        self.tol = tol
        self.max_sweeps = max_sweeps
        self.n_lambdas = n_lambdas
        self.lambda_min_ratio = lambda_min_ratio
        self.fit_intercept = fit_intercept
        self.penalty_factors = penalty_factors
        self.checkpoint = checkpoint
        self.storage_options = storage_options
