"""What a fit leaves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dist_escape.core.protocols import Step
from dist_escape.factorization.engine.exchange import FittedSide
from dist_escape.factorization.models.explicit import ExplicitModel
from dist_escape.ratings.ids import Ids, IdTable


@dataclass(frozen=True, eq=False)
class Fitted:
    """All that is needed to predict."""

    sides: Sequence[FittedSide]
    model: ExplicitModel

    @property
    def ids(self) -> list[IdTable]:
        return [side.ids for side in self.sides]

    def predict_ids(self, *pairs: Ids) -> np.ndarray:
        (users, rows), (items, columns) = (
            side.table(side.ids.find(ids)) for side, ids in zip(self.sides, pairs, strict=True)
        )
        return self.model.predict((rows, columns), users, items)


@dataclass(frozen=True)
class FitResult:
    fitted: Fitted
    objective: float
    history: Sequence[Step]
    sweeps: int
    stop_reason: str
    training: dict[str, Any]  # the size, fingerprint and column names of the ratings
