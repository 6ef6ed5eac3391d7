"""The normal equations of one row, in plain float64.

The kernels solve many rows at once, and for one they spend longer on their workspace than on the solution.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.half_step import RowProblem


class RowEquations(NamedTuple):
    """matrix x = design' targets + pull, where x is p, and then the bias if the model has one."""

    matrix: np.ndarray
    design: np.ndarray  # a row for each rating
    targets: np.ndarray
    pull: np.ndarray | None  # of the prior

    @staticmethod
    def of(problem: RowProblem, opposite: FactorTable) -> "RowEquations":
        columns, rank = problem.shard.columns, opposite.rank
        # The table's own `take` aligns its copy, which takes longer than these few rows do.
        rows = (
            opposite.blocks[0].padded.take(columns, 0)
            if len(opposite.blocks) == 1
            else opposite.take(columns).padded
        )
        design = rows[:, :rank].astype(np.float64)
        if problem.lam_bias is not None:
            design = np.column_stack([design, np.ones(len(design))])
        matrix = (design.T if problem.weights is None else design.T * problem.weights) @ design
        if problem.shared is not None:
            matrix[: len(problem.shared), : len(problem.shared)] += problem.shared
        diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
        diagonal[:rank] += problem.lam[0]
        if problem.lam_bias:
            diagonal[rank] += problem.lam_bias
        targets = problem.shard.values - (opposite.bias.take(columns) + np.float64(problem.mean))
        return RowEquations(matrix, design, targets, None if problem.linear is None else problem.linear[0])

    def solution(self) -> np.ndarray | None:
        """None if the matrix is singular."""
        right = self.targets @ self.design
        _, x, failure = dposv(self.matrix.T, right if self.pull is None else right + self.pull, True)
        return None if failure else x

    def shares(self, item: FactorBlock, is_free: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """What each rating, and the prior, add to p . q + a, as x is linear in them (Hu, Koren and Volinsky 2008).

        A factor that is not `is_free` is held at zero by its bound, and takes no part.
        """
        point, free = np.append(item.factors[0], 1.0)[: len(self.matrix)], np.ones(len(self.matrix), bool)
        if is_free is not None:
            free[: item.rank] = is_free
        weights = np.zeros(len(point))
        weights[free] = np.linalg.lstsq(self.matrix[np.ix_(free, free)], point[free])[0]
        return self.targets * (self.design @ weights), 0.0 if self.pull is None else self.pull @ weights
