"""The estimators of rating values."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, cast

from numpy.typing import ArrayLike, DTypeLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from dist_escape.checks import Seed, check_choice, check_number
from dist_escape.core.progress import logger
from dist_escape.core.protocols import Escape, Step
from dist_escape.errors import InputError
from dist_escape.factorization.api.base import FactorModel, checked_init
from dist_escape.factorization.api.parameters import check_flag, check_weight
from dist_escape.factorization.api.recommender import loadable
from dist_escape.factorization.api.selection import CrossValidated
from dist_escape.factorization.api.stored import EXPLICIT
from dist_escape.factorization.engine.memory import place_shards
from dist_escape.factorization.engine.problem import Factorization
from dist_escape.factorization.models.explicit import PENALTY_EXPONENTS, ExplicitModel
from dist_escape.factorization.recipes.explicit import ExplicitRecipe
from dist_escape.factorization.serving.optimality import optimality_gap
from dist_escape.factorization.serving.scoring import ErrorScorer
from dist_escape.ratings.ingest.sources import RatingsLike
from dist_escape.ratings.shard import USERS
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.storage.location import PathLike
from dist_escape.warning import warn

_CLEARLY = 1.001  # a model whose factors have all died differs from its baseline by less


class RatingModel(RegressorMixin, FactorModel):
    """What the models of rating values share."""

    _METRICS = ("rmse", "mae")

    def evaluate(
        self, test: RatingsLike, y: ArrayLike | None = None, *, baseline: bool = False
    ) -> dict[str, float]:
        """The error on other ratings.

        Parameters
        ----------
        test, y : the ratings, in any form that `fit` takes as X and y.
        baseline : add "biases_only_rmse" and "biases_only_mae", the errors of a model without factors. A model
            that is worse than that, or than the mean rating, says so in the log.

        Returns
        -------
        A dict with "rmse" and "mae" over "n" ratings, of which "n_unseen" have a user or an item that the
        model does not know.
        """
        scorer = ErrorScorer(self._reader().ratings(test, y), self._fitted.ids)
        if not baseline:
            return scorer.scores(self._fitted)
        scores, values = scorer.beside_baseline(self._fitted), scorer.ratings.statistics
        constant = math.sqrt(
            values.variance + (values.mean - cast(ExplicitModel, self._fitted.model).rating_mean) ** 2
        )
        rivals = {"the mean rating alone": constant, "biases alone": scores.get("biases_only_rmse", math.inf)}
        if rival := next((name for name, rmse in rivals.items() if scores["rmse"] > _CLEARLY * rmse), None):
            logger.warning(
                f"The model predicts worse than {rival}: RMSE {scores['rmse']:.4g} against {rivals[rival]:.4g}. "
                "The likely cause is too few ratings for so free a model. Tune lam, or lower the rank."
            )
        return scores

    def score(self, X: RatingsLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The share of the ratings' variance that the predictions explain, R^2, as scikit-learn's regressors give it.

        Parameters
        ----------
        X : (n, 2) pairs of user and item.
        y, sample_weight : (n,) ratings of those pairs, and their weights.
        """
        users, items, values = self._reader().pairs_with(X, y=y, sample_weight=sample_weight)
        predictions = self._fitted.predict_ids(users, items)
        return float(r2_score(values["y"], predictions, sample_weight=values["sample_weight"]))

    def _scorer(self, held_out: ShardedRatings, train: ShardedRatings) -> ErrorScorer:
        return ErrorScorer(held_out, train.ids)

    def _training_ratings(self, X: RatingsLike, y: ArrayLike | None) -> ShardedRatings:
        ratings = super()._training_ratings(X, y)
        if ratings.n_ratings > 1 and ratings.statistics.lowest == ratings.statistics.highest:
            warn(
                f"All ratings are {ratings.statistics.lowest:g}, so this model can only predict that. For clicks, "
                "plays or purchases, use ImplicitFactorization (--model implicit)."
            )
        return ratings


class PenalizedRatingModel(RatingModel):
    """What `MatrixFactorization` and its cross-validated form share."""

    _TITLE, _FORMAT = "Matrix factorization", EXPLICIT

    def optimality_gap(self, ratings: RatingsLike) -> float:
        """At most how far the objective on the training `ratings` is above its global minimum.

        The bound covers models of every rank, so it is small only when the rank does not limit the fit.

        Parameters
        ----------
        ratings : those that the model was fitted to.
        """
        fitted, training = self._fitted, self._reader().ratings(ratings)
        pairs = list(zip(fitted.sides, training.sides, strict=True))
        if not all(side.ids.values.equals(layout.ids.values) for side, layout in pairs):
            raise InputError("The model has other users or items than these. Give its training ratings.")
        exchange = place_shards(training, self.rank_, fitted.sides[USERS].dtype, broadcast=True)
        users, items = (side.blocks(layout.bounds) for side, layout in pairs)
        return optimality_gap(Factorization(exchange, fitted.model), (users, items))

    def _recipe(self, given: dict[str, Any]) -> ExplicitRecipe:
        return ExplicitRecipe(
            lam=check_weight("lam", given["lam"]),
            penalty=check_choice("penalty", given["penalty"], PENALTY_EXPONENTS),
            biases=check_flag("biases", given["biases"]),
            lam_bias=check_number("lam_bias", given["lam_bias"], above=0),
        )

    def _terms(self) -> dict[str, Any]:
        model = self._fitted.model
        assert isinstance(model, ExplicitModel)
        return {"lam": model.lam, "penalty": model.penalty, "biases": model.lam_bias is not None}


@loadable
class MatrixFactorization(PenalizedRatingModel):
    """Factorizes ratings by alternating least squares, with searches over other subspaces.

    It predicts what rating a user would give. For lists of what a user will pick, `ImplicitFactorization` is far
    better, also when the data are ratings.

    Minimizes, over the observed ratings,

        sum (r_ui - mean - a_u - b_i - p_u . q_i)^2
            + sum lam_u |p_u|^2 + sum lam_i |q_i|^2 + lam_bias (|a|^2 + |b|^2).

    Parameters
    ----------
    rank : the length of p_u and q_i, up to 1024.
    lam : a number above 0, or "auto" to set it from the noise and the density of the ratings.
    penalty : "sqrt" is lam_u = lam sqrt(ratings of u), and "count" is lam_u = lam (ratings of u); likewise
        for items. "paper" is lam_u = lam and lam_i = lam n_users / n_items.
    biases : False fixes the mean, a and b at 0.
    escape : "auto"; None for plain sweeps; "scaling", "random", "greedy", "rebalance", "extrapolate",
        "spectral", "projection" or "continuation"; a `Search`; or a list of these.
    max_sweeps : the most sweeps, extrapolated ones included.
    tol : stop when neither a sweep nor the searches lower the objective by this share, unless the sweeps crawl: their
        gains hardly shrink. 0 runs all sweeps.
    random_state : the seed of the start and of the searches.
    checkpoint : a path or URL at which progress is saved. The same call resumes from it.
    nonnegative : keep all factors at 0 or above. The biases stay free.
    solver : "exact" solves each row outright. "block" improves 32 of its factors at a time, which is quicker at high
        ranks. "auto" chooses by the rank.
    lam_bias : the penalty on the biases.
    sample_size : about how many users, and items, a joint search moves.
    patience : stop this many sweeps after the lowest validation RMSE, and keep the model that had it.
    dtype : "float32" or "float64", of the factors.
    checkpoint_every : sweeps between checkpoints.
    storage_options : for fsspec. They are never saved, pickled or printed.

    Attributes
    ----------
    user_ids_, item_ids_ : (n_users,) and (n_items,), the ids in increasing order. Factors and biases have this order.
    user_factors_, item_factors_ : (n_users, rank) and (n_items, rank). Like the ids and the biases, they are
        read-only. On a cluster, a side of over 200 MB is a Dask array.
    user_biases_, item_biases_ : (n_users,) and (n_items,).
    mean_ : the mean rating, or 0 without biases.
    lam_, rank_ : the values that were used.
    objective_ : the value that the fit reached.
    n_sweeps_ : how many sweeps it took.
    stop_reason_ : "converged", "max_sweeps", "early_stopping" or "callback".
    history_ : a frame with a row for each step, and the fields of `Step` as its columns.
    """

    def __init__(
        self,
        rank: int = 32,
        lam: float | str = "auto",
        penalty: str = "sqrt",
        biases: bool = True,
        escape: Escape = "auto",
        max_sweeps: int = 100,
        tol: float = 1e-4,
        random_state: Seed = 0,
        checkpoint: PathLike | None = None,
        *,
        nonnegative: bool = False,
        solver: str = "auto",
        lam_bias: float = 3.0,
        sample_size: int = 50,
        patience: int | None = None,
        dtype: DTypeLike = "float32",
        checkpoint_every: int = 5,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        self.rank = rank
        self.lam = lam
        self.penalty = penalty
        self.biases = biases
        self.escape = escape
        self.max_sweeps = max_sweeps
        self.tol = tol
        self.random_state = random_state
        self.checkpoint = checkpoint
        self.nonnegative = nonnegative
        self.solver = solver
        self.lam_bias = lam_bias
        self.sample_size = sample_size
        self.patience = patience
        self.dtype = dtype
        self.checkpoint_every = checkpoint_every
        self.storage_options = storage_options

    def fit(
        self,
        X: RatingsLike,
        y: ArrayLike | None = None,
        *,
        init: FactorModel | Sequence[ArrayLike] | None = None,
        validation: "RatingsLike | None" = None,
        callback: Callable[[Step], Any] | None = None,
    ) -> Self:
        """Fit the model, and return it.

        Parameters
        ----------
        X : `Ratings`, a store or anything that `ingest` takes; or, with `y`, (n, 2) pairs of user and item.
        y : (n,) ratings of those pairs.
        init : an earlier model, whose users and items may differ; or (P, Q), of the shapes (n_users, rank) and
            (n_items, rank), with rows in the order of the ratings' ids.
        validation : other ratings, whose error is added to each step of the history.
        callback : called with the `Step` after each step. It stops the fit by returning True.
        """
        settings = self._settings()
        start = checked_init(init, settings.rank)
        return self._fit(settings, self._training_ratings(X, y), start, validation, callback)


@loadable
class MatrixFactorizationCV(CrossValidated, PenalizedRatingModel):
    """Chooses lam and rank by cross-validation, then fits all ratings with them.

    Folds are views of the ingested ratings. Several folds run at once, each warm-started along lam.

    Parameters
    ----------
    ranks : one rank or several.
    lams : several numbers, or None for seven values from half to twice the automatic lam, and more where
        the best of those is the first or the last.
    cv : the number of folds.
    metric : "rmse" or "mae".

    The others are those of `MatrixFactorization`.

    Attributes
    ----------
    lam_, rank_ : the choice.
    best_score_ : its mean error over the folds.
    cv_results_ : a row for each rank, lam and fold, with its rmse, mae and sweeps.

    The others are those of `MatrixFactorization`.
    """

    _SINGLE = MatrixFactorization
    _SCORES: ClassVar = {"rmse": 1, "mae": 1}

    def __init__(
        self,
        ranks: int | Sequence[int] = (32,),
        lams: Sequence[float] | None = None,
        cv: int = 5,
        metric: str = "rmse",
        *,
        penalty: str = "sqrt",
        biases: bool = True,
        escape: Escape = "auto",
        max_sweeps: int = 100,
        tol: float = 1e-4,
        random_state: Seed = 0,
        nonnegative: bool = False,
        solver: str = "auto",
        lam_bias: float = 3.0,
        sample_size: int = 50,
        dtype: DTypeLike = "float32",
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        self.ranks = ranks
        self.lams = lams
        self.cv = cv
        self.metric = metric
        self.penalty = penalty
        self.biases = biases
        self.escape = escape
        self.max_sweeps = max_sweeps
        self.tol = tol
        self.random_state = random_state
        self.nonnegative = nonnegative
        self.solver = solver
        self.lam_bias = lam_bias
        self.sample_size = sample_size
        self.dtype = dtype
        self.storage_options = storage_options
