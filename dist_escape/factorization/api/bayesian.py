"""The estimator of rating values that has nothing to tune."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

from numpy.typing import ArrayLike, DTypeLike

from dist_escape.checks import Seed
from dist_escape.core.protocols import Step
from dist_escape.errors import InputError
from dist_escape.factorization.api.base import checked_side
from dist_escape.factorization.api.explicit import RatingModel
from dist_escape.factorization.api.parameters import checked_settings
from dist_escape.factorization.api.recommender import loadable
from dist_escape.factorization.api.stored import BAYESIAN
from dist_escape.factorization.engine.fitted import FittedBayesian
from dist_escape.factorization.engine.settings import FitSettings
from dist_escape.factorization.recipes.bayesian import BayesianRecipe
from dist_escape.factorization.serving.fold_in import add_unrated, fold_in
from dist_escape.factorization.serving.uncertainty import rating_std
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.ingest.features import (
    NO_FEATURES,
    FeatureScale,
    FeaturesLike,
    FeatureTable,
    read_features,
)
from dist_escape.ratings.ingest.sources import RatingsLike
from dist_escape.ratings.shard import SIDE_NAMES
from dist_escape.storage.location import PathLike
from dist_escape.tables.options import ReadOptions

# What a sampler has no use for.
_FIXED = {
    "escape": None,
    "tol": 0,
    "patience": None,
    "nonnegative": False,
    "solver": "exact",
    "sample_size": 1,
}


@loadable
class BayesianFactorization(RatingModel):
    """Predicts ratings by Gibbs sampling, which learns from the data how strongly to penalize.

    A rating is mean + a_u + b_i + p_u . q_i plus noise. Each user's and each item's numbers have a prior that is
    learned from who rated what, and from any features that you give. The result is the average over the sweeps,
    which is an ordinary factor model.

    Parameters
    ----------
    rank : the length of p_u and q_i, up to 1024. Too high a rank costs time, and no accuracy.
    max_sweeps : how many sweeps are run and averaged.
    random_state : the seed of all draws.
    checkpoint : a path or URL at which progress is saved. The same call resumes from it.
    dtype : "float32" or "float64", of the factors.
    checkpoint_every : sweeps between checkpoints.
    storage_options : for fsspec. They are never saved, pickled or printed.

    Attributes
    ----------
    user_ids_, item_ids_ : (n_users,) and (n_items,), in increasing order, with the ids that have only features.
    noise_std_ : the spread of a rating around its true value.
    objective_ : the squared error of the last draw on the training ratings. In `history_` it rises and falls, and
        levels off once the chain has settled.
    lam_ : not available, as this model has no penalty.

    The others are those of `MatrixFactorization`.
    """

    _TITLE, _FORMAT = "Bayesian factorization", BAYESIAN

    def __init__(
        self,
        rank: int = 32,
        max_sweeps: int = 100,
        random_state: Seed = 0,
        checkpoint: PathLike | None = None,
        *,
        dtype: DTypeLike = "float32",
        checkpoint_every: int = 5,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        self.rank = rank
        self.max_sweeps = max_sweeps
        self.random_state = random_state
        self.checkpoint = checkpoint
        self.dtype = dtype
        self.checkpoint_every = checkpoint_every
        self.storage_options = storage_options

    @property
    def _fitted(self) -> FittedBayesian:
        return cast(FittedBayesian, self._outcome.fitted)

    @property
    def lam_(self) -> float:
        raise AttributeError("A BayesianFactorization has no lam: it learns its priors.")

    @property
    def noise_std_(self) -> float:
        return self._fitted.model.noise_variance**0.5

    def fit(
        self,
        X: RatingsLike,
        y: ArrayLike | None = None,
        *,
        user_features: FeaturesLike = None,
        item_features: FeaturesLike = None,
        validation: "RatingsLike | None" = None,
        callback: Callable[[Step], Any] | None = None,
    ) -> Self:
        """Fit the model, and return it.

        Parameters
        ----------
        user_features, item_features : a frame indexed by id, or a file whose first column is the id. It may hold
            numbers, dates, categories, lists such as "Action|Comedy", and missing cells. An id with features and no
            ratings becomes part of the model.
        validation : other ratings. The error of the average so far on them is added to each step of the history.

        The others are those of `MatrixFactorization.fit`.
        """
        settings, ratings = self._settings(), self._training_ratings(X, y)
        tables = self._tables((user_features, item_features), ratings.ids, ratings.columns)
        scales = list(map(_scale_of, tables, ratings.ids, SIDE_NAMES))
        recipe = BayesianRecipe(
            features=list(map(FeatureScale.for_rows, scales, tables, ratings.ids)), scales=scales
        )
        self._fit(replace(settings, recipe=recipe), ratings, None, validation, callback)
        for side, table in enumerate(tables):
            self._result = replace(self._result, fitted=add_unrated(self._fitted, side, table))
        return self

    def predict(
        self,
        pairs: RatingsLike,
        *,
        return_std: bool = False,
        user: str | int | None = None,
        item: str | int | None = None,
        **read_options: Any,
    ) -> Any:
        """A rating for each pair, of shape (n,), clipped to the training range.

        An unseen user or item counts as a typical one.

        Parameters
        ----------
        return_std : return (mean, std), where std is the standard deviation of a new rating, with its noise.

        The others are those of `MatrixFactorization.predict`.
        """
        reader = self._reader({"user": user, "item": item, "options": ReadOptions.of(read_options)})
        if not return_std:
            return reader.for_each_pair(pairs, self._fitted.predict_ids)[0]
        return tuple(reader.for_each_pair(pairs, self._fitted.predict_ids, partial(rating_std, self._fitted)))

    def fold_in(
        self,
        X: "RatingsLike | None" = None,
        y: ArrayLike | None = None,
        *,
        side: str = "users",
        user_features: FeaturesLike = None,
        item_features: FeaturesLike = None,
    ) -> Self:
        """A new model that also knows the users, or the items, of these ratings, and all that have these features.

        A known one of that side who is in `X` is solved anew from these ratings and features alone, with a warning.
        All other known ones stay as they are.

        Parameters
        ----------
        side : "users" or "items".
        user_features, item_features : as in `fit`, with the columns that they had there.

        The others are those of `MatrixFactorization.fit`.
        """
        fitted, which = self._fitted, checked_side(side)
        tables = self._tables((user_features, item_features), fitted.ids, self._outcome.training["columns"])
        if X is None and not any(tables):
            raise InputError("There is nothing to fold in. Give ratings, user_features or item_features.")
        for name, table, learned in zip(SIDE_NAMES, tables, fitted.posterior.sides, strict=True):
            if table and not learned.scale.encoding.codes:
                raise InputError(f"The model was fitted without {name}_features. Fit it again with them.")
        fitted = add_unrated(fitted, 1 - which, tables[1 - which])
        if X is not None:
            fitted = fold_in(fitted, self._new_ratings(X, y), which, tables[which])
        return self._extended(add_unrated(fitted, which, tables[which]))

    def _tables(
        self, given: tuple[FeaturesLike, ...], ids: list[IdTable], columns: dict[str, str]
    ) -> list[FeatureTable | None]:
        sides = zip(given, SIDE_NAMES, ids, strict=True)
        return [
            read_features(each, name, known, columns.get(name), self.storage_options)
            for each, name, known in sides
        ]

    def _settings(self) -> FitSettings:
        return checked_settings(_FIXED | self.get_params(deep=False), BayesianRecipe())

    def _terms(self) -> dict[str, Any]:
        sides = zip(SIDE_NAMES, self._fitted.posterior.sides, strict=True)
        features = {
            f"{name}_features": side.scale.encoding.summary()
            for name, side in sides
            if side.scale.encoding.codes
        }
        return {"noise_std": self.noise_std_, **features}


def _scale_of(table: FeatureTable | None, rated: IdTable, role: str) -> FeatureScale:
    if table is None:
        return NO_FEATURES
    if not (has_ratings := rated.find(table.ids) >= 0).any():
        raise InputError(
            f"None of the ids in {role}_features has a rating. They must be a frame's index, or a file's first column."
        )
    return FeatureScale.of(table.frame[has_ratings], role)
