"""The exact half-step. For each batch of rows the equations are built, the prior is added, and they are solved."""

from dataclasses import dataclass

import numpy as np

from dist_escape.factorization.kernels.equations import (
    Observations,
    Workspace,
    build_equations,
    build_triangles,
    empty_workspace,
)
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.float64 import Prior, Solution, add_up_losses, solve_in_float64
from dist_escape.factorization.kernels.nonnegative import Pivoting, empty_pivoting, hold_at_zero
from dist_escape.factorization.kernels.products import predict_shard
from dist_escape.factorization.kernels.sums import loss_of_sums, solve_sums, triangle_size
from dist_escape.factorization.kernels.systems import Systems, at, empty_systems, factorize, substitute_back
from dist_escape.numerics.jit import kernel
from dist_escape.numerics.vectors import flush_denormals, lanes, load, restore_denormals, splat, store
from dist_escape.ratings.shard import Shard, SummedShard

# A pivot that shrank more than this, in units of the precision, has lost too many digits.
_PIVOT_FLOOR = 1000.0
# The loss is a difference of two sums. Below this share of them, it is added up term by term.
_CANCELLATION = 0.01


@dataclass(frozen=True)
class RowProblem:
    """For each row of a shard, to minimize over x = (p, a), with s_j = p . q_j + a and t_j = value_j - mean - b_j,

    sum (t_j^2 - 2 t_j s_j + w_j s_j^2) + lam |p|^2 + lam_bias a^2 + x' shared x - 2 linear . x.
    """

    shard: Shard
    lam: np.ndarray
    lam_bias: float | None = None  # None keeps the biases at zero
    mean: float = 0.0
    weights: np.ndarray | None = None  # only without biases. None: all are 1.
    shared: np.ndarray | None = None  # over p, or over all of x
    linear: np.ndarray | None = None  # likewise, with a row for each row
    nonnegative: bool = False  # of p

    def errors(self, predictions: np.ndarray) -> np.ndarray:
        """t - w s, for whole predictions: half of the loss's negative gradient in each."""
        return self.shard.values - (predictions if self.weights is None else self.weights * predictions)

    def loss(self, predictions: np.ndarray) -> float:
        """The sum over the ratings alone."""
        predictions = predictions.astype(np.float64, copy=False)
        misses = self.shard.values - predictions
        return float(misses @ misses + (0 if self.weights is None else (self.weights - 1.0) @ predictions**2))

    def loss_at(self, own: FactorBlock, opposite: FactorTable) -> float:
        """Likewise."""
        if isinstance(self.shard, SummedShard):
            return loss_of_sums(self.shard.sums, self.prior(own.dtype), own)
        return self.loss(predict_shard(self.shard, own, opposite, self.mean))

    def prior(self, dtype: np.dtype) -> Prior:
        lam_bias = np.inf if self.lam_bias is None else float(self.lam_bias)
        return Prior(self.lam, lam_bias, _given(self.shared, 2, dtype), _given(self.linear, 2, dtype))

    def observations(self, opposite: FactorTable) -> Observations:
        shard, dtype = self.shard, opposite.bias.dtype
        values, weights = _given(shard.values, 1, dtype), _given(self.weights, 1, dtype)
        offsets = opposite.bias + dtype.type(self.mean)
        return Observations(shard.indptr, shard.columns, values, opposite.addresses, offsets, weights)


def _given(array: np.ndarray | None, ndim: int, dtype: np.dtype) -> np.ndarray:
    return np.empty((0,) * ndim, dtype) if array is None else np.ascontiguousarray(array, dtype)


def equations_of(problem: RowProblem, opposite: FactorTable, constant: float) -> np.ndarray:
    """Each row's normal equations, without the prior, for a `SummedShard`. `constant` is added to the loss."""
    rank, dtype, n_rows = opposite.rank, opposite.bias.dtype, problem.shard.n_rows
    triangles, squares = np.empty((n_rows, triangle_size(rank)), dtype), np.empty(n_rows)
    work = empty_workspace(rank, dtype, problem.weights is not None)
    build_triangles(problem.observations(opposite), rank, work, triangles, squares)
    # The constant cancels much of t't, so each row takes its share before digits are dropped.
    triangles[:, -1] = squares * (1 + constant / squares.sum()) if constant else squares
    return triangles


def solve_rows(
    problem: RowProblem, opposite: FactorTable, with_loss: bool = True, noise: np.ndarray | None = None
) -> tuple[FactorBlock, float]:
    """The best factors, and the value that they reach, which without `with_loss` may have lost its digits.

    `noise` has a row z for each x. It is turned in place into L^-T z, where L L' is the row's matrix, and the
    value is then that at x + L^-T z. For standard normal z, that is a draw with the matrix as its precision.
    """
    shard, rank, dtype = problem.shard, opposite.rank, opposite.bias.dtype
    prior = problem.prior(dtype)
    if isinstance(shard, SummedShard):
        return solve_sums(shard.sums, prior, rank, problem.nonnegative, noise)
    observed = problem.observations(opposite)
    block, flags = FactorBlock.zeros(shard.n_rows, rank, dtype), np.zeros((2, shard.n_rows), bool)
    moves, squares = _given(noise, 2, dtype), 0.0 if noise is None else np.einsum("ij,ij->i", noise, noise)
    solution = Solution(block.padded, block.bias, rank, np.empty(shard.n_rows), *flags)
    work, systems = empty_workspace(rank, dtype, problem.weights is not None), empty_systems(rank, dtype)
    pivoting = empty_pivoting(systems) if problem.nonnegative else None
    tiniest_pivot = _PIVOT_FLOOR * float(np.finfo(dtype).eps)
    _solve_batches(
        observed, prior, work, systems, pivoting, tiniest_pivot, solution, None if noise is None else moves
    )
    if solution.ill_conditioned.any():
        solve_in_float64(
            np.flatnonzero(solution.ill_conditioned), observed, prior, problem.nonnegative, solution
        )
    if with_loss and (rows := np.flatnonzero(solution.ill_conditioned | solution.cancelled)).size:
        add_up_losses(rows, observed, prior, solution)
    if noise is not None:
        # Such a row is left at its mean: its Cholesky factor cannot be trusted.
        moves[solution.ill_conditioned] = 0.0
        noise[:] = moves
        solution.losses[:] += squares * ~solution.ill_conditioned
    return block, float(solution.losses.sum())


@kernel(_nrt=False)
def _solve_batches(
    observed: Observations,
    prior: Prior,
    work: Workspace,
    systems: Systems,
    pivoting: Pivoting | None,
    tiniest_pivot: float,
    out: Solution,
    noise: np.ndarray | None,
) -> None:
    """What an argument of None leaves unused is not compiled."""
    mode, count = flush_denormals(), lanes(systems.entries)
    for first in range(0, len(out.bias), count):
        batch = min(count, len(out.bias) - first)
        build_equations(observed, first, batch, work, systems, out.losses)
        _add_prior(systems, prior, first, batch)
        if pivoting is not None:
            hold_at_zero(systems, batch, pivoting, out.ill_conditioned[first:])
        factorize(systems)
        _judge(systems, tiniest_pivot, first, batch, out)
        substitute_back(systems)
        _write_solution(systems, first, batch, out)
        if noise is not None:
            _shape_noise(systems, first, batch, noise)
    restore_denormals(mode)


@kernel(_nrt=False)
def _add_prior(systems: Systems, prior: Prior, first: int, batch: int) -> None:
    entries, rank, size = systems.entries, systems.unknowns - 1, len(prior.shared)
    for row in range(size):
        for column in range(row + 1):
            place = at(systems, row, column)
            store(entries, place, load(entries, place) + splat(prior.shared, row * size + column))
    for lane in range(batch):
        for k in range(rank):
            entries[np.uint64(at(systems, k, k) + lane)] += prior.lam[first + lane]
        entries[at(systems, rank, rank) + lane] += prior.lam_bias
        for k in range(prior.linear.shape[1]):
            entries[np.uint64(at(systems, rank + 1, k) + lane)] += prior.linear[first + lane, k]


@kernel(_nrt=False)
def _judge(systems: Systems, tiniest_pivot: float, first: int, batch: int, out: Solution) -> None:
    """From factorized systems: each row's loss, and whether digits were lost."""
    for lane in range(batch):
        row, explained, shrank = first + lane, 0.0, False
        for k in range(systems.unknowns):
            part = np.float64(systems.entries[np.uint64(at(systems, systems.unknowns, k) + lane)])
            explained += part * part
            # An unknown that is held at zero gives 0 x infinity, which passes.
            place = np.uint64(k * lanes(systems.entries) + lane)
            inverse = systems.inverse_pivots[place]
            shrank |= inverse * inverse * systems.diagonal[place] * tiniest_pivot >= 1
        out.ill_conditioned[row] |= shrank or not explained < np.inf
        out.cancelled[row] = explained > (1 - _CANCELLATION) * out.losses[row]
        out.losses[row] -= explained


@kernel(_nrt=False)
def _write_solution(systems: Systems, first: int, batch: int, out: Solution) -> None:
    for lane in range(batch):
        for k in range(out.rank):
            out.factors[first + lane, k] = systems.entries[np.uint64(at(systems, systems.unknowns, k) + lane)]
        out.bias[first + lane] = systems.entries[at(systems, systems.unknowns, out.rank) + lane]


@kernel(_nrt=False)
def _shape_noise(systems: Systems, first: int, batch: int, noise: np.ndarray) -> None:
    for lane in range(batch):
        for k in range(systems.unknowns):
            systems.entries[np.uint64(at(systems, systems.unknowns, k) + lane)] = noise[first + lane, k]
    substitute_back(systems)
    for lane in range(batch):
        for k in range(systems.unknowns):
            noise[first + lane, k] = systems.entries[np.uint64(at(systems, systems.unknowns, k) + lane)]
