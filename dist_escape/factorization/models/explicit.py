"""The model of rating values.

L = sum (r_ui - mean - a_u - b_i - p_u . q_i)^2
    + sum lam_u |p_u|^2 + sum lam_i |q_i|^2 + lam_bias (|a|^2 + |b|^2)
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.half_step import solve_rows
from dist_escape.factorization.kernels.products import predict_pairs, residuals
from dist_escape.factorization.kernels.summary import FactorMoments, Summary
from dist_escape.ratings.shard import ITEMS, Shard

# A row's lam is proportional to its number of ratings, to this power.
PENALTY_EXPONENTS = {"sqrt": 0.5, "count": 1.0, "paper": 0.0}


@dataclass(frozen=True)
class ExplicitModel:
    penalty: str
    lam: float
    lam_bias: float | None  # None: no biases, and mean = 0
    mean: float
    users_per_item: float  # the paper's eta
    rating_mean: float
    rating_range: Sequence[float]

    def row_lam(self, counts: np.ndarray, side: int) -> np.ndarray:
        eta = self.users_per_item if self.penalty == "paper" and side == ITEMS else 1.0
        return self.lam * eta * np.maximum(counts, 1.0) ** PENALTY_EXPONENTS[self.penalty]

    def solve_shard(self, shard: Shard, opposite: FactorTable, side: int, with_moments: bool) -> FactorBlock:
        """One task of a half-step."""
        lam = self.row_lam(shard.counts, side)
        block, loss = solve_rows(shard, opposite, lam, self.lam_bias, self.mean)
        summary = self.penalties(block, lam, with_moments)
        return replace(block, summary=replace(summary, error=loss - summary.penalty))

    def measure_shard(
        self, shard: Shard, own: FactorBlock, opposite: FactorTable | None, side: int
    ) -> Summary:
        """The summary of given factors. Without `opposite`, the error is left at zero."""
        summary = self.penalties(own, self.row_lam(shard.counts, side), with_moments=True)
        errors = np.empty(0) if opposite is None else self.residuals(shard, own, opposite)
        return replace(summary, error=float(errors @ errors))

    def penalties(self, block: FactorBlock, lam: np.ndarray, with_moments: bool) -> Summary:
        """The summary of a block, with an error of zero."""
        factors, bias = block.factors, block.bias.astype(np.float64)
        moments = FactorMoments.of(factors, bias, lam) if with_moments else None
        factor_penalty = np.trace(moments.gram) if moments else lam @ np.einsum("ij,ij->i", factors, factors)
        return Summary(0.0, float(factor_penalty), (self.lam_bias or 0.0) * float(bias @ bias), moments)

    def residuals(self, shard: Shard, own: FactorBlock, opposite: FactorTable) -> np.ndarray:
        return residuals(shard, own, opposite, self.mean)

    def predict(self, pairs: Sequence[np.ndarray], users: FactorTable, items: FactorTable) -> np.ndarray:
        """Ratings within the training range. A row of -1 is a stranger."""
        predictions = predict_pairs(pairs[0], pairs[1], users, items, self.mean)
        predictions[(pairs[0] < 0) | (pairs[1] < 0)] += self.stranger_offset
        return predictions.clip(self.rating_range[0], self.rating_range[1], out=predictions)

    @property
    def stranger_offset(self) -> float:
        """A model without biases has no mean, and would otherwise predict 0 for a stranger."""
        return self.rating_mean - self.mean
