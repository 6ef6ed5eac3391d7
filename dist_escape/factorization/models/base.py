"""What the engine, the searches and serving ask of a model. They know no more of it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dist_escape.factorization.kernels.block_solver import improve_rows
from dist_escape.factorization.kernels.conjugate_gradients import descend_rows
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.half_step import RowProblem, equations_of, solve_rows
from dist_escape.factorization.kernels.products import predict_pairs, predict_shard, sparse_product
from dist_escape.factorization.kernels.summary import FactorMoments, Summary, products_of
from dist_escape.ratings.shard import Shard


@dataclass(frozen=True, kw_only=True)
class RowModel(ABC):
    """A loss that is quadratic in each row: a sum over the ratings, `unobserved_weight` times the sum of all
    squared predictions, and a ridge penalty.
    """

    lam: float
    mean: float = 0.0
    lam_bias: float | None = None  # None: no biases
    unobserved_weight: float = 0.0
    nonnegative: bool = False
    solver: str = "exact"  # or "block" or "cg", which improve a row from where it is

    @abstractmethod
    def row_lam(self, counts: np.ndarray, side: int) -> np.ndarray:
        """The penalty's weight for rows with so many ratings."""

    @abstractmethod
    def rating_terms(
        self, values: np.ndarray, dtype: np.dtype
    ) -> tuple[np.ndarray, np.ndarray | None, float]:
        """The values and the weights of a `RowProblem`, and what the loss has beyond that problem's."""

    def bias_lam(self, side: int) -> float:
        """The penalty's weight on this side's biases, or 0 if there are none."""
        return self.lam_bias or 0.0

    def predict(self, pairs: Sequence[np.ndarray], users: FactorTable, items: FactorTable) -> np.ndarray:
        """A row of -1 is a stranger."""
        return predict_pairs(pairs[0], pairs[1], users, items, self.mean)

    @abstractmethod
    def stranger_scores(self, items: FactorBlock, popularity: np.ndarray | None) -> np.ndarray:
        """Each item's score for a user of whom nothing is known. `popularity` is the share of users who have it."""

    def rating_problem(self, shard: Shard, dtype: np.dtype) -> tuple[RowProblem, float]:
        """The part of the loss that is a sum over the ratings, with what it has beyond that problem's."""
        values, weights, constant = self.rating_terms(shard.values, dtype)
        return RowProblem(
            replace(shard, values=values), np.zeros(0), self.lam_bias, self.mean, weights
        ), constant

    def row_problem(self, shard: Shard, opposite: FactorTable, side: int) -> tuple[RowProblem, float]:
        """Likewise the whole loss."""
        problem, constant = self.rating_problem(shard, opposite.bias.dtype)
        shared = self.unobserved_weight * opposite.gram() if self.unobserved_weight else None
        lam = self.row_lam(shard.counts, side)
        return replace(
            problem,
            lam=lam,
            lam_bias=self.bias_lam(side) or None,
            shared=shared,
            nonnegative=self.nonnegative,
        ), constant

    def equations(self, shard: Shard, opposite: FactorTable) -> np.ndarray:
        """What these ratings add to each row's normal equations. A `SummedShard` with the sums serves as the shard."""
        problem, constant = self.rating_problem(shard, opposite.bias.dtype)
        return equations_of(problem, opposite, constant)

    def solve_shard(
        self,
        shard: Shard,
        opposite: FactorTable,
        side: int,
        with_moments: bool,
        own: FactorBlock | None = None,
    ) -> FactorBlock:
        """One task of a half-step. The other solvers start from `own`, and without it the solution is exact."""
        problem, constant = self.row_problem(shard, opposite, side)
        if own is not None and self.solver == "block":
            block, loss = improve_rows(problem, own, opposite)
            return replace(block, summary=self._summary(block, problem, loss + constant, with_moments))
        block, loss = solve_rows(problem, opposite) if own is None else descend_rows(problem, own, opposite)
        summary = self.penalties(block, problem.lam, problem.lam_bias, with_moments)
        return replace(block, summary=replace(summary, error=loss + constant - summary.penalty))

    def measure_shard(
        self, shard: Shard, own: FactorBlock, opposite: FactorTable | None, side: int
    ) -> Summary:
        """The summary of given factors. Without `opposite`, the error is left at zero."""
        if opposite is None:
            return self.penalties(
                own, self.row_lam(shard.counts, side), self.bias_lam(side), with_moments=True
            )
        problem, constant = self.row_problem(shard, opposite, side)
        return self._summary(own, problem, problem.loss_at(own, opposite) + constant, with_moments=True)

    def prepared(self, block: FactorBlock) -> FactorBlock:
        """With what a half-step against it would otherwise work out in every task."""
        if block.summary and block.summary.gram is not None:
            return block
        return replace(block, summary=Summary(0.0, 0.0, 0.0, None, products_of(block.factors)))

    def penalties(
        self, block: FactorBlock, lam: np.ndarray, lam_bias: float | None, with_moments: bool
    ) -> Summary:
        """The summary of a block, with an error of zero."""
        factors, bias, gram = block.factors, block.bias.astype(np.float64), None
        moments = FactorMoments.of(factors, bias, lam) if with_moments else None
        if self.unobserved_weight:
            gram = moments.plain[:-2, :-2] if moments else products_of(factors)
        factor_penalty = np.trace(moments.gram) if moments else lam @ np.einsum("ij,ij->i", factors, factors)
        return Summary(0.0, float(factor_penalty), (lam_bias or 0.0) * float(bias @ bias), moments, gram)

    def residual_product(
        self, shard: Shard, vectors: FactorTable, own: FactorBlock, opposite: FactorTable
    ) -> FactorBlock:
        """These rows of E V, where E is half of the negative gradient of the ratings' part in their predictions."""
        problem, _ = self.rating_problem(shard, own.dtype)
        return sparse_product(shard, problem.errors(predict_shard(shard, own, opposite, self.mean)), vectors)

    def residual_weights(self, counts: np.ndarray, _: np.ndarray, side: int) -> np.ndarray:
        return self.row_lam(counts, side)

    def _summary(self, block: FactorBlock, problem: RowProblem, loss: float, with_moments: bool) -> Summary:
        summary = self.penalties(block, problem.lam, problem.lam_bias, with_moments)
        if problem.shared is not None and summary.gram is not None:
            loss += float((problem.shared * summary.gram).sum())
        return replace(summary, error=loss)
