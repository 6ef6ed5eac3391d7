"""`Ratings`: a handle on ingested ratings, in memory or in a store."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xxhash

from dist_escape.checks import check_integer, check_number, check_seed
from dist_escape.core.progress import progress
from dist_escape.ratings import store as format_
from dist_escape.ratings.layout import ITEMS, USERS, Side, Statistics
from dist_escape.ratings.subsets import RandomShare, Rule, dense_core, subset
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.workers import check_worker_versions, local_memory, require_memory
from dist_escape.storage.archive import Archive, open_archive, staged
from dist_escape.storage.location import Location, PathLike

_FRAME_BYTES_PER_RATING = 60


class Ratings:
    """Ratings sharded by user and by item. Get one from `ingest` or `open_ratings`; it never changes.

    It lists only users and items that have a rating, each in increasing order of id.
    """

    def __init__(
        self,
        sides: Sequence[Side],
        statistics: Statistics,
        report: dict[str, Any],
        archive: Archive | None = None,
    ) -> None:
        self._sides = tuple(sides)
        self._statistics = statistics
        self._report = report
        self._archive = archive  # the store that the shards are read from, also for a subset

    @property
    def n_users(self) -> int:
        return len(self._sides[USERS].ids)

    @property
    def n_items(self) -> int:
        return len(self._sides[ITEMS].ids)

    @property
    def n_ratings(self) -> int:
        return self._statistics.count

    @property
    def user_ids(self) -> np.ndarray:
        return self._sides[USERS].ids.array

    @property
    def item_ids(self) -> np.ndarray:
        return self._sides[ITEMS].ids.array

    def describe(self) -> dict[str, Any]:
        """Counts, the range of the ratings, and what `ingest` understood of its source."""
        values = self._statistics
        return {
            "n_ratings": self.n_ratings,
            "n_users": self.n_users,
            "n_items": self.n_items,
            "mean": values.mean,
            "range": [values.lowest, values.highest],
            "shards": [len(side.sources) for side in self._sides],
            **self._report,
        }

    def __repr__(self) -> str:
        place = f"from {self._archive.location}" if self._archive else "in memory"
        return f"<Ratings: {self.n_ratings:,} by {self.n_users:,} users of {self.n_items:,} items, {place}>"

    def to_frame(self) -> pd.DataFrame:
        """All ratings as columns user, item and rating, sorted by user and then item."""
        needed = self.n_ratings * _FRAME_BYTES_PER_RATING
        require_memory(
            needed, local_memory(), f"A frame of {self.n_ratings:,} ratings", "Take a split of them."
        )
        users, items = self._sides
        shards = [source.load() for source in users.sources]
        return pd.DataFrame(
            {
                "user": users.ids.take(np.concatenate([shard.rows() for shard in shards])),
                "item": items.ids.take(np.concatenate([shard.columns for shard in shards])),
                "rating": np.concatenate([shard.values for shard in shards], dtype=np.float64),
            }
        )

    def split(self, test_fraction: float = 0.1, random_state: Any = 0) -> tuple["Ratings", "Ratings"]:
        """(train, test). Each rating is a test rating with probability `test_fraction`, whatever the sharding."""
        fraction = check_number("test_fraction", test_fraction, above=0, below=1)
        return self._split(check_seed(random_state), 0.0, fraction)

    def dense_subset(self, min_per_user: int = 55, min_per_item: int = 24) -> "Ratings":
        """The largest subset in which every user and every item has at least so many ratings."""
        least = check_integer("min_per_user", min_per_user), check_integer("min_per_item", min_per_item)
        check_worker_versions()
        return self._subset(
            dense_core(self._sides, (max(least[0], 1), max(least[1], 1))),
            f"No ratings are left with {least[0]} per user and {least[1]} per item. Ask for fewer.",
        )

    def save(
        self, store: PathLike, *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> "Ratings":
        """Write these ratings as a store of their own, and return that store."""
        check_worker_versions()
        location = Location.of(store, storage_options)
        with staged(location, format_.KIND, format_.VERSION, overwrite=overwrite) as stage:
            calls = [
                (source, stage, side, index)
                for side in (USERS, ITEMS)
                for index, source in enumerate(self._sides[side].sources)
            ]
            with progress("writing shards", len(calls)) as bar:
                records = Blocks.from_calls(format_.write_shard, calls).compute(bar.advance)
            return from_archive(
                format_.commit_store(stage, self._sides, self._statistics, self._report, records)
            )

    def _split(self, seed: int, low: float, high: float) -> tuple["Ratings", "Ratings"]:
        check_worker_versions()
        # Salted, so that a split of a split with the same seed is independent of the first.
        seed = int(np.random.SeedSequence([seed, self.n_ratings]).generate_state(1)[0])
        train, test = (
            self._subset(
                RandomShare(seed, low, high, inside),
                f"Holding out {high - low:.3g} of {self.n_ratings:,} ratings leaves the {part} set empty. "
                "Use more ratings, or another share.",
            )
            for part, inside in (("training", False), ("test", True))
        )
        return train, test

    def _subset(self, rule: Rule, if_empty: str) -> "Ratings":
        report = {"columns": self._columns} if self._columns else {}
        return Ratings(*subset(self._sides, rule, if_empty), report, self._archive)

    @property
    def _columns(self) -> dict[str, str]:
        """What the source called the user, the item and the rating."""
        return dict(self._report.get("columns", {}))

    def _fingerprint(self) -> str:
        """The same for the same ratings, however they were read or sharded."""
        ids = "".join(side.ids.fingerprint() for side in self._sides)
        return xxhash.xxh3_64_hexdigest(f"{ids}{self._statistics.content}".encode())


def open_ratings(store: PathLike, *, storage_options: dict[str, Any] | None = None) -> Ratings:
    """Open a store that `ingest` wrote. Shards are read, and verified, when they are used."""
    return from_archive(open_archive(Location.of(store, storage_options)))


def from_archive(archive: Archive) -> Ratings:
    archive.require(format_.KIND, format_.VERSION)
    sides = [format_.read_side(archive, side) for side in (USERS, ITEMS)]
    return Ratings(sides, Statistics(**archive.metadata["statistics"]), archive.metadata["report"], archive)
