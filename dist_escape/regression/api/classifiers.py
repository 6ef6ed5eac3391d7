"""`MCPClassifier` and `MCPClassifierCV`: sparse logistic regression for any two labels."""

from typing import Any

import dask.array
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from dist_escape.checks import Seed
from dist_escape.regression.api.estimator import AtOnePoint, MCPModel
from dist_escape.regression.api.prediction import row_by_row
from dist_escape.regression.api.scores import scores
from dist_escape.regression.api.selection import AtTheBestPoint
from dist_escape.regression.data.inputs import TableLike, VectorLike
from dist_escape.regression.data.penalty_factors import PenaltyFactors
from dist_escape.regression.engine.grid import PAPER_LAMBDAS, PAPER_RATIO
from dist_escape.storage.location import PathLike


class ClassificationModel(ClassifierMixin, MCPModel):
    _IS_CLASSIFIER, family = True, "binomial"

    def decision_function(self, X: TableLike, offset: VectorLike = None) -> Any:
        """The log odds of `classes_[1]`, one a row. For Dask and zarr input, all predictions are lazy.

        Parameters
        ----------
        They are those of `MCPRegressor.predict`.
        """
        check_is_fitted(self)
        return row_by_row(self._linear, X, offset, float)

    def predict_proba(self, X: TableLike, offset: VectorLike = None) -> Any:
        """(n, 2): the probability of each of `classes_`.

        Parameters
        ----------
        They are those of `MCPRegressor.predict`.
        """
        return expit(row_by_row(self._linear, X, offset)[:, None] * np.array([-1.0, 1.0]))

    def predict(self, X: TableLike, offset: VectorLike = None) -> Any:
        """The more likely class of each row.

        Parameters
        ----------
        They are those of `MCPRegressor.predict`.
        """
        check_is_fitted(self)
        return row_by_row(self._classify, X, offset, pd.Series(self.classes_).dtype)

    def _classify(self, X: TableLike, offset: VectorLike) -> Any:
        places = (self._linear(X, offset) > 0).astype(int)
        if isinstance(places, dask.array.Array):
            return places.map_blocks(self.classes_.take, meta=self.classes_[:0])
        return self.classes_[places]

    def score(self, X: TableLike, y: VectorLike, sample_weight: VectorLike = None) -> float:
        """The share of the rows that are classified correctly. See also `evaluate`.

        Parameters
        ----------
        They are those of `MCPRegressor.evaluate`.
        """
        return scores("binomial", *self._outcomes(X, y, sample_weight))["accuracy"]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class MCPClassifier(ClassificationModel, AtOnePoint):
    """A sparse logistic regression at one `lam` and `gamma`.

    If the classes can be told apart perfectly, there is no minimum. The model is then that with a ridge of 0.001,
    and a `ConvergenceWarning` says so.

    Parameters
    ----------
    They are those of `MCPRegressor`.

    Attributes
    ----------
    classes_ : The two labels, in increasing order.
    coef_, intercept_ : (d,) and a number: the log odds of `classes_[1]`, on the scale of the data.
    objective_, source_ : The objective in standardized units, and what found it.
    surface_, index_ : The `MCPSurface` that led to the point, and the point's place in it.
    """

    _KIND = "mcp-classifier"

    def __init__(
        self,
        lam: float = 0.05,
        gamma: float = 3.0,
        *,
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


class MCPClassifierCV(ClassificationModel, AtTheBestPoint):
    """A sparse logistic regression at the best point of a surface.

    A number of folds deals each class evenly. A point without a minimum is never chosen.

    Parameters
    ----------
    scoring : The error is the mean "deviance", or 1 less the "auc".

    The others are those of `MCPRegressorCV`.

    Attributes
    ----------
    classes_ : The two labels, in increasing order.

    The others are those of `MCPRegressorCV`.
    """

    _KIND = "mcp-classifier-cv"

    def __init__(
        self,
        *,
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
