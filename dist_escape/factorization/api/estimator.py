"""`MatrixFactorization`."""

from collections.abc import Callable, Sequence
from typing import Any, Self

from numpy.typing import ArrayLike, DTypeLike

from dist_escape.checks import Seed
from dist_escape.core.protocols import Escape, Step
from dist_escape.errors import InputError
from dist_escape.factorization.api.base import FactorModel
from dist_escape.factorization.api.parameters import checked_settings
from dist_escape.factorization.engine.fit import Init, fit
from dist_escape.factorization.engine.settings import FitSettings
from dist_escape.factorization.serving.scoring import Scorer
from dist_escape.ratings.ingest.arguments import ArgumentReader
from dist_escape.ratings.ingest.sources import RatingsLike
from dist_escape.storage.location import PathLike


class MatrixFactorization(FactorModel):
    """Factorizes ratings by alternating least squares, with searches over other subspaces.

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
    escape : "auto"; None for plain sweeps; "scaling", "random", "greedy", "rebalance", "extrapolate" or
        "spectral"; a `Search`; or a list of these.
    max_sweeps : the most sweeps, extrapolated ones included.
    tol : stop when neither a sweep nor the searches lower the objective by this share. 0 runs all sweeps.
    random_state : the seed of the start and of the searches.
    checkpoint : a path or URL at which progress is saved. The same call resumes from it.
    lam_bias : the penalty on the biases.
    sample_size : about how many users, and items, a joint search moves.
    patience : stop this many sweeps after the lowest validation RMSE, and keep the model that had it.
    dtype : "float32" or "float64", of the factors.
    checkpoint_every : sweeps between checkpoints.
    storage_options : for fsspec. They are never saved, pickled or printed.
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
        """Fit `Ratings`, a store, anything that `ingest` takes, or (user, item) pairs with `y`.

        `init` is (P, Q), with rows in the order of the ratings' user_ids and item_ids, or an earlier model,
        whose users and items may differ. `validation` adds its error to each step of the history.
        `callback(step)` is called after each step, and stops the fit by returning True.
        """
        settings = self._settings()
        start = _checked_init(init, settings.rank)
        ratings = ArgumentReader(self.storage_options).ratings(X, y)
        reader = ArgumentReader(self.storage_options, ratings.columns, ratings.ids)
        held_out = None if validation is None else Scorer(reader.ratings(validation), ratings.ids)
        self._result = fit(ratings, settings, start, held_out, callback)
        return self

    def _settings(self) -> FitSettings:
        return checked_settings(self.get_params(deep=False))


def _checked_init(init: object, rank: int) -> Init:
    if isinstance(init, FactorModel):
        if init.rank_ > rank:
            raise InputError(f"The earlier model has rank {init.rank_}, above rank={rank}. Raise the rank.")
        return init._fitted
    if init is None or (isinstance(init, tuple | list) and len(init) == 2):
        return init
    raise InputError(f"init must be a pair (P, Q) or a fitted model, not a {type(init).__name__}.")
