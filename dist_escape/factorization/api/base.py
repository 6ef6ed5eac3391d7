"""What a fitted factorization can do, whichever estimator fitted it."""

import copy
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.exceptions import NotFittedError

from dist_escape.checks import check_integer, check_number
from dist_escape.errors import InputError
from dist_escape.factorization.api.stored import save_model
from dist_escape.factorization.engine.fitted import FitResult, Fitted
from dist_escape.factorization.engine.memory import place_shards
from dist_escape.factorization.engine.problem import Factorization
from dist_escape.factorization.serving import ranking
from dist_escape.factorization.serving.fold_in import fold_in
from dist_escape.factorization.serving.optimality import optimality_gap
from dist_escape.factorization.serving.scoring import Scorer
from dist_escape.ratings.ingest.arguments import ArgumentReader, IdsLike
from dist_escape.ratings.ingest.sources import RatingsLike
from dist_escape.ratings.shard import ITEMS, USERS
from dist_escape.storage.location import Location, PathLike
from dist_escape.storage.redaction import RedactingEstimator
from dist_escape.tables.options import ReadOptions
from dist_escape.tables.writer import write_table


class _NotFitted(NotFittedError, InputError):
    pass


class FactorModel(RegressorMixin, RedactingEstimator):
    """The methods and attributes that `MatrixFactorization` and `MatrixFactorizationCV` share."""

    _result: FitResult

    def __sklearn_is_fitted__(self) -> bool:
        return "_result" in vars(self)

    @property
    def _outcome(self) -> FitResult:
        if not self.__sklearn_is_fitted__():
            raise _NotFitted(f"This {type(self).__name__} is not fitted yet. Call fit first.")
        return self._result

    @property
    def _fitted(self) -> Fitted:
        return self._outcome.fitted

    @property
    def objective_(self) -> float:
        return self._outcome.objective

    @property
    def n_sweeps_(self) -> int:
        return self._outcome.sweeps

    @property
    def stop_reason_(self) -> str:
        """One of "converged", "max_sweeps", "early_stopping" and "callback"."""
        return self._outcome.stop_reason

    @property
    def history_(self) -> pd.DataFrame:
        """A row per step, with the fields of `Step`."""
        frame = pd.DataFrame(map(asdict, self._outcome.history))
        return frame.astype({"validation_rmse": float, "validation_mae": float})

    @property
    def lam_(self) -> float:
        return self._fitted.model.lam

    @property
    def rank_(self) -> int:
        return self._fitted.sides[USERS].rank

    @property
    def mean_(self) -> float:
        """The constant of the model: the mean rating, or 0 without biases."""
        return self._fitted.model.mean

    @property
    def user_ids_(self) -> np.ndarray:
        return self._fitted.sides[USERS].ids.array

    @property
    def item_ids_(self) -> np.ndarray:
        return self._fitted.sides[ITEMS].ids.array

    @property
    def user_factors_(self) -> Any:
        return self._fitted.sides[USERS].array("factors")

    @property
    def item_factors_(self) -> Any:
        return self._fitted.sides[ITEMS].array("factors")

    @property
    def user_biases_(self) -> Any:
        return self._fitted.sides[USERS].array("bias")

    @property
    def item_biases_(self) -> Any:
        return self._fitted.sides[ITEMS].array("bias")

    def describe(self) -> dict[str, Any]:
        """The size of the model, its settings, and how its fit ended."""
        fitted, outcome = self._fitted, self._outcome
        return {
            "n_ratings": outcome.training["n_ratings"],
            "n_users": len(fitted.sides[USERS].ids),
            "n_items": len(fitted.sides[ITEMS].ids),
            "rank": self.rank_,
            "lam": self.lam_,
            "penalty": fitted.model.penalty,
            "biases": fitted.model.lam_bias is not None,
            "objective": outcome.objective,
            "sweeps": outcome.sweeps,
            "stop_reason": outcome.stop_reason,
            "seconds": outcome.history[-1].seconds,
        }

    def predict(
        self,
        pairs: RatingsLike,
        *,
        user: str | int | None = None,
        item: str | int | None = None,
        **read_options: Any,
    ) -> np.ndarray:
        """Ratings for a frame with user and item, or an (n, 2) array, clipped to the training range.

        A pair with an unseen user or item gets the mean plus whichever bias is known. Columns may have the
        names that they had in the fit. `user`, `item` and `read_options` are those of `ingest`.
        """
        reader = self._reader({"user": user, "item": item, "options": ReadOptions.of(read_options)})
        return self._fitted.predict_ids(*reader.pairs(pairs))

    def evaluate(self, test: RatingsLike, y: ArrayLike | None = None) -> dict[str, float]:
        """{"rmse", "mae", "n", "n_unseen"} on other ratings, given in any form that `fit` takes."""
        fitted = self._fitted
        scorer = Scorer(self._reader().ratings(test, y), fitted.ids)
        return scorer.scores([side.blocks() for side in fitted.sides], fitted.model)

    def recommend(
        self, users: IdsLike = None, n: int = 10, exclude: "RatingsLike | None" = None
    ) -> pd.DataFrame:
        """Each user's `n` best items, leaving out the pairs in `exclude`: user, item, score, rank.

        `users=None` is all of them. Scores are not clipped. An unseen user gets the items with the largest biases.
        `exclude` is anything that names pairs. A sparse matrix is the whole one, or has a row for each of `users`.
        """
        return pd.concat(self._recommendations(users, n, exclude), ignore_index=True)

    def write_recommendations(
        self,
        path: PathLike,
        users: IdsLike = None,
        n: int = 10,
        exclude: "RatingsLike | None" = None,
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """`recommend`, written to a Parquet or CSV file batch by batch, so that memory stays bounded."""
        frames = self._recommendations(users, n, exclude)
        options = storage_options or self.storage_options
        write_table(frames, path, overwrite=overwrite, storage_options=options)

    def evaluate_ranking(
        self,
        test: RatingsLike,
        n: int = 10,
        exclude: "RatingsLike | None" = None,
        threshold: float | None = None,
    ) -> dict[str, float]:
        """{"precision", "recall", "ndcg", "n_users"} at `n`. Test ratings from `threshold` up are relevant."""
        threshold = None if threshold is None else check_number("threshold", threshold)
        reader, n = self._reader(), check_integer("n", n, 1)
        return ranking.metrics(self._fitted, reader.ratings(test), n, reader.pair_set(exclude), threshold)

    def similar_items(self, items: IdsLike, n: int = 10) -> pd.DataFrame:
        """The `n` nearest others to each item by the cosine of their factors: item, similar_item, score, rank."""
        return ranking.similar_items(self._fitted, self._reader().ids(items, ITEMS), check_integer("n", n, 1))

    def fold_in(self, X: RatingsLike, y: ArrayLike | None = None) -> Self:
        """A new model that also knows the users of these ratings. Items stay as they are.

        A user whom the model knows is solved anew from these ratings alone.
        """
        extended = copy.copy(self)
        extended.storage_options = self.storage_options
        fitted = fold_in(self._fitted, replace(self._reader(), fitted_ids=None).ratings(X, y))
        extended._result = replace(self._outcome, fitted=fitted)
        return extended

    def optimality_gap(self, ratings: RatingsLike) -> float:
        """At most how far the objective on the training `ratings` is above its global minimum.

        The bound covers models of every rank, so it is small only when the rank does not limit the fit.
        """
        fitted, training = self._fitted, self._reader().ratings(ratings)
        pairs = list(zip(fitted.sides, training.sides, strict=True))
        if not all(side.ids.values.equals(layout.ids.values) for side, layout in pairs):
            raise InputError("The model has other users or items than these. Give its training ratings.")
        problem = Factorization(place_shards(training, self.rank_, fitted.sides[USERS].dtype), fitted.model)
        users, items = (side.blocks(layout.bounds) for side, layout in pairs)
        return optimality_gap(problem, (users, items))

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Write the model as zarr, for `dist_escape.load`. An old one stays whole until the new one is."""
        location = Location.of(path, storage_options or self.storage_options)
        save_model(location, self._outcome, self.get_params(deep=False), self._selection(), overwrite)

    def _selection(self) -> dict[str, Any] | None:
        """What cross-validation found, where there was one."""
        return None

    def _recommendations(
        self, users: IdsLike, n: int, exclude: "RatingsLike | None"
    ) -> Iterator[pd.DataFrame]:
        asked = None if users is None else self._reader().ids(users, USERS)
        n, seen = check_integer("n", n, 1), self._reader().pair_set(exclude, asked)
        return ranking.recommendations(self._fitted, asked, n, seen)

    def _reader(self, given: dict[str, Any] | None = None) -> ArgumentReader:
        columns = self._outcome.training.get("columns", {})
        return ArgumentReader(self.storage_options, columns, self._fitted.ids, given)
