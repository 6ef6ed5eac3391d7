"""The exact half-step: for each row, minimize over x = (p, a)

    sum (t_j - z_j . x)^2 + lam |p|^2 + lam_bias a^2.

For each batch of rows the equations are built, the penalty is added, and they are solved.
"""

import numpy as np

from dist_escape.factorization.kernels.equations import (
    Observations,
    Workspace,
    build_equations,
    empty_workspace,
)
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.float64 import Ridge, Solution, add_up_losses, solve_in_float64
from dist_escape.factorization.kernels.systems import Systems, at, empty_systems, factorize, substitute_back
from dist_escape.numerics.jit import kernel
from dist_escape.numerics.vectors import flush_denormals, lanes, restore_denormals
from dist_escape.ratings.shard import Shard

# A pivot that shrank more than this, in units of the precision, has lost too many digits.
_PIVOT_FLOOR = 1000.0
# The loss is a difference of two sums. Below this share of them, it is added up term by term.
_CANCELLATION = 0.01


def solve_rows(
    shard: Shard, opposite: FactorTable, lam: np.ndarray, lam_bias: float | None, mean: float
) -> tuple[FactorBlock, float]:
    """The best factors for the rows of `shard`, and their squared error plus their penalty.

    `lam_bias=None` keeps the biases at zero.
    """
    rank, dtype = opposite.rank, opposite.bias.dtype
    block, values = FactorBlock.zeros(shard.n_rows, rank, dtype), shard.values.astype(dtype, copy=False)
    offsets = opposite.bias + dtype.type(mean)
    observed = Observations(shard.indptr, shard.columns, values, opposite.addresses, offsets)
    ridge = Ridge(lam, np.inf if lam_bias is None else float(lam_bias))
    solution = Solution(block.padded, block.bias, rank, np.empty(len(lam)), *np.empty((2, len(lam)), bool))
    tiniest_pivot = _PIVOT_FLOOR * float(np.finfo(dtype).eps)
    work, systems = empty_workspace(rank, dtype), empty_systems(rank, dtype)
    _solve_batches(observed, ridge, work, systems, tiniest_pivot, solution)
    if solution.ill_conditioned.any():
        solve_in_float64(np.flatnonzero(solution.ill_conditioned), observed, ridge, solution)
    if (rows := np.flatnonzero(solution.ill_conditioned | solution.cancelled)).size:
        add_up_losses(rows, observed, ridge, solution)
    return block, float(solution.losses.sum())


@kernel(_nrt=False)
def _solve_batches(
    observed: Observations,
    ridge: Ridge,
    work: Workspace,
    systems: Systems,
    tiniest_pivot: float,
    out: Solution,
) -> None:
    mode, count = flush_denormals(), lanes(systems.entries)
    for first in range(0, len(out.bias), count):
        batch = min(count, len(out.bias) - first)
        build_equations(observed, first, batch, work, systems, out.losses)
        for lane in range(batch):
            for k in range(out.rank):
                systems.entries[at(systems, k, k) + lane] += ridge.lam[first + lane]
            systems.entries[at(systems, out.rank, out.rank) + lane] += ridge.lam_bias
        factorize(systems)
        _judge(systems, out.rank + (ridge.lam_bias < np.inf), tiniest_pivot, first, batch, out)
        substitute_back(systems)
        for lane in range(batch):
            for k in range(out.rank):
                out.factors[first + lane, k] = systems.entries[at(systems, systems.unknowns, k) + lane]
            out.bias[first + lane] = systems.entries[at(systems, systems.unknowns, out.rank) + lane]
    restore_denormals(mode)


@kernel(_nrt=False)
def _judge(systems: Systems, free: int, tiniest_pivot: float, first: int, batch: int, out: Solution) -> None:
    """From factorized systems with `free` unknowns: each row's loss, and whether digits were lost."""
    for lane in range(batch):
        row, explained, sound = first + lane, 0.0, True
        for k in range(systems.unknowns):
            explained += np.float64(systems.entries[np.uint64(at(systems, systems.unknowns, k) + lane)]) ** 2
        for k in range(free):
            place = np.uint64(k * lanes(systems.entries) + lane)
            sound &= systems.inverse_pivots[place] ** 2 * systems.diagonal[place] * tiniest_pivot < 1
        out.ill_conditioned[row] = not (sound and np.isfinite(explained))
        out.cancelled[row] = explained > (1 - _CANCELLATION) * out.losses[row]
        out.losses[row] -= explained
