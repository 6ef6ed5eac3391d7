"""Plain float64 loops for the rare rows on which the vector kernel would lose its digits."""

from typing import NamedTuple

import numpy as np
from numba import carray

from dist_escape.factorization.kernels.equations import Observations
from dist_escape.numerics.jit import kernel
from dist_escape.numerics.vectors import pointer_to

# A direction that float64 cannot tell from the ones before it gets the coefficient 0.
_SINGULAR = 1e-14


class Ridge(NamedTuple):
    lam: np.ndarray  # of each row
    lam_bias: float  # infinite where there are no biases


class Solution(NamedTuple):
    factors: np.ndarray
    bias: np.ndarray
    rank: int
    losses: np.ndarray
    ill_conditioned: np.ndarray
    cancelled: np.ndarray  # the loss, a difference of two sums, has lost its digits


@kernel
def solve_in_float64(rows: np.ndarray, observed: Observations, ridge: Ridge, out: Solution) -> None:
    (indptr, columns, values, addresses, offsets), (lam, lam_bias), rank = observed, ridge, out.rank
    unknowns = rank + 1 if lam_bias < np.inf else rank
    system, point = np.empty((unknowns + 1, unknowns + 1)), np.ones(unknowns + 1)
    for row in rows:
        system[:] = 0.0
        for rating in range(indptr[row], indptr[row + 1]):
            opposite = carray(pointer_to(addresses[columns[rating]], offsets), rank)
            for k in range(rank):
                point[k] = opposite[k]
            point[unknowns] = np.float64(values[rating]) - offsets[columns[rating]]
            for i in range(unknowns + 1):
                for j in range(i + 1):
                    system[i, j] += point[i] * point[j]
        for k in range(unknowns):
            system[k, k] += lam[row] if k < rank else lam_bias
        _solve_in_place(system, unknowns)
        for k in range(rank):
            out.factors[row, k] = system[unknowns, k]
        out.bias[row] = system[unknowns, rank] if unknowns > rank else 0.0


@kernel
def _solve_in_place(system: np.ndarray, unknowns: int) -> None:
    """Cholesky on the lower triangle. The last row comes in as the right-hand side and leaves as the solution."""
    for j in range(unknowns):
        floor = _SINGULAR * system[j, j]
        for i in range(j, unknowns + 1):
            entry = system[i, j]
            for k in range(j):
                entry -= system[i, k] * system[j, k]
            if i == j:
                system[j, j] = 1 / np.sqrt(entry) if entry > floor else 0.0
            else:
                system[i, j] = entry * system[j, j]
    for j in range(unknowns - 1, -1, -1):
        system[unknowns, j] *= system[j, j]
        for k in range(j):
            system[unknowns, k] -= system[unknowns, j] * system[j, k]


@kernel(fastmath={"reassoc", "contract"})
def add_up_losses(rows: np.ndarray, observed: Observations, ridge: Ridge, out: Solution) -> None:
    """The loss of `rows`, rating by rating."""
    (indptr, columns, values, addresses, offsets), (lam, lam_bias), rank = observed, ridge, out.rank
    for row in rows:
        loss = lam_bias * np.float64(out.bias[row]) ** 2 if lam_bias < np.inf else 0.0
        for k in range(rank):
            loss += lam[row] * np.float64(out.factors[row, k]) ** 2
        for rating in range(indptr[row], indptr[row + 1]):
            opposite = carray(pointer_to(addresses[columns[rating]], offsets), rank)
            error = np.float64(values[rating]) - offsets[columns[rating]] - out.bias[row]
            for k in range(rank):
                error -= np.float64(out.factors[row, k]) * opposite[k]
            loss += error * error
        out.losses[row] = loss
