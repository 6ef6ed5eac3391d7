"""Plain float64 loops for the rare rows on which the vector kernel would lose its digits."""

from typing import NamedTuple

import numpy as np
from numba import carray

from dist_escape.factorization.kernels.equations import Observations
from dist_escape.numerics.jit import kernel
from dist_escape.numerics.vectors import pointer_to

# A direction that float64 cannot tell from the ones before it gets the coefficient 0.
_SINGULAR = 1e-14
_ROUNDING = 1e-12
_STEPS_PER_UNKNOWN = 20  # only rounding could make the pivoting go round in circles


class Prior(NamedTuple):
    """x' (diag(lam, lam_bias) + shared) x - 2 linear . x. The last two may cover only the first unknowns, or none."""

    lam: np.ndarray  # of each row
    lam_bias: float  # infinite where there are no biases
    shared: np.ndarray
    linear: np.ndarray  # a row for each row


class Solution(NamedTuple):
    factors: np.ndarray
    bias: np.ndarray
    rank: int
    losses: np.ndarray
    ill_conditioned: np.ndarray
    cancelled: np.ndarray  # the loss, a difference of two sums, has lost its digits


@kernel
def solve_in_float64(
    rows: np.ndarray, observed: Observations, prior: Prior, nonnegative: bool, out: Solution
) -> None:
    (indptr, columns, values, addresses, offsets, weights), rank = observed, out.rank
    unknowns = rank + 1 if prior.lam_bias < np.inf else rank
    system, point = np.empty((unknowns + 1, unknowns + 1)), np.ones(unknowns + 1)
    for row in rows:
        system[:] = 0.0
        for rating in range(indptr[row], indptr[row + 1]):
            opposite = carray(pointer_to(addresses[columns[rating]], offsets), rank)
            for k in range(rank):
                point[k] = opposite[k]
            point[unknowns] = np.float64(values[rating]) - offsets[columns[rating]]
            for i in range(unknowns + 1):
                left = point[i] * weights[rating] if len(weights) and i < unknowns else point[i]
                for j in range(i + 1):
                    system[i, j] += left * point[j]
        for k in range(unknowns):
            system[k, k] += prior.lam[row] if k < rank else prior.lam_bias
            system[unknowns, k] += prior.linear[row, k] if k < prior.linear.shape[1] else 0.0
            for j in range(k + 1 if k < len(prior.shared) else 0):
                system[k, j] += prior.shared[k, j]
        solution = _solve_with_bounds(system, unknowns, rank if nonnegative else 0)
        for k in range(rank):
            out.factors[row, k] = solution[k]
        out.bias[row] = solution[rank] if unknowns > rank else 0.0


@kernel
def solve_systems(systems: np.ndarray, bounded: int, noise: np.ndarray) -> np.ndarray:
    """Each has its right-hand side as its last row. Unless it is empty, `noise` is turned into L^-T times itself."""
    unknowns = systems.shape[1] - 1
    solutions = np.empty((len(systems), unknowns))
    for row in range(len(systems)):
        solution = _solve_with_bounds(systems[row], unknowns, bounded)
        for k in range(unknowns):
            solutions[row, k] = solution[k]
        if len(noise):
            root = systems[row].copy()
            solve_in_place(root, unknowns)
            solve_transposed(root, noise[row], unknowns)
    return solutions


@kernel
def _solve_with_bounds(system: np.ndarray, unknowns: int, bounded: int) -> np.ndarray:
    """The minimum at which the first `bounded` unknowns are not negative, by Murty's method."""
    at_zero, steps = np.zeros(bounded, np.bool_), 0
    while True:
        trial = system.copy()
        for k in range(bounded):
            trial[k, k] += np.inf if at_zero[k] else 0.0
        solve_in_place(trial, unknowns)
        x, wrong, steps = trial[unknowns], -1, steps + 1
        for k in range(bounded):
            slope = -system[unknowns, k]
            for j in range(unknowns):
                slope += system[max(j, k), min(j, k)] * x[j]
            if slope < -_ROUNDING * abs(system[unknowns, k]) if at_zero[k] else x[k] < 0:
                wrong = k
        if wrong < 0 or steps > _STEPS_PER_UNKNOWN * bounded:
            for k in range(bounded):
                x[k] = max(x[k], 0.0)
            return x
        at_zero[wrong] = not at_zero[wrong]


@kernel(_nrt=False)
def solve_in_place(system: np.ndarray, unknowns: int) -> None:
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
    solve_transposed(system, system[unknowns], unknowns)


@kernel(forceinline=True, _nrt=False)
def solve_transposed(root: np.ndarray, vector: np.ndarray, unknowns: int) -> None:
    """Turn `vector` into L^-T times itself. `root` is L, with the inverses of its diagonal."""
    for j in range(unknowns - 1, -1, -1):
        vector[j] *= root[j, j]
        for k in range(j):
            vector[k] -= vector[j] * root[j, k]


@kernel(fastmath={"reassoc", "contract"})
def add_up_losses(rows: np.ndarray, observed: Observations, prior: Prior, out: Solution) -> None:
    """The loss of `rows`, rating by rating."""
    (indptr, columns, values, addresses, offsets, weights), rank = observed, out.rank
    x = np.empty(rank + 1)
    for row in rows:
        x[rank] = out.bias[row]
        loss = prior.lam_bias * x[rank] ** 2 if prior.lam_bias < np.inf else 0.0
        for k in range(rank):
            x[k] = out.factors[row, k]
            loss += prior.lam[row] * x[k] ** 2
        for k in range(prior.linear.shape[1]):
            loss -= 2 * prior.linear[row, k] * x[k]
        for k in range(len(prior.shared)):
            for j in range(len(prior.shared)):
                loss += x[k] * prior.shared[k, j] * x[j]
        for rating in range(indptr[row], indptr[row + 1]):
            opposite, fitted = carray(pointer_to(addresses[columns[rating]], offsets), rank), x[rank]
            for k in range(rank):
                fitted += x[k] * opposite[k]
            loss += (np.float64(values[rating]) - offsets[columns[rating]] - fitted) ** 2
            loss += (weights[rating] - 1.0) * fitted**2 if len(weights) else 0.0
        out.losses[row] = loss
