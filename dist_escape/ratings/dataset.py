"""`Ratings`: a handle on ingested ratings, in memory or in a store."""

from typing import Any

import numpy as np
import pandas as pd

from dist_escape.checks import Seed, check_choice, check_integer, check_number, check_seed
from dist_escape.core.progress import progress
from dist_escape.errors import InputError
from dist_escape.ratings import store as format_
from dist_escape.ratings.shard import ITEMS, USERS
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.ratings.subsets import dense_core
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.workers import check_worker_versions, local_memory, require_memory
from dist_escape.storage.archive import open_archive, staged
from dist_escape.storage.location import Location, PathLike

_FRAME_BYTES_PER_RATING = 60


class Ratings:
    """Ratings sharded by user and by item. Get one from `ingest` or `open_ratings`; it never changes.

    Attributes
    ----------
    n_users, n_items, n_ratings : the counts. Only users and items that have a rating are listed.
    user_ids, item_ids : (n_users,) and (n_items,), in increasing order.
    """

    def __init__(self, sharded: ShardedRatings) -> None:
        if not isinstance(sharded, ShardedRatings):
            raise InputError(
                f"Ratings cannot be made from a {type(sharded).__name__}. Use dist_escape.ingest."
            )
        self._sharded = sharded

    @property
    def n_users(self) -> int:
        return self._sharded.n_users

    @property
    def n_items(self) -> int:
        return self._sharded.n_items

    @property
    def n_ratings(self) -> int:
        return self._sharded.statistics.count

    @property
    def user_ids(self) -> np.ndarray:
        return self._sharded.sides[USERS].ids.array

    @property
    def item_ids(self) -> np.ndarray:
        return self._sharded.sides[ITEMS].ids.array

    def describe(self) -> dict[str, Any]:
        """Counts, the range of the ratings, and the account of what `ingest` read.

        The account has "source", "columns", "rows_read", "repeats" and "rows_skipped". Where there are any, it also
        has the reasons for skipping ("skipped"), the "unused_columns", a matrix's "empty" rows and columns, ids
        such as NA that were taken for "missing_ids" or for "real_ids", "lookalike_ids" that differ only in
        spelling, and the "options" that new rows inherit.
        """
        values, report = self._sharded.statistics, self._sharded.report
        return {
            "n_ratings": self.n_ratings,
            "n_users": self.n_users,
            "n_items": self.n_items,
            "mean": values.mean,
            "range": [values.lowest, values.highest],
            "shards": [len(side.sources) for side in self._sharded.sides],
            "has_times": self._sharded.has_times,
            **{key: value for key, value in report.items() if key != "reading"},
            **self._sharded.reading.account(),
        }

    def __repr__(self) -> str:
        place = f"from {self._sharded.archive.location}" if self._sharded.archive else "in memory"
        return f"<Ratings: {self.n_ratings:,} by {self.n_users:,} users of {self.n_items:,} items, {place}>"

    def to_frame(self) -> pd.DataFrame:
        """All ratings as columns user, item and rating, sorted by user and then item."""
        needed = self.n_ratings * _FRAME_BYTES_PER_RATING
        require_memory(needed, local_memory(), f"A frame of {self.n_ratings:,} ratings", "Split them first.")
        users, items = self._sharded.sides
        shards = [source.load() for source in users.sources]
        return pd.DataFrame(
            {
                "user": users.ids.take(np.concatenate([shard.rows() for shard in shards])),
                "item": items.ids.take(np.concatenate([shard.columns for shard in shards])),
                "rating": np.concatenate([shard.values for shard in shards], dtype=np.float64),
            }
        )

    def split(
        self, test_fraction: float = 0.1, random_state: Seed = 0, *, by: str = "random"
    ) -> tuple["Ratings", "Ratings"]:
        """Divide the ratings into (train, test).

        Parameters
        ----------
        test_fraction : about what share of the ratings is held out.
        random_state : the seed. It also decides among a user's ratings of the same time.
        by : "random" holds out each rating with that probability, whatever the sharding. "time" holds out all
            ratings from one moment on. "user-time" holds out each user's latest, and at least one of every
            user who has two. The last two need a source with a column of times.
        """
        fraction, seed = (
            check_number("test_fraction", test_fraction, above=0, below=1),
            check_seed(random_state),
        )
        if check_choice("by", by, ("random", "time", "user-time")) == "random":
            train, test = self._sharded.split(seed, 0.0, fraction)
        else:
            train, test = self._sharded.split_by_time(fraction, by == "user-time", seed)
        return Ratings(train), Ratings(test)

    def dense_subset(self, min_per_user: int = 55, min_per_item: int = 24) -> "Ratings":
        """The largest subset in which every user and every item has at least so many ratings.

        Parameters
        ----------
        min_per_user, min_per_item : the fewest ratings that a user, or an item, may have in the subset.
        """
        least = check_integer("min_per_user", min_per_user), check_integer("min_per_item", min_per_item)
        check_worker_versions()
        rule = dense_core(self._sharded.sides, (max(least[0], 1), max(least[1], 1)))
        if_empty = f"No ratings are left with {least[0]} per user and {least[1]} per item. Ask for fewer."
        return Ratings(self._sharded.subset(rule, if_empty))

    def save(
        self, store: PathLike, *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> "Ratings":
        """Write these ratings as a store of their own, and return that store.

        Parameters
        ----------
        store : a path or URL.

        The others are those of `MatrixFactorization.save`.
        """
        check_worker_versions()
        location = Location.of(store, storage_options)
        with staged(location, format_.KIND, format_.VERSION, overwrite=overwrite) as stage:
            calls = [
                (layout.sources[index], stop - start, stage, side, index)
                for side, layout in enumerate(self._sharded.sides)
                for index, (start, stop) in enumerate(layout.spans)
            ]
            with progress("writing shards", len(calls)) as bar:
                records = Blocks.from_calls(format_.write_shard, calls).compute(bar.advance)
            return Ratings(format_.commit_store(stage, self._sharded, records))


def open_ratings(store: PathLike, *, storage_options: dict[str, Any] | None = None) -> Ratings:
    """Open a store that `ingest` wrote. Shards are read, and verified, when they are used.

    Parameters
    ----------
    store : its path or URL.
    storage_options : for fsspec.
    """
    return Ratings(format_.read_store(open_archive(Location.of(store, storage_options))))


def sharded(ratings: Ratings) -> ShardedRatings:
    """For the package's own use."""
    return ratings._sharded
