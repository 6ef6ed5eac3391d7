"""One factorization of a table's cells, by the engine that fits ratings."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from dist_escape.factorization.engine.fit import fit
from dist_escape.factorization.engine.fitted import Fitted
from dist_escape.factorization.engine.settings import FitSettings
from dist_escape.factorization.recipes.explicit import ExplicitRecipe
from dist_escape.factorization.searches import automatic_searches
from dist_escape.ratings.dataset import sharded
from dist_escape.ratings.ingest.pipeline import ingest
from dist_escape.ratings.sharded import ShardedRatings
from dist_escape.storage.location import PathLike

_MAX_SWEEPS, _TOL = 60, 1e-4


class Effort(Enum):
    """Each is the automatic searches without these."""

    SWEEPS = ("projection", "continuation")
    PROJECTION = ("continuation",)
    CONTINUATION = ()


@dataclass(frozen=True)
class Settings:
    rank: int
    lam: float
    biases: bool
    seed: int


def as_ratings(
    cells: Any, store: PathLike | None = None, storage_options: dict[str, Any] | None = None
) -> ShardedRatings:
    columns: dict[str, Any] = {"user": "user", "item": "item", "rating": "rating", "timestamp": False}
    return sharded(ingest(cells, store, **columns, storage_options=storage_options))


def factorize(ratings: ShardedRatings, given: Settings, start: Fitted | None, effort: Effort) -> Fitted:
    settings = FitSettings(
        # With this penalty, lam means the same for a sample of the rows as for all of them.
        recipe=ExplicitRecipe(given.lam, "paper", given.biases, lam_bias=given.lam),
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
