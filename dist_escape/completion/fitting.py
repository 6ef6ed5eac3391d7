"""One factorization of a table's cells, by the engine that fits ratings."""

import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from dist_escape.errors import StoreError
from dist_escape.factorization.engine.exchange import Exchange
from dist_escape.factorization.engine.fit import fit
from dist_escape.factorization.engine.fitted import Fitted
from dist_escape.factorization.engine.settings import FitSettings
from dist_escape.factorization.models.explicit import ExplicitModel
from dist_escape.factorization.recipes.explicit import ExplicitRecipe
from dist_escape.factorization.searches import automatic_searches
from dist_escape.ratings.dataset import sharded
from dist_escape.ratings.ingest.pipeline import ingest
from dist_escape.ratings.shard import USERS
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.storage.location import Location
from dist_escape.storage.owners import OWNER_PATTERN, is_running, this_process

_MAX_SWEEPS, _TOL = 60, 1e-4
_STORE_NAME = re.compile(rf"cells\.({OWNER_PATTERN})\.[0-9a-f]{{32}}")
_HELD_AT_ZERO = 1e14  # a penalty's weight


@dataclass(frozen=True, kw_only=True)
class _TableModel(ExplicitModel):
    """Only the columns have levels. A row's own would be one more unknown, of no use where units differ."""

    def bias_lam(self, side: int) -> float:
        return _HELD_AT_ZERO if self.lam_bias and side == USERS else super().bias_lam(side)


class _TableRecipe(ExplicitRecipe):
    def model(self, exchange: Exchange) -> ExplicitModel:
        return _TableModel(**vars(super().model(exchange)))


class Effort(Enum):
    """Each is the automatic searches without these."""

    SWEEPS = ("projection", "continuation")
    PROJECTION = ("continuation",)
    CONTINUATION = ()


@dataclass(frozen=True)
class Settings:
    rank: int
    lam: float
    biases: bool  # whether the columns have levels
    seed: int


def as_ratings(cells: Any, store: Location | None = None) -> ShardedRatings:
    options: dict[str, Any] = {"user": "user", "item": "item", "rating": "rating", "timestamp": False}
    options |= {"store": store.url, "storage_options": store.storage_options} if store else {}
    return sharded(ingest(cells, **options))


@contextmanager
def temporary_store(scratch: Location | None) -> Iterator[Location | None]:
    """A new path in that folder. It is deleted afterwards, as are those of processes that are seen to have died."""
    if scratch is None:
        yield None
        return
    for name in scratch.children():
        if (found := _STORE_NAME.fullmatch(name)) and is_running(found[1]) is False:
            (scratch / name).remove()
    store = scratch / f"cells.{this_process()}.{uuid.uuid4().hex}"
    try:
        yield store
    finally:
        with suppress(StoreError):
            store.remove()


def factorize(ratings: ShardedRatings, given: Settings, start: Fitted | None, effort: Effort) -> Fitted:
    settings = FitSettings(
        # With this penalty, lam means the same for a sample of the rows as for all of them.
        recipe=_TableRecipe(given.lam, "paper", given.biases, lam_bias=given.lam),
        rank=given.rank,
        nonnegative=False,
        solver="exact",
        new_searches=lambda: [search for search in automatic_searches() if search.name not in effort.value],
        max_sweeps=_MAX_SWEEPS,
        tol=_TOL,
        patience=None,
        dtype=np.dtype(np.float64),
        seed=given.seed,
        seed_is_given=True,
        checkpoint=None,
        checkpoint_every=1,
    )
    return fit(ratings, settings, start).fitted
