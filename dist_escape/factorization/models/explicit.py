"""The model of rating values.

L = sum (r_ui - mean - a_u - b_i - p_u . q_i)^2
    + sum lam_u |p_u|^2 + sum lam_i |q_i|^2 + lam_bias (|a|^2 + |b|^2)
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.models.base import RowModel
from dist_escape.ratings.shard import ITEMS

# A row's lam is proportional to its number of ratings, to this power.
PENALTY_EXPONENTS = {"sqrt": 0.5, "count": 1.0, "paper": 0.0}


@dataclass(frozen=True, kw_only=True)
class ExplicitModel(RowModel):
    penalty: str
    users_per_item: float  # the paper's eta
    rating_mean: float
    rating_range: Sequence[float]

    def row_lam(self, counts: np.ndarray, side: int) -> np.ndarray:
        eta = self.users_per_item if self.penalty == "paper" and side == ITEMS else 1.0
        return self.lam * eta * np.maximum(counts, 1.0) ** PENALTY_EXPONENTS[self.penalty]

    def rating_terms(self, values: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, None, float]:
        return values, None, 0.0

    def predict(self, pairs: Sequence[np.ndarray], users: FactorTable, items: FactorTable) -> np.ndarray:
        """Ratings within the training range."""
        predictions = super().predict(pairs, users, items)
        # A model without biases has no mean, and would otherwise predict 0 for a stranger.
        predictions[(pairs[0] < 0) | (pairs[1] < 0)] += self.rating_mean - self.mean
        return predictions.clip(self.rating_range[0], self.rating_range[1], out=predictions)

    def stranger_scores(self, items: FactorBlock, popularity: np.ndarray | None) -> np.ndarray:
        return items.bias.astype(np.float64) + self.rating_mean
