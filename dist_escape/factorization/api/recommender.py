"""What every recommender can do, whatever model is behind it: lists, filters, neighbours, metrics and saving."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from dist_escape.checks import check_integer, check_number
from dist_escape.core.progress import logger
from dist_escape.errors import InputError
from dist_escape.factorization.api.parameters import check_flag
from dist_escape.factorization.api.saving import Contents, SavedContents, StoredKind, write_model
from dist_escape.factorization.serving.arguments.baskets import read_history
from dist_escape.factorization.serving.arguments.containers import Arguments
from dist_escape.factorization.serving.arguments.filters import allowed_items, excluded_pairs, filters_for
from dist_escape.factorization.serving.embedding import Embedding
from dist_escape.factorization.serving.explanation import explanation
from dist_escape.factorization.serving.export import export_vectors
from dist_escape.factorization.serving.id_lists import AskedIds
from dist_escape.factorization.serving.ranking import Audience, recommendations
from dist_escape.factorization.serving.ranking_metrics import RankingScorer
from dist_escape.factorization.serving.similarity import similarities, well_rated
from dist_escape.ratings.ingest.arguments import ArgumentReader, IdsLike
from dist_escape.ratings.ingest.sources import RatingsLike
from dist_escape.ratings.reading import Reading
from dist_escape.ratings.shard import ITEMS, USERS
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.storage.archive import Archive
from dist_escape.storage.location import Location, PathLike
from dist_escape.storage.parameters import as_json, without_secrets
from dist_escape.storage.redaction import RedactingEstimator
from dist_escape.tables.table import shown
from dist_escape.tables.writer import write_table
from dist_escape.warning import warn

Given: TypeAlias = dict[str, Any] | None  # a command's options for reading its files
R = TypeVar("R", bound="type[Recommender]")

_LOADABLE: "list[type[Recommender]]" = []


class Recommender(RedactingEstimator):
    """A subclass fits, and gives its `_embedding`, its `_training`, and the two halves of its stored form."""

    _FORMAT: ClassVar[StoredKind]
    _IS_OF_EVENTS: ClassVar[bool] = False

    @property
    def _embedding(self) -> Embedding:
        raise NotImplementedError

    @property
    def _training(self) -> Mapping[str, Any]:
        """Its "columns" and its "reading" say how the training rows were read, so that new ones are read alike."""
        return {}

    def _contents(self) -> Contents:
        raise NotImplementedError

    def _restore(self, saved: SavedContents) -> None:
        """Become the model whose `_contents` were saved."""
        raise NotImplementedError

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_embedding")

    @property
    def item_ids_(self) -> np.ndarray:
        return read_only(self._embedding.items.ids.array)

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
        exclude : pairs to leave out, such as the training ratings or `{user: [item, ...]}`, in any form that names
            pairs. A sparse matrix is the whole one, or has a row for each of `users`. A plain list of items is left
            out for all of them.
        items : the only items that may be listed, such as those in stock. `{user: [item, ...]}`, or a table of just
            users and items, gives each user their own, and then a user without any gets no list.
        exclude_items : items that are never listed, for all users or, in the same forms, for each.

        Returns
        -------
        A frame with the columns user, item, score (the prediction, not clipped) and rank (from 1).
        """
        return _joined(self._recommendations(users, n, exclude, items, exclude_items))

    def recommend_for(
        self,
        history: IdsLike,
        n: int = 10,
        *,
        items: IdsLike = None,
        exclude_items: IdsLike = None,
        repeats: bool = False,
    ) -> pd.DataFrame:
        """The best items for a basket or a visit, or for many. The model stays as it is.

        Items that the model does not know are passed over, and a history without any gets an unseen user's list.

        Parameters
        ----------
        history : a list of item ids, oldest first, or `{item: strength or rating}`. To a model of ratings, an item
            without one has the highest rating. Many histories are `{user: history}`, or anything that `ingest` takes.
        repeats : also list the items that are in the history.

        The others are those of `MatrixFactorization.recommend`.

        Returns
        -------
        The frame of `recommend`. The user of a single history is 0.
        """
        return _joined(self._recommendations_for(history, n, items, exclude_items, repeats))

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

    def explain(self, history: IdsLike, item: IdsLike, n: int | None = 5) -> pd.DataFrame:
        """How much each item of a history adds to the score that `recommend_for` gives an item.

        Parameters
        ----------
        history : one history, in any form that `recommend_for` takes.
        item : the id of the item whose score is explained.
        n : how many of the history's items are named, from the largest share down. None is all.

        Returns
        -------
        A frame with the columns part, item and share, whose shares add up to the score. After the rows whose part
        is "item" come "other items", if there are more than n, and "baseline", if part of the score is due to no item.
        """
        arguments, n = self._arguments(), None if n is None else check_integer("n", n, 1)
        asked = arguments.ids(item, ITEMS, "item")
        if asked.size != 1:
            raise InputError(f"item takes one id, not {asked.size:,}. Make a call for each.")
        if (row := int(asked.rows_in(arguments.embedding.item_finder)[0])) < 0:
            raise InputError(f"The model has no item {shown(asked.listed()[0])}, and so no score to explain.")
        return explanation(arguments.embedding, read_history(arguments, history).only_one(arguments), row, n)

    def similar_items(
        self,
        items: IdsLike = None,
        n: int = 10,
        *,
        among: IdsLike = None,
        exclude_items: IdsLike = None,
        min_ratings: int | None = None,
    ) -> pd.DataFrame:
        """The nearest others to each item, by the cosine of their factors.

        Parameters
        ----------
        items : one id or several. None is all of them. Unknown ones get no list, with a warning, and it is an error
            if none is known.
        n : how many for each.
        among : the only items that may be listed.
        exclude_items : items that are never listed.
        min_ratings : only items with so many training ratings are listed. The default is 10, or less where under a
            quarter of the items that may be listed have so many.

        Returns
        -------
        A frame with the columns item, similar_item, score and rank (from 1).
        """
        return _joined(self._similar_items(items, n, among, exclude_items, min_ratings))

    def similar_users(self, users: IdsLike = None, n: int = 10) -> pd.DataFrame:
        """The nearest others to each user, by the cosine of their factors.

        Parameters
        ----------
        users : one id or several. None is all of them. Unknown ones get no list, with a warning, and it is an error
            if none is known.
        n : how many for each.

        Returns
        -------
        A frame with the columns user, similar_user, score and rank (from 1).
        """
        return _joined(self._similar_users(users, n))

    def evaluate_ranking(
        self,
        test: RatingsLike,
        n: int = 10,
        exclude: "RatingsLike | None" = None,
        threshold: float | None = None,
        *,
        baseline: bool | None = None,
        interval: float | None = None,
        per_user: bool = False,
    ) -> Any:
        """How well each user's list finds their test items.

        Parameters
        ----------
        test : the held-out ratings or events, in any form that `fit` takes.
        n : the length of the lists.
        exclude : pairs that are left out of the lists, such as the training ratings. Test pairs among them can be
            in no list, so they are left out of the scores too.
        threshold : only test ratings from this value up are relevant. By default all are.
        baseline : add "coverage", the share of the items that is in any list, and all scores for the most popular
            items, as "popular_ndcg" and so on. That is the default for a model of events. A model that is
            behind them says so in the log.
        interval : a level such as 0.95. It adds the ends of a confidence interval for each mean, as "ndcg_low",
            "ndcg_high" and so on.
        per_user : return each user's scores in place of their means.

        Returns
        -------
        A dict with "precision", "recall", "ndcg", "hit_rate", "map" and "mrr", as means over "n_users" users.
        "n_excluded" counts the test pairs that were left out. "n_unknown_users" of the users are unknown to the model,
        and are scored by an unseen user's list; the means of the others alone are then "known_ndcg" and so on.
        With `per_user`, a frame with the columns user, known, n_relevant and those scores.
        """
        threshold = None if threshold is None else check_number("threshold", threshold)
        level = None if interval is None else check_number("interval", interval, above=0, below=1)
        if check_flag("per_user", per_user) and level:
            raise InputError("An interval is of a mean, and per_user gives no means. Leave one of them out.")
        arguments, reader, n = self._arguments(), self._reader(), check_integer("n", n, 1)
        embedding, baseline = arguments.embedding, self._IS_OF_EVENTS if baseline is None else baseline
        ratings = (reader if threshold is None else reader.with_values()).ratings(test)
        seen = excluded_pairs(arguments, exclude) if embedding.users else _as_histories(arguments, exclude)
        scorer = RankingScorer(ratings, embedding.items.ids, n, seen, threshold)
        if per_user:
            return scorer.per_user(embedding, baseline)
        scores = scorer.means(embedding, baseline, level)
        if not scores["n_users"]:
            raise InputError(scorer.why_nobody(scores["n_excluded"]))
        if scores["n_unknown_users"] > scores["n_users"] / 2:
            warn(
                f"The model does not know {scores['n_unknown_users']:,} of the {scores['n_users']:,} test users, so "
                "these scores are mostly those of the list for unseen users. Check the ids, or fold the users in."
            )
        if scores["ndcg"] < scores.get("popular_ndcg", 0):
            logger.warning(
                f"The lists are worse than the most popular items: NDCG {scores['ndcg']:.3g} against "
                f"{scores['popular_ndcg']:.3g}. {_why_behind(self._IS_OF_EVENTS, seen is not None)}"
            )
        return scores

    def export(
        self, folder: PathLike, *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Write items.parquet and users.parquet for a vector index, each with a column of ids and one named vector.

        The inner product of a user's vector and an item's is the score of `recommend`. In a model with biases, the
        vectors have two entries more than the rank for that.

        Parameters
        ----------
        folder : a path or URL.
        overwrite : replace those two files.
        storage_options : for fsspec.
        """
        export_vectors(
            self._embedding, Location.of(folder, storage_options or self.storage_options), overwrite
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
        location, contents = Location.of(path, storage_options or self.storage_options), self._contents()
        metadata = {**contents.metadata, "parameters": as_json(without_secrets(self._stored_parameters()))}
        write_model(location, self._FORMAT, replace(contents, metadata=metadata), overwrite)

    def _stored_parameters(self) -> dict[str, Any]:
        return self.get_params(deep=False)

    @classmethod
    def _reads(cls, archive: Archive) -> bool:
        return archive.kind == cls._FORMAT.kind

    @classmethod
    def _from_archive(cls, archive: Archive, lazy: bool | None) -> Self:
        model = cls(**archive.require(cls._FORMAT.kind, cls._FORMAT.version).metadata["parameters"])
        model._restore(SavedContents(archive, lazy))
        return model

    def _reader(self, given: Given = None) -> ArgumentReader:
        users, items = (embedding := self._embedding).users, embedding.items
        ids = [users.ids, items.ids] if users else None
        return ArgumentReader(
            self.storage_options, Reading.of(self._training), ids, given, self._IS_OF_EVENTS
        )

    def _arguments(self, given: Given = None) -> Arguments:
        return Arguments(self._embedding, self._reader if given is None else partial(self._reader, given))

    def _recommendations(
        self,
        users: IdsLike,
        n: int,
        exclude: "RatingsLike | None",
        items: IdsLike,
        exclude_items: IdsLike,
        given: Given = None,
    ) -> Iterator[pd.DataFrame]:
        arguments, n = self._arguments(given), check_integer("n", n, 1)
        embedding, asked = (
            arguments.embedding,
            None if users is None else arguments.ids(users, USERS, "users"),
        )
        if embedding.users:
            audience = Audience.of_known(embedding, asked or AskedIds(embedding.users.ids))
        else:
            exclude = histories = _as_histories(arguments, exclude)
            audience = Audience.of_sharded(embedding, asked or AskedIds(histories.ids[USERS]), histories)
        filters = filters_for(arguments, audience.ids, exclude, items, exclude_items)
        return recommendations(embedding, audience, n, filters)

    def _recommendations_for(
        self,
        history: IdsLike,
        n: int,
        items: IdsLike,
        exclude_items: IdsLike,
        repeats: bool,
        given: Given = None,
    ) -> Iterator[pd.DataFrame]:
        arguments, n = self._arguments(given), check_integer("n", n, 1)
        baskets = read_history(arguments, history)
        if not baskets.ids.size:
            warn(
                "history is a table of users without any rows, so nobody gets a list. "
                "For one visitor's rows, which may be none, leave the user column out or give {user: rows}."
            )
        seen = None if check_flag("repeats", repeats) else baskets.seen(arguments)
        filters = filters_for(arguments, baskets.ids, None, items, exclude_items, seen, baskets.is_anonymous)
        return recommendations(arguments.embedding, baskets.audience(arguments), n, filters)

    def _similar_items(
        self, items: IdsLike, n: int, among: IdsLike, exclude_items: IdsLike, min_ratings: int | None
    ) -> Iterator[pd.DataFrame]:
        arguments, n = self._arguments(), check_integer("n", n, 1)
        embedding, least = (
            arguments.embedding,
            None if min_ratings is None else check_integer("min_ratings", min_ratings),
        )
        asked = AskedIds(embedding.items.ids) if items is None else arguments.ids(items, ITEMS, "items")
        allowed = well_rated(embedding.item_counts, allowed_items(arguments, among, exclude_items), n, least)
        return similarities(embedding, ITEMS, asked, n, allowed)

    def _similar_users(self, users: IdsLike, n: int) -> Iterator[pd.DataFrame]:
        arguments, n = self._arguments(), check_integer("n", n, 1)
        if (side := arguments.embedding.users) is None:
            raise InputError(f"A {type(self).__name__} keeps no users, so it has none to compare.")
        asked = AskedIds(side.ids) if users is None else arguments.ids(users, USERS, "users")
        return similarities(arguments.embedding, USERS, asked, n, None)


def loadable(recommender: R) -> R:
    """Marks the class that `load` makes of its stored kind."""
    _LOADABLE.append(recommender)
    return recommender


def read_recommender(archive: Archive, lazy: bool | None) -> Recommender | None:
    """None if no class that has been imported reads this kind."""
    return next((each._from_archive(archive, lazy) for each in _LOADABLE if each._reads(archive)), None)


def read_only(array: Any) -> Any:
    """A view that cannot change the model. A Dask array never does."""
    if isinstance(array, np.ndarray):
        array = array.view()
        array.flags.writeable = False
    return array


def _why_behind(is_of_events: bool, has_exclude: bool) -> str:
    if not is_of_events:
        return "A model of ratings does not learn what people pick. Use ImplicitFactorization (--model implicit)."
    if not has_exclude:
        return "They are filled with what the users have had. Leave the training events out with exclude (--exclude)."
    return "The likely cause is too few events for each user, or items whose popularity changes quickly."


def _as_histories(arguments: Arguments, exclude: "RatingsLike | None") -> ShardedRatings:
    if exclude is None:
        raise InputError("This model keeps no users. Give their events as exclude, or use recommend_for.")
    return arguments.reader().ratings(exclude)


def _joined(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    first, *others = frames
    return pd.concat([first, *others], ignore_index=True) if others else first
