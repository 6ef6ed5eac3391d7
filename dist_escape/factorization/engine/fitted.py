"""What a fit leaves."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dist_escape.core.protocols import Step
from dist_escape.factorization.engine.sides import FittedSide
from dist_escape.factorization.models.base import RowModel
from dist_escape.factorization.models.bayesian import BayesianModel, SidePrior
from dist_escape.ratings.ids import Ids, IdTable
from dist_escape.ratings.ingest.features import FeatureScale


@dataclass(frozen=True, eq=False)
class SidePosterior:
    """What a sampler has learned of a side, beyond the means of its rows."""

    variances: FittedSide
    prior: SidePrior
    scale: FeatureScale
    # For a row without ratings: x from 1 and its own features, and the variances that are then left.
    cold_weights: np.ndarray
    cold_variances: np.ndarray
    stranger_variances: np.ndarray


@dataclass(frozen=True, eq=False)
class Posterior:
    sides: Sequence[SidePosterior]
    pattern: FittedSide  # of the items. A user's coordinates of who rated what are the sum over their own.


@dataclass(frozen=True, eq=False)
class Fitted:
    """All that is needed to predict."""

    sides: Sequence[FittedSide]
    model: RowModel
    item_counts: np.ndarray | None = None  # of training ratings. Format version 1 did not store them.

    @property
    def ids(self) -> list[IdTable]:
        return [side.ids for side in self.sides]

    def predict_ids(self, *pairs: Ids) -> np.ndarray:
        (users, rows), (items, columns) = (
            side.table(side.ids.find(ids)) for side, ids in zip(self.sides, pairs, strict=True)
        )
        return self.model.predict((rows, columns), users, items)


@dataclass(frozen=True, eq=False)
class FittedRatings(Fitted):
    """A model of rating values, with its baseline."""

    biases_only: Fitted | None = None  # unknown for a model that was stored in format version 1


@dataclass(frozen=True, eq=False)
class FittedBayesian(FittedRatings):
    model: BayesianModel
    posterior: Posterior = field(kw_only=True)


@dataclass(frozen=True)
class FitResult:
    fitted: Fitted
    objective: float
    history: Sequence[Step]
    sweeps: int
    stop_reason: str
    training: dict[str, Any]  # the size, fingerprint and column names of the ratings
    held_out: dict[str, dict[str, float]] = field(default_factory=dict)  # scores on "validation" and "test"
