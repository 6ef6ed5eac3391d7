"""What a fitted factorization adds to a recommender, whichever estimator fitted it."""

import copy
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import asdict, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import NotFittedError

from dist_escape.checks import check_choice
from dist_escape.core.protocols import Step
from dist_escape.errors import InputError
from dist_escape.factorization.api.parameters import checked_settings
from dist_escape.factorization.api.recommender import Recommender, read_only
from dist_escape.factorization.api.saving import Contents, SavedContents
from dist_escape.factorization.api.stored import Format, contents_of, named_parameters, read_result
from dist_escape.factorization.engine.fit import Init, fit
from dist_escape.factorization.engine.fitted import FitResult, Fitted
from dist_escape.factorization.engine.settings import FitSettings, Recipe
from dist_escape.factorization.engine.validation import HeldOut
from dist_escape.factorization.serving.embedding import Embedding
from dist_escape.factorization.serving.encoders import embedding_of
from dist_escape.factorization.serving.fold_in import fold_in
from dist_escape.ratings.ingest.arguments import ArgumentReader, is_few_rows
from dist_escape.ratings.ingest.sources import RatingsLike
from dist_escape.ratings.shard import ITEMS, USERS
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.runtime.scheduler import in_this_thread
from dist_escape.storage.archive import Archive
from dist_escape.tables.options import ReadOptions


class _NotFitted(NotFittedError, InputError):
    pass


class FactorModel(Recommender):
    """The fitted surface that all factorization models share.

    Attributes
    ----------
    user_ids_, item_ids_ : the ids, in increasing order.
    user_factors_, item_factors_ : (n_users, rank) and (n_items, rank). They are read-only, or Dask arrays if they
        stayed on a cluster.
    user_biases_, item_biases_, mean_ : zero in a model without biases.
    lam_, rank_, objective_, n_sweeps_, stop_reason_, history_ : of the fit.
    """

    _TITLE: ClassVar[str]
    _FORMAT: ClassVar[Format]
    _METRICS: ClassVar[Sequence[str]]  # of validation, as the history has them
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
        return read_only(self._fitted.sides[USERS].ids.array)

    @property
    def user_factors_(self) -> Any:
        return read_only(self._fitted.sides[USERS].array("factors"))

    @property
    def item_factors_(self) -> Any:
        return read_only(self._fitted.sides[ITEMS].array("factors"))

    @property
    def user_biases_(self) -> Any:
        return read_only(self._fitted.sides[USERS].array("bias"))

    @property
    def item_biases_(self) -> Any:
        return read_only(self._fitted.sides[ITEMS].array("bias"))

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
    ) -> Any:
        """A prediction for each pair, of shape (n,).

        Ratings are clipped to the training range, and a pair with an unseen user or item gets the mean plus whichever
        bias is known. A model of events gives such a pair 0. For a Dask frame whose rows may come in another order
        each time, a warning says to persist it first.

        Parameters
        ----------
        pairs : an (n, 2) array, or a frame or file with a user and an item column. The columns may have the names
            that they had in the fit.

        The others are those of `ingest`.
        """
        reader = self._reader({"user": user, "item": item, "options": ReadOptions.of(read_options)})
        return reader.for_each_pair(pairs, self._fitted.predict_ids)[0]

    def fold_in(self, X: RatingsLike, y: ArrayLike | None = None, *, side: str = "users") -> Self:
        """A new model that also knows the users, or the items, of these ratings. The other side stays as it is.

        One that the model knows is solved anew from these ratings alone, with a warning. A rating is passed over
        if the model does not know its id on the other side.

        Parameters
        ----------
        side : "users" or "items".

        The others are those of `MatrixFactorization.fit`.
        """
        which = checked_side(side)
        is_small = is_few_rows(X) and all(each.is_at_hand for each in self._fitted.sides)
        with in_this_thread() if is_small else nullcontext():
            return self._extended(fold_in(self._fitted, self._new_ratings(X, y), which))

    @property
    def _embedding(self) -> Embedding:
        return embedding_of(self._outcome.fitted)

    @property
    def _training(self) -> dict[str, Any]:
        return self._outcome.training

    def _contents(self) -> Contents:
        return contents_of(self._outcome, self._FORMAT, self._selection())

    def _stored_parameters(self) -> dict[str, Any]:
        return named_parameters(super()._stored_parameters())

    @classmethod
    def _reads(cls, archive: Archive) -> bool:
        return super()._reads(archive) and not archive.metadata.get("selection")

    def _restore(self, saved: SavedContents) -> None:
        self._result = read_result(saved, self._FORMAT)

    def _new_ratings(self, X: RatingsLike, y: ArrayLike | None) -> ShardedRatings:
        """A sparse matrix of newcomers need not have the model's shape."""
        return replace(self._reader(), fitted_ids=None).ratings(X, y)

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
        reader = ArgumentReader(self.storage_options, ratings.reading, ratings.ids, None, self._IS_OF_EVENTS)
        held_out = None if validation is None else self._scorer(reader.ratings(validation), ratings)
        self._result = result = fit(ratings, settings, init, held_out, callback)
        if held_out:
            result.held_out["validation"] = held_out.beside_baseline(result.fitted)
        return self


def checked_side(side: str) -> int:
    return ITEMS if check_choice("side", side, ("users", "items")) == "items" else USERS


def checked_init(init: object, rank: int) -> Init:
    if isinstance(init, FactorModel):
        if init.rank_ > rank:
            raise InputError(f"The earlier model has rank {init.rank_}, above rank={rank}. Raise the rank.")
        return init._fitted
    if init is None or (isinstance(init, tuple | list) and len(init) == 2):
        return init
    raise InputError(f"init must be a pair (P, Q) or a fitted model, not a {type(init).__name__}.")
