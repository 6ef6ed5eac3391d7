"""A half-step for high ranks: each block of a row's factors is solved exactly in turn, given the others.

This is the block coordinate descent of Rendle et al. (2021). Every rating's prediction is kept up to date,
so the work grows with the rank, and not with its square or cube. The loss never rises.
"""

from dataclasses import replace

import numpy as np

from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.half_step import RowProblem, solve_rows
from dist_escape.factorization.kernels.products import add_predictions
from dist_escape.factorization.kernels.sums import improve_sums
from dist_escape.ratings.shard import SummedShard

BLOCK_SIZE = 32


def improve_rows(problem: RowProblem, own: FactorBlock, opposite: FactorTable) -> tuple[FactorBlock, float]:
    """Better factors than `own`, and their loss on the ratings alone."""
    shard, dtype, rank = problem.shard, own.dtype, own.rank
    if isinstance(shard, SummedShard):
        rows = improve_sums(shard.sums, problem.prior(dtype), own, BLOCK_SIZE)
        return rows, problem.loss_at(rows, opposite)
    rows = FactorBlock.of(own.factors, own.bias, dtype)
    predictions = opposite.bias[shard.columns] + dtype.type(problem.mean)
    add_predictions(shard, rows, opposite, predictions)
    used = np.arange(len(opposite.bias))
    if len(used) > len(shard.columns):
        used, columns = np.unique(shard.columns, return_inverse=True)
        shard = replace(shard, columns=columns.astype(np.uint32))
    lam, shared = (
        problem.lam[:, None].astype(dtype),
        None if problem.shared is None else problem.shared.astype(dtype),
    )
    for first in range(0, rank, BLOCK_SIZE):
        block = slice(first, min(first + BLOCK_SIZE, rank))
        # A copy: in place, the block's columns would all fall into a few of the cache's sets.
        table = FactorTable([opposite.take(used, block, with_bias=False)])
        linear = np.zeros((len(rows), table.rank + (problem.lam_bias is not None)), dtype)
        np.multiply(rows.factors[:, block], -lam, out=linear[:, : table.rank])
        if problem.lam_bias is not None:
            linear[:, -1] = -problem.lam_bias * rows.bias
        if shared is not None:
            linear[:, : table.rank] -= rows.factors @ shared[:, block]
        errors, part = (
            replace(shard, values=problem.errors(predictions)),
            None if shared is None else shared[block, block],
        )
        step, _ = solve_rows(
            replace(problem, shard=errors, mean=0.0, shared=part, linear=linear), table, with_loss=False
        )
        rows.factors[:, block] += step.factors
        rows.bias[:] += step.bias
        add_predictions(shard, step, table, predictions)
    return rows, problem.loss(predictions)
