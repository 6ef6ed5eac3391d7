"""The objective, and what one shard contributes to it.

L = sum (r_ui - mean - a_u - b_i - p_u . q_i)^2
    + sum lam_u |p_u|^2 + sum lam_i |q_i|^2 + lam_bias (|a|^2 + |b|^2)
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.half_step import solve_rows
from dist_escape.factorization.kernels.moments import Moments
from dist_escape.factorization.kernels.products import residuals
from dist_escape.ratings.layout import ITEMS, ShardSource

# A row's lam is proportional to its number of ratings, to this power.
PENALTY_EXPONENTS = {"sqrt": 0.5, "count": 1.0, "paper": 0.0}


@dataclass(frozen=True)
class Objective:
    penalty: str
    lam: float
    lam_bias: float | None  # None: no biases, and mean = 0
    mean: float
    users_per_item: float  # the paper's eta

    def row_lam(self, counts: np.ndarray, side: int) -> np.ndarray:
        eta = self.users_per_item if self.penalty == "paper" and side == ITEMS else 1.0
        return self.lam * eta * counts.astype(np.float64) ** PENALTY_EXPONENTS[self.penalty]


@dataclass(frozen=True)
class Summary:
    """Of some rows of one side. Those of shards add up."""

    error: float  # the squared error of their ratings
    factor_penalty: float
    bias_penalty: float
    moments: Moments | None

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(
            self.error + other.error,
            self.factor_penalty + other.factor_penalty,
            self.bias_penalty + other.bias_penalty,
            self.moments + other.moments if self.moments and other.moments else None,
        )

    @property
    def penalty(self) -> float:
        return self.factor_penalty + self.bias_penalty


def summarize(block: FactorBlock, lam: np.ndarray, lam_bias: float | None, with_moments: bool) -> Summary:
    """The penalties of a block, with an error of zero."""
    moments = Moments.of(block, lam) if with_moments else None
    factors = block.factors
    factor_penalty = np.trace(moments.gram) if moments else lam @ np.einsum("ij,ij->i", factors, factors)
    bias = block.bias.astype(np.float64)
    return Summary(0.0, float(factor_penalty), (lam_bias or 0.0) * float(bias @ bias), moments)


def solve_shard(
    source: ShardSource, opposite: Sequence[FactorBlock], side: int, objective: Objective, with_moments: bool
) -> FactorBlock:
    """One task of a half-step."""
    shard = source.load()
    lam = objective.row_lam(shard.counts, side)
    block, loss = solve_rows(shard, FactorTable(opposite), lam, objective.lam_bias, objective.mean)
    summary = summarize(block, lam, objective.lam_bias, with_moments)
    return replace(block, summary=replace(summary, error=loss - summary.penalty))


def measure_shard(
    source: ShardSource,
    block: FactorBlock,
    opposite: Sequence[FactorBlock] | None,
    side: int,
    objective: Objective,
) -> Summary:
    """The summary of given factors. Without `opposite`, the error is left at zero."""
    shard = source.load()
    summary = summarize(block, objective.row_lam(shard.counts, side), objective.lam_bias, with_moments=True)
    if opposite is None:
        return summary
    errors = residuals(shard, block, FactorTable(opposite), objective.mean)
    return replace(summary, error=float(errors @ errors))


def total(parts: Sequence[FactorBlock | Summary]) -> Summary:
    """The summary of a whole side, added up in shard order so that it never depends on the order of tasks."""
    first, *others = (part.summary if isinstance(part, FactorBlock) else part for part in parts)
    return sum(others, first)
