"""The ratings as the package works with them. Users hold them inside a `Ratings`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xxhash

from dist_escape.errors import InputError
from dist_escape.ratings.ids import IdTable
from dist_escape.ratings.layout import Side, Statistics
from dist_escape.ratings.reading import Reading
from dist_escape.ratings.shard import ITEMS, USERS, Shard
from dist_escape.ratings.subsets import RandomShare, Rule, subset
from dist_escape.ratings.time_splits import latest_of_all, latest_of_each
from dist_escape.runtime.workers import check_worker_versions
from dist_escape.storage.archive import Archive


@dataclass(frozen=True, eq=False)
class ShardedRatings:
    sides: Sequence[Side]
    statistics: Statistics
    report: dict[str, Any]  # what ingest understood
    has_times: bool
    archive: Archive | None = None  # the store that the shards are read from, also for a subset
    recent_shards: dict[int, Shard] = field(default_factory=dict, init=False)  # by user, for small calls

    @property
    def n_users(self) -> int:
        return len(self.sides[USERS].ids)

    @property
    def n_items(self) -> int:
        return len(self.sides[ITEMS].ids)

    @property
    def n_ratings(self) -> int:
        return self.statistics.count

    @property
    def ids(self) -> list[IdTable]:
        return [side.ids for side in self.sides]

    @property
    def columns(self) -> dict[str, str]:
        """What the source called the user, the item and the rating."""
        return dict(self.report.get("columns", {}))

    @property
    def reading(self) -> Reading:
        return Reading.of(self.report)

    def fingerprint(self) -> str:
        """The same for the same ratings, however they were read or sharded."""
        ids = "".join(table.fingerprint() for table in self.ids)
        return xxhash.xxh3_64_hexdigest(f"{ids}{self.statistics.content}".encode())

    def split(self, seed: int, low: float, high: float) -> list["ShardedRatings"]:
        """Train and test, where a test rating is one whose uniform number lies in [low, high)."""
        # Salted, so that a split of a split with the same seed is independent of the first.
        seed = int(np.random.SeedSequence([seed, self.n_ratings]).generate_state(1)[0])
        return [
            self.subset(
                RandomShare(seed, low, high, inside),
                f"Holding out {high - low:.3g} of {self.n_ratings:,} ratings leaves the {part} set empty. "
                "Use more ratings, or another share.",
            )
            for part, inside in (("training", False), ("test", True))
        ]

    def split_by_time(self, fraction: float, each_user: bool, seed: int) -> list["ShardedRatings"]:
        """Train and test, where the test ratings are the latest."""
        if not self.has_times:
            raise InputError(f"These ratings have no times. {self._why_no_times()}")
        check_worker_versions()
        users = self.sides[USERS]
        rules = latest_of_each(users, fraction, seed) if each_user else latest_of_all(users, fraction)
        cause = "No user has two ratings" if each_user else "All ratings have the same time"
        return [
            self.subset(rule, f'{cause}, so none is the latest. Split with by="random".') for rule in rules
        ]

    def _why_no_times(self) -> str:
        if self.archive and self.archive.version == 1:
            return f"The store {self.archive.location} has format version 1, which keeps none. Ingest its source again."
        return (
            self.report.get("time_problem")
            or "Ingest them again, and name the column with timestamp= (--timestamp)."
        )

    def subset(self, rule: Rule, if_empty: str) -> "ShardedRatings":
        check_worker_versions()
        sides, statistics = subset(self.sides, rule, if_empty)
        report = {key: self.report[key] for key in ("columns", "time_problem") if self.report.get(key)}
        report["reading"] = self.reading.stored()
        return ShardedRatings(sides, statistics, report, self.has_times, self.archive)
