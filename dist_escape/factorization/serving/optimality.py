"""A lower bound on the objective of every model of any rank, from the residual of one.

The penalty is at least twice a weighted nuclear norm of P Q^T. By duality, for any E on the ratings
with |diag(lam_u)^-1/2 E diag(lam_i)^-1/2|_2 <= 1,

    L >= 2 <E, r - mean> - |E|^2 - (|row sums of E|^2 + |column sums of E|^2) / lam_bias.

The residual, scaled until it qualifies, serves as E.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, eigsh

from dist_escape.core.progress import Progress, progress
from dist_escape.factorization.engine.exchange import Sides
from dist_escape.factorization.engine.problem import Factorization
from dist_escape.factorization.engine.routes import Opposite
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.products import predict_shard
from dist_escape.factorization.models.base import RowModel
from dist_escape.ratings.shard import ITEMS, USERS, Shard
from dist_escape.runtime.blocks import Blocks

_DENSE_UP_TO = 64
_LANCZOS_TOLERANCE = 1e-6


def optimality_gap(problem: Factorization, sides: Sides) -> float:
    """The objective of `sides` minus the bound."""
    state, model = problem.measure(sides), problem.model

    def over_shards(function: Callable[..., Any], side: int, *more: object) -> Blocks:
        return problem.exchange.over_shards(
            function, side, sides[side], Opposite(sides[1 - side]), model, *more
        )

    sums = [np.sum(over_shards(_residual_sums, side).compute(), axis=0) for side in (USERS, ITEMS)]
    agreement, squares, _ = sums[USERS]
    if model.lam_bias is not None:
        squares += (sums[USERS][2] + sums[ITEMS][2]) / model.lam_bias
    # Lanczos vectors live on the driver, so they are those of the smaller side.
    long_side = USERS if problem.ratings.n_users >= problem.ratings.n_items else ITEMS
    column_scale = model.row_lam(problem.ratings.sides[1 - long_side].counts, 1 - long_side) ** -0.5
    matrices = over_shards(_scaled_residual, long_side, long_side, Blocks.of([column_scale]).one()).persist()
    with progress("passes for the bound") as bar:
        norm = _norm_from_above(matrices, len(column_scale), bar)
    if norm == 0:
        return state.objective
    scale = min(max(agreement / squares, 0.0), 1 / norm)
    return max(state.objective - float(2 * scale * agreement - scale**2 * squares), 0.0)


def _residual_sums(
    shard: Shard, own: FactorBlock, opposite: FactorTable, model: RowModel
) -> tuple[float, float, float]:
    errors = shard.values - predict_shard(shard, own, opposite, model.mean)
    row_sums = np.add.reduceat(errors, shard.indptr[:-1])
    centred = shard.values.astype(np.float64) - model.mean
    return errors @ centred, errors @ errors, float(row_sums @ row_sums)


def _scaled_residual(
    shard: Shard,
    own: FactorBlock,
    opposite: FactorTable,
    model: RowModel,
    side: int,
    column_scale: np.ndarray,
) -> csr_array:
    errors = shard.values - predict_shard(shard, own, opposite, model.mean)
    errors *= np.repeat(model.row_lam(shard.counts, side) ** -0.5, shard.counts) * column_scale[shard.columns]
    return csr_array((errors, shard.columns, shard.indptr), shape=(shard.n_rows, len(column_scale)))


def _norm_from_above(matrices: Blocks[csr_array], size: int, bar: Progress) -> float:
    """The top singular value. Lanczos comes from below, so its own error bound is added."""

    def gram_times(vectors: np.ndarray) -> np.ndarray:
        bar.advance()
        return matrices.map(_gram_times, vectors).reduce(np.add.reduce, width=len(matrices)).result()

    if size <= _DENSE_UP_TO:
        return math.sqrt(max(np.linalg.eigvalsh(gram_times(np.eye(size)))[-1], 0.0))
    start = gram_times(np.random.default_rng(0).standard_normal(size))
    if not start.any():
        return 0.0
    operator = LinearOperator((size, size), gram_times, dtype=np.float64)
    (value,), vectors = eigsh(operator, 1, which="LA", v0=start, ncv=_DENSE_UP_TO, tol=_LANCZOS_TOLERANCE)
    return math.sqrt(value + np.linalg.norm(gram_times(vectors[:, 0]) - value * vectors[:, 0]))


def _gram_times(matrix: csr_array, vectors: np.ndarray) -> np.ndarray:
    return matrix.T @ (matrix @ vectors)
