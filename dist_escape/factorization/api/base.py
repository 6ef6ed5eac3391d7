"""What a fitted factorization can do, whichever estimator fitted it."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from dist_escape.checks import check_integer, check_number
from dist_escape.core.protocols import Step
from dist_escape.errors import InputError
from dist_escape.factorization.api.parameters import checked_settings
from dist_escape.factorization.api.stored import Format, save_model, stored_parameters
from dist_escape.factorization.engine.fit import Init, fit
from dist_escape.factorization.engine.fitted import FitResult, Fitted
from dist_escape.factorization.engine.settings import FitSettings, Recipe
from dist_escape.factorization.engine.validation import HeldOut
from dist_escape.factorization.serving import ranking
from dist_escape.factorization.serving.fold_in import fold_in
from dist_escape.factorization.serving.ranking_metrics import RankingScorer
from dist_escape.factorization.serving.similarity import similar_items
from dist_escape.ratings.ingest.arguments import ArgumentReader, IdsLike, is_few_rows
from dist_escape.ratings.ingest.sources import RatingsLike
from dist_escape.ratings.shard import ITEMS, USERS
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.scheduler import in_this_thread
from dist_escape.storage.location import Location, PathLike
from dist_escape.storage.redaction import RedactingEstimator
from dist_escape.tables.options import ReadOptions
from dist_escape.tables.writer import write_table


class _NotFitted(NotFittedError, InputError):
    pass


class FactorModel(RedactingEstimator):
    """The fitted surface that all factorization models share.

    Attributes
    ----------
    user_ids_, item_ids_ : the ids, in increasing order.
    user_factors_, item_factors_ : (n_users, rank) and (n_items, rank). Dask arrays if they stayed on a cluster.
    user_biases_, item_biases_, mean_ : zero in a model without biases.
    lam_, rank_, objective_, n_sweeps_, stop_reason_, history_ : of the fit.
    """

    _TITLE: ClassVar[str]
    _FORMAT: ClassVar[Format]
    _METRICS: ClassVar[Sequence[str]]  # of validation, as the history has them
    _IS_OF_EVENTS: ClassVar[bool] = False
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
        scores = frame[[f"validation_{metric}" for metric in self._METRICS]].astype(float)
        return frame.drop(columns=frame.filter(like="validation_")).join(scores)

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
            **self._terms(),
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
        """A prediction for each pair, of shape (n,).

        Ratings are clipped to the training range, and a pair with an unseen user or item gets the mean plus whichever
        bias
        is known. A model of events gives such a pair 0.

        Parameters
        ----------
        pairs : an (n, 2) array, or a frame or file with a user and an item column. The columns may have the names
            that they had in the fit.

        The others are those of `ingest`.
        """
        reader = self._reader({"user": user, "item": item, "options": ReadOptions.of(read_options)})
        return self._fitted.predict_ids(*reader.pairs(pairs))

    def recommend(
        self,
        users: IdsLike = None,
        n: int = 10,
        exclude: "RatingsLike | None" = None,
        *,
        items: IdsLike = None,
        exclude_items: IdsLike = None,
    ) -> pd.DataFrame:
        """Each user's best items.

        Parameters
        ----------
        users : one id or several. None is all of them. An unseen user gets the most popular items from a model of
            events, and the items with the largest biases from a model of ratings.
        n : the length of each list. It is shorter where too few items are left.
        exclude : pairs to leave out, such as the training ratings, in any form that names pairs. A sparse matrix
            is the whole one, or has a row for each of `users`.
        items : the only items that may be listed, such as those in stock.
        exclude_items : items that are never listed.

        Returns
        -------
        A frame with the columns user, item, score (the prediction, not clipped) and rank (from 1).
        """
        first, *others = self._recommendations(users, n, exclude, items, exclude_items)
        return pd.concat([first, *others], ignore_index=True) if others else first

    def write_recommendations(
        self,
        path: PathLike,
        users: IdsLike = None,
        n: int = 10,
        exclude: "RatingsLike | None" = None,
        *,
        items: IdsLike = None,
        exclude_items: IdsLike = None,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """`recommend`, written to a Parquet or CSV file batch by batch, so that memory stays bounded.

        Parameters
        ----------
        path : a path or URL that ends in .parquet, .csv, .tsv or .csv.gz.

        The others are those of `MatrixFactorization.recommend` and `MatrixFactorization.save`.
        """
        frames = self._recommendations(users, n, exclude, items, exclude_items)
        options = storage_options or self.storage_options
        write_table(frames, path, overwrite=overwrite, storage_options=options)

    def evaluate_ranking(
        self,
        test: RatingsLike,
        n: int = 10,
        exclude: "RatingsLike | None" = None,
        threshold: float | None = None,
        *,
        baseline: bool | None = None,
    ) -> dict[str, float]:
        """How well each user's list finds their test items.

        Parameters
        ----------
        test : the held-out ratings or events, in any form that `fit` takes.
        threshold : only test ratings from this value up are relevant. By default all are.
        baseline : add "coverage", the share of the items that is in any list, and all four scores for the most
            popular items, as "popular_ndcg" and so on. That is the default for a model of events.

        The others are those of `MatrixFactorization.recommend`.

        Returns
        -------
        A dict with "precision", "recall" and "ndcg", as means over "n_users" users.
        """
        threshold = None if threshold is None else check_number("threshold", threshold)
        reader, n = self._reader(), check_integer("n", n, 1)
        scorer = RankingScorer(reader.ratings(test), self._fitted.ids, n, reader.pair_set(exclude), threshold)
        if self._IS_OF_EVENTS if baseline is None else baseline:
            return scorer.beside_baseline(self._fitted)
        return {name: value for name, value in scorer.scores(self._fitted).items() if name != "coverage"}

    def similar_items(self, items: IdsLike, n: int = 10, *, min_ratings: int | None = None) -> pd.DataFrame:
        """The nearest others to each item, by the cosine of their factors.

        Parameters
        ----------
        items : one id or several.
        n : how many for each.
        min_ratings : only items with so many training ratings are listed. The default is 10, or less where under a
            quarter of the items have so many.

        Returns
        -------
        A frame with the columns item, similar_item, score and rank (from 1).
        """
        least = None if min_ratings is None else check_integer("min_ratings", min_ratings)
        return similar_items(self._fitted, self._reader().ids(items, ITEMS), check_integer("n", n, 1), least)

    def fold_in(self, X: RatingsLike, y: ArrayLike | None = None) -> Self:
        """A new model that also knows the users of these ratings. Items stay as they are.

        A user whom the model knows is solved anew from these ratings alone, with a warning.

        Parameters
        ----------
        They are those of `MatrixFactorization.fit`.
        """
        is_small = is_few_rows(X) and all(side.is_at_hand for side in self._fitted.sides)
        with in_this_thread() if is_small else nullcontext():
            return self._extended(
                fold_in(self._fitted, replace(self._reader(), fitted_ids=None).ratings(X, y))
            )

    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Write the model as zarr, for `dist_escape.load`. An old one stays whole until the new one is.

        Parameters
        ----------
        path : a path or URL.
        overwrite : replace what is there.
        storage_options : for fsspec.
        """
        location = Location.of(path, storage_options or self.storage_options)
        more = {"parameters": stored_parameters(self.get_params(deep=False)), "selection": self._selection()}
        save_model(location, self._FORMAT, self._outcome, more, overwrite)

    def _extended(self, fitted: Fitted) -> Self:
        extended = copy.copy(self)
        extended.storage_options, extended._result = (
            self.storage_options,
            replace(self._outcome, fitted=fitted),
        )
        return extended

    def _recipe(self, given: dict[str, Any]) -> Recipe:
        raise NotImplementedError

    def _scorer(self, held_out: ShardedRatings, train: ShardedRatings) -> HeldOut:
        """For scoring again and again."""
        raise NotImplementedError

    def _terms(self) -> dict[str, Any]:
        """What `describe` says of the model's own parameters."""
        raise NotImplementedError

    def _selection(self) -> dict[str, Any] | None:
        """What cross-validation found, where there was one."""
        return None

    def _settings(self) -> FitSettings:
        given = self.get_params(deep=False)
        return checked_settings(given, self._recipe(given))

    def _training_ratings(self, X: RatingsLike, y: ArrayLike | None) -> ShardedRatings:
        return ArgumentReader(self.storage_options, implicit=self._IS_OF_EVENTS).ratings(X, y)

    def _fit(
        self,
        settings: FitSettings,
        ratings: ShardedRatings,
        init: Init = None,
        validation: "RatingsLike | None" = None,
        callback: Callable[[Step], object] | None = None,
    ) -> Self:
        reader = ArgumentReader(self.storage_options, ratings.columns, ratings.ids, None, self._IS_OF_EVENTS)
        held_out = None if validation is None else self._scorer(reader.ratings(validation), ratings)
        self._result = result = fit(ratings, settings, init, held_out, callback)
        if held_out:
            result.held_out["validation"] = held_out.beside_baseline(result.fitted)
        return self

    def _recommendations(
        self, users: IdsLike, n: int, exclude: "RatingsLike | None", *items: IdsLike
    ) -> Iterator[pd.DataFrame]:
        reader = self._reader()
        asked = None if users is None else reader.ids(users, USERS)
        candidates, blocked = (None if ids is None else reader.ids(ids, ITEMS) for ids in items)
        allowed = ranking.allowed_items(self._fitted.ids[ITEMS], candidates, blocked)
        n, seen = check_integer("n", n, 1), reader.pair_set(exclude, asked)
        return ranking.recommendations(self._fitted, asked, n, seen, allowed)

    def _reader(self, given: dict[str, Any] | None = None) -> ArgumentReader:
        columns = self._outcome.training.get("columns", {})
        return ArgumentReader(self.storage_options, columns, self._fitted.ids, given, self._IS_OF_EVENTS)


def checked_init(init: object, rank: int) -> Init:
    if isinstance(init, FactorModel):
        if init.rank_ > rank:
            raise InputError(f"The earlier model has rank {init.rank_}, above rank={rank}. Raise the rank.")
        return init._fitted
    if init is None or (isinstance(init, tuple | list) and len(init) == 2):
        return init
    raise InputError(f"init must be a pair (P, Q) or a fitted model, not a {type(init).__name__}.")
