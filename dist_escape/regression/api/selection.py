"""`MCPRegressorCV`: lambda and gamma chosen by cross-validation or by an information criterion."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dist_escape.checks import Seed, check_choice, check_integer, check_seed
from dist_escape.errors import InputError
from dist_escape.regression.api import criteria
from dist_escape.regression.api.estimator import MCPModel
from dist_escape.regression.data.folds import NO_FOLDS, Folds, GivenFolds, RandomFolds
from dist_escape.regression.data.inputs import PenaltyFactors, RegressionData, TableLike, as_data
from dist_escape.regression.engine.grid import PAPER_LAMBDAS, PAPER_RATIO, surface_grid
from dist_escape.storage.location import PathLike

_BY_FOLDS, _BY_FORMULA = ("best", "1se"), ("bic", "ebic")
_MOST_FOLDS = 1000


class MCPRegressorCV(MCPModel):
    """MC+ regression at the best point of a surface.

    All folds and columns run in parallel. Each fold is standardized on its own training rows, and
    all share the grid of the whole data.

    Parameters
    ----------
    cv : A number of folds, a scikit-learn splitter, or (train, test) pairs of rows.
    criterion : "best" for the lowest cross-validated squared error; "1se" for the fewest variables
        within one standard error of that; "bic", or "ebic" for wide data, which need no folds.
    random_state : Seeds the folds when `cv` is a number.

    The others are those of `mcp_surface`.

    Attributes
    ----------
    lam_, gamma_, index_ : The chosen point, and its place in `surface_`.
    coef_, intercept_, objective_, source_ : Of that point, fitted to all rows.
    surface_ : The `MCPSurface` of all rows.
    cv_error_, cv_standard_error_ : (n_gamma, n_lambda), in the squared units of y. Only with folds.
    fold_errors_ : (n_folds, n_gamma, n_lambda). Only with folds.
    bic_ : (n_gamma, n_lambda), infinite where a model is too large to judge. Only without folds.
    """

    _KIND = "mcp-regressor-cv"
    _SAVED_ARRAYS = ("cv_error", "cv_standard_error", "fold_errors", "bic")

    def __init__(
        self,
        *,
        lambdas: ArrayLike | None = None,
        gammas: ArrayLike | None = None,
        cv: Any = 5,
        criterion: str = "best",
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
        self.lambdas = lambdas
        self.gammas = gammas
        self.cv = cv
        self.criterion = criterion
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

    def fit(
        self,
        X: TableLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """X and y as for `mcp_surface`. `groups` goes to a splitter such as `GroupKFold`."""
        by_folds = check_choice("criterion", self.criterion, _BY_FOLDS + _BY_FORMULA) in _BY_FOLDS
        grid = surface_grid(self.lambdas, self.gammas, self.n_lambdas, self.lambda_min_ratio)
        table = as_data(X, y, sample_weight)
        splits = self._folds(table, groups) if by_folds else NO_FOLDS
        surface, outcome = self._options().fit(table, grid, splits)
        self._match_columns(X, reset=True)
        for name in self._SAVED_ARRAYS:
            self.__dict__.pop(f"{name}_", None)
        if not by_folds:
            self.bic_ = criteria.information_criterion(surface, extended=self.criterion == "ebic")
            return self._adopt(surface, *criteria.lowest(self.bic_))
        folds, mean, error = criteria.cross_validation_curves(outcome.squared_errors, outcome.test_weights)
        self.fold_errors_, self.cv_error_, self.cv_standard_error_ = folds, mean, error
        if self.criterion == "1se":
            return self._adopt(surface, *criteria.sparsest_within_one_error(mean, error, surface.n_nonzero))
        return self._adopt(surface, *criteria.lowest(mean))

    def _folds(self, table: RegressionData, groups: ArrayLike | None) -> Folds:
        n = table.X.shape[0]
        if isinstance(self.cv, str) or not (hasattr(self.cv, "split") or isinstance(self.cv, Iterable)):
            count = check_integer("cv", self.cv, 2, _MOST_FOLDS)
            if count > n:
                raise InputError(
                    f"cv={count} needs at least {count} rows, but n_samples={n}. Use fewer folds."
                )
            if groups is not None:
                raise InputError("A number of folds ignores groups. Pass cv=GroupKFold(...) with them.")
            return RandomFolds(count, check_seed(self.random_state))
        if not hasattr(self.cv, "split"):
            return GivenFolds.of(self.cv, n)
        return GivenFolds.of(self.cv.split(np.empty((n, 0)), np.asarray(table.y), groups), n)

    def _saved_parameters(self) -> dict[str, Any]:
        parameters = super()._saved_parameters()
        # Splitters and generators are objects, which an archive does not hold.
        if not isinstance(self.cv, Integral):
            parameters["cv"] = len(self.fold_errors_) if hasattr(self, "fold_errors_") else 5
        if not isinstance(self.random_state, Integral):
            parameters["random_state"] = None
        return parameters
