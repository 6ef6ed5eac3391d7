"""The estimators of what users pick."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

from numpy.typing import ArrayLike, DTypeLike

from dist_escape.checks import Seed, check_choice, check_number
from dist_escape.core.protocols import Escape, Step
from dist_escape.errors import InputError, StoreError
from dist_escape.factorization.api.base import FactorModel, checked_init
from dist_escape.factorization.api.parameters import check_weight
from dist_escape.factorization.api.recommender import loadable
from dist_escape.factorization.api.selection import CrossValidated
from dist_escape.factorization.api.stored import IMPLICIT
from dist_escape.factorization.engine.settings import FitSettings
from dist_escape.factorization.models.implicit import CONFIDENCES, PENALTIES, ImplicitModel
from dist_escape.factorization.recipes.implicit import ImplicitRecipe
from dist_escape.factorization.serving.ranking_metrics import ListValidation
from dist_escape.factorization.serving.training_pairs import kept_pairs
from dist_escape.ratings.ingest.sources import RatingsLike
from dist_escape.ratings.shard import USERS
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.storage.location import PathLike
from dist_escape.warning import warn

_LIST_LENGTH = 10
# Ranking a user costs a product with every item, so validation and folds score a sample of them.
_MOST_USERS = 5000


class EventModel(FactorModel):
    """What the models of events share."""

    _TITLE = "Implicit factorization"
    _FORMAT, _METRICS, _IS_OF_EVENTS = IMPLICIT, ("ndcg",), True
    _training_pairs: ShardedRatings | None = None

    @property
    def unobserved_weight_(self) -> float:
        return self._fitted.model.unobserved_weight

    def evaluate(
        self,
        test: RatingsLike,
        exclude: "RatingsLike | None" = None,
        *,
        n: int = _LIST_LENGTH,
        interval: float | None = None,
        per_user: bool = False,
    ) -> Any:
        """`evaluate_ranking`, beside the most popular items.

        Parameters
        ----------
        test : the held-out events.
        exclude : the training events, which would otherwise fill the lists.

        The others are those of `MatrixFactorization.evaluate_ranking`.
        """
        return self.evaluate_ranking(test, n, exclude, interval=interval, per_user=per_user)

    def score(
        self, X: RatingsLike, y: ArrayLike | None = None, *, exclude: "RatingsLike | None" = None
    ) -> float:
        """The NDCG of lists of 10 on held-out events, by which scikit-learn's searches choose.

        Parameters
        ----------
        X, y : the held-out events, in any form that `fit` takes.
        exclude : pairs that are left out of the lists. By default they are the training pairs, which only the model
            that `fit` returned knows. Any other says so in a warning. An empty list leaves nothing out.
        """
        self._require_all_rows(X)
        test, kept = self._reader().ratings(X, y), self._training_pairs
        if exclude is not None:
            return self._ndcg(test, exclude)
        if kept is None:
            warn(
                "This model does not know its training pairs: it was loaded, pickled, copied or folded in, or they "
                "were too many to keep. So they fill its lists and lower the score. Give them as exclude."
            )
        if kept is None or kept.fingerprint() == test.fingerprint():
            return self._ndcg(test, None)
        try:
            return self._ndcg(test, kept)
        except StoreError as error:
            if kept.archive is not None and kept.archive is not test.archive:
                error.args = (
                    f"{error} score reads the training pairs from their store, unless it is given exclude.",
                )
            raise

    def _require_all_rows(self, X: Any) -> None:
        """Scikit-learn's folds of a matrix number their rows anew. One without a shape lacks only its last few."""
        ids = self._fitted.sides[USERS].ids
        if hasattr(X, "tocoo") and not ids.is_text and X.shape[0] < 0.75 * ids.array[-1]:
            raise InputError(
                f"X is a matrix of {X.shape[0]:,} rows, but the model's users go up to {ids.array[-1]:,}. In some rows "
                "of a matrix, users lose their ids. Cross-validate on a frame with a row for each event."
            )

    def _ndcg(self, test: ShardedRatings, exclude: "RatingsLike | None") -> float:
        return self.evaluate_ranking(test, _LIST_LENGTH, exclude, baseline=False)["ndcg"]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_training_pairs"}

    def _fit(self, settings: FitSettings, ratings: ShardedRatings, *more: Any) -> Self:  # type: ignore[override]
        super()._fit(settings, ratings, *more)
        self._training_pairs = kept_pairs(ratings)
        return self

    def _recipe(self, given: dict[str, Any]) -> ImplicitRecipe:
        alpha = None if given["alpha"] is None else check_number("alpha", given["alpha"], above=0)
        weight = check_weight("unobserved_weight", given["unobserved_weight"])
        if alpha and (weight not in (None, 1.0) or given.get("unobserved_weights") is not None):
            raise InputError(
                "With alpha, an unobserved pair has the weight 1. Give alpha or the unobserved weight."
            )
        confidence = check_choice("confidence", given["confidence"], ("auto", *CONFIDENCES))
        return ImplicitRecipe(
            lam=check_weight("lam", given["lam"]),
            unobserved_weight=1.0 if alpha else weight,
            confidence="linear" if alpha and confidence == "auto" else confidence,
            penalty=check_choice("penalty", given["penalty"], PENALTIES),
            alpha=alpha,
        )

    def _scorer(self, held_out: ShardedRatings, train: ShardedRatings) -> ListValidation:
        return ListValidation(held_out, train, _LIST_LENGTH, _MOST_USERS)

    def _terms(self) -> dict[str, Any]:
        model = self._fitted.model
        assert isinstance(model, ImplicitModel)
        return {
            "lam": model.lam,
            "unobserved_weight": model.unobserved_weight,
            "confidence": model.confidence,
        }


@loadable
class ImplicitFactorization(EventModel):
    """Learns what users pick from clicks, plays, purchases or ratings, to give each a list of items.

    With S the observed pairs, c their confidences and a0 the unobserved weight, it minimizes

        sum_S c_ui (1 - p_u . q_i)^2 + a0 sum_all (p_u . q_i)^2 + sum lam_u |p_u|^2 + sum lam_i |q_i|^2.

    Parameters
    ----------
    rank : the length of p_u and q_i, up to 1024. On large sparse data, more is better.
    lam : a number above 0, or "auto" to set it from the data.
    unobserved_weight : a0, a number above 0, or "auto".
    confidence : how the summed strength r of a pair's events becomes c. "log" is log2(1 + r / g), where g is the
        geometric mean of all r. "linear" is r, and "binary" is 1. "auto" is "log" with r / g damped by a power
        where the strengths vary widely, or "linear" with `alpha`.
    nonnegative : keep all factors at 0 or above.
    escape : "auto"; None for plain sweeps; "scaling", "random", "greedy", "rebalance", "extrapolate",
        "spectral", "projection" or "continuation"; a `Search`; or a list of these.
    max_sweeps : the most sweeps, extrapolated ones included.
    tol : stop when neither a sweep nor the searches lower the objective by this share. 0 runs all sweeps.
    random_state : the seed of the start and of the searches.
    checkpoint : a path or URL at which progress is saved. The same call resumes from it.
    penalty : "frequency" is lam_u = lam (items of u + a0 n_items), "count" is lam_u = lam (items of u), and
        "constant" is lam_u = lam; likewise for items.
    alpha : the parameter of Spark's ALS. If given, an observed pair has the weight 1 + alpha c, and any other 1.
    solver : "exact" solves each row outright. "block" improves 32 of its factors at a time, and "cg" takes two
        conjugate gradient steps. Both are quicker at high ranks. "auto" chooses by the rank and the weights.
    sample_size : about how many users, and items, a joint search moves.
    patience : stop this many sweeps after the highest validation NDCG, and keep the model that had it.
    dtype : "float32" or "float64", of the factors.
    checkpoint_every : sweeps between checkpoints.
    storage_options : for fsspec. They are never saved, pickled or printed.

    Attributes
    ----------
    unobserved_weight_ : the value that was used.
    user_biases_, item_biases_, mean_ : zeros, as this model has no biases.

    The others are those of `MatrixFactorization`.
    """

    def __init__(
        self,
        rank: int = 64,
        lam: float | str = "auto",
        unobserved_weight: float | str = "auto",
        confidence: str = "auto",
        nonnegative: bool = False,
        escape: Escape = "auto",
        max_sweeps: int = 50,
        tol: float = 1e-3,
        random_state: Seed = 0,
        checkpoint: PathLike | None = None,
        *,
        penalty: str = "frequency",
        alpha: float | None = None,
        solver: str = "auto",
        sample_size: int = 50,
        patience: int | None = None,
        dtype: DTypeLike = "float32",
        checkpoint_every: int = 5,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        self.rank = rank
        self.lam = lam
        self.unobserved_weight = unobserved_weight
        self.confidence = confidence
        self.nonnegative = nonnegative
        self.escape = escape
        self.max_sweeps = max_sweeps
        self.tol = tol
        self.random_state = random_state
        self.checkpoint = checkpoint
        self.penalty = penalty
        self.alpha = alpha
        self.solver = solver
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
        X : `Ratings`, a store or anything that `ingest` takes, with or without a column of strengths.
        y : (n,) strengths, if `X` is (n, 2) pairs of user and item.
        validation : other events, whose NDCG at 10 is added to each step of the history.

        The others are those of `MatrixFactorization.fit`.
        """
        settings = self._settings()
        start = checked_init(init, settings.rank)
        return self._fit(settings, self._training_ratings(X, y), start, validation, callback)


@loadable
class ImplicitFactorizationCV(CrossValidated, EventModel):
    """Chooses the rank, lam and the unobserved weight by cross-validation, then fits all events with them.

    Each fold holds out a random share of the pairs, and scores lists of 10 for up to 5,000 of its users.

    Parameters
    ----------
    ranks : one rank or several.
    lams, unobserved_weights : several numbers, or None for three values around the automatic one, and more where
        the best of those is the first or the last.
    cv : the number of folds.
    metric : "ndcg", "recall" or "precision".

    The others are those of `ImplicitFactorization`.

    Attributes
    ----------
    rank_, lam_, unobserved_weight_ : the choice.
    best_score_ : its mean score over the folds.
    cv_results_ : a row for each rank, unobserved_weight, lam and fold, with its ndcg, recall, precision and sweeps.

    The others are those of `ImplicitFactorization`.
    """

    _SINGLE = ImplicitFactorization
    _SCORES: ClassVar = {"ndcg": -1, "recall": -1, "precision": -1}

    @property
    def _around_automatic(self) -> dict[str, Sequence[float]]:
        return {"unobserved_weight": (1.0,) if self.alpha else (0.5, 1.0, 2.0), "lam": (0.6, 1.0, 1.5)}

    def __init__(
        self,
        ranks: int | Sequence[int] = (64,),
        lams: Sequence[float] | None = None,
        unobserved_weights: Sequence[float] | None = None,
        cv: int = 5,
        metric: str = "ndcg",
        *,
        confidence: str = "auto",
        nonnegative: bool = False,
        escape: Escape = "auto",
        max_sweeps: int = 50,
        tol: float = 1e-3,
        random_state: Seed = 0,
        penalty: str = "frequency",
        alpha: float | None = None,
        solver: str = "auto",
        sample_size: int = 50,
        dtype: DTypeLike = "float32",
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        self.ranks = ranks
        self.lams = lams
        self.unobserved_weights = unobserved_weights
        self.cv = cv
        self.metric = metric
        self.confidence = confidence
        self.nonnegative = nonnegative
        self.escape = escape
        self.max_sweeps = max_sweeps
        self.tol = tol
        self.random_state = random_state
        self.penalty = penalty
        self.alpha = alpha
        self.solver = solver
        self.sample_size = sample_size
        self.dtype = dtype
        self.storage_options = storage_options
