"""Algorithm 1 at each point of a list: descend, search, and repeat while a search gains."""

from typing import NamedTuple

import numpy as np

from dist_escape.numerics.jit import kernel
from dist_escape.regression.kernels.descent import GridPoint, descend
from dist_escape.regression.kernels.gram import Gram, SparseRows, can_move, has_rows, refresh_gradient
from dist_escape.regression.kernels.penalty import TIE, explained, objective, stationarity_error, with_knots
from dist_escape.regression.kernels.searches.scaling import scale_all, scale_selected
from dist_escape.regression.kernels.searches.swap import swap
from dist_escape.regression.kernels.vectors import assign, support, zeros

# The searches, as bits, in the order in which they are tried.
SCALE_ALL, SCALE_SELECTED, SWAP = 1, 2, 4
# Beside them, this lets a solver cut corners: the points are many, and at most one of them will be used.
THRIFTY = 8

_MOST_ROUNDS = 100
_LEAST_RELATIVE_GAIN = 1e-7


class PathPlan(NamedTuple):
    """The points to solve, in order. A point whose row of `starts` is absent starts from the one before."""

    lambdas: np.ndarray
    gammas: np.ndarray
    starts: SparseRows
    penalty_factors: np.ndarray
    onset: float  # of the penalty
    searches: int
    tol: float
    max_sweeps: int


class PathOutput(NamedTuple):
    """Where solved points go. The pools of `beta` are filled from their beginning by each call."""

    beta: SparseRows
    objective: np.ndarray
    unexplained: np.ndarray  # |y - X beta|^2
    error: np.ndarray  # of stationarity


def compiled_for(searches: int, rho_min: float | None) -> tuple[bool | None, bool | None]:
    """The last two arguments of `solve_path`. The plain stages of a fit share its kernel, as they share `rho_min`."""
    return bool(searches & SCALE_ALL) or None, rho_min is not None or None


@kernel
def solve_path(
    gram: Gram,
    plan: PathPlan,
    first: int,
    resumed: bool,
    restart_point: np.ndarray,
    neg_grad: np.ndarray,
    wanted: np.ndarray,
    output: PathOutput,
    with_scale_all: bool | None,
    with_near: bool | None,
) -> tuple[int, bool]:
    """Solve points from `first` on, until all are done, the output is full, or rows of G are lacking.

    Returns the next point, and whether that one is begun and lacks some row marked in `wanted`.
    `restart_point` is the last beta from which the work can go on as if nothing had happened, so that the
    result does not depend on what was cached. Where `with_scale_all` is None that search is not compiled, and
    likewise `with_near` for the two that need the near variables.
    """
    beta, lams, filled = zeros(len(restart_point)), zeros(len(restart_point)), 0
    for p in range(first, len(plan.lambdas)):
        if filled + len(beta) > len(output.beta.values):
            return p, False
        restarts = plan.starts.start[p] >= 0 and not (resumed and p == first)
        if restarts:
            for j in range(len(restart_point)):
                restart_point[j] = 0.0
            for at in range(plan.starts.start[p], plan.starts.stop[p]):
                restart_point[plan.starts.columns[at]] = plan.starts.values[at]
        for j in range(len(lams)):
            lams[j] = plan.lambdas[p] * plan.penalty_factors[j]
        if restarts or p == first:
            assign(beta, restart_point)
            if not can_move(gram, support(beta), wanted):
                return p, True
            refresh_gradient(gram, lams, beta, neg_grad)
        penalty = with_knots(plan.onset, plan.gammas[p])
        point = GridPoint(lams, penalty, plan.tol, plan.max_sweeps, beta, neg_grad, wanted)
        # The lasso is convex, and has nothing to escape from.
        searches = plan.searches if penalty.gamma < np.inf and plan.lambdas[p] > 0.0 else 0
        for rounds_left in range(_MOST_ROUNDS, -1, -1):
            if not descend(gram, point):
                return p, True
            assign(restart_point, beta)
            value = objective(penalty, lams, beta, neg_grad, gram.xy)
            output.objective[p] = value
            output.error[p] = stationarity_error(penalty, lams, beta, neg_grad)
            if output.error[p] > plan.tol or rounds_left == 0:
                break
            # Which variables are near the active ones is known only from their cached rows.
            if searches & (SCALE_SELECTED | SWAP) and not has_rows(gram.near, support(beta), wanted):
                return p, True
            # A smaller gain than tol^2 could be had by mere further descent.
            least_gain = max(_LEAST_RELATIVE_GAIN * value, plan.tol**2, TIE)
            gained = False
            for search in (SCALE_ALL, SCALE_SELECTED, SWAP):
                if searches & search and not gained:
                    had_rows = True
                    if with_scale_all is not None and search == SCALE_ALL:
                        had_rows = scale_all(gram, point, least_gain)
                    if with_near is not None and search == SCALE_SELECTED:
                        had_rows = scale_selected(gram, point, least_gain)
                    if with_near is not None and search == SWAP:
                        had_rows = swap(gram, point, least_gain)
                    if not had_rows:
                        return p, True
                    gained = objective(penalty, lams, beta, neg_grad, gram.xy) < value - 0.5 * least_gain
            if not gained:
                break
            assign(restart_point, beta)
        output.unexplained[p] = 1.0 - explained(beta, neg_grad, gram.xy)
        output.beta.start[p] = filled
        for j in support(beta):
            output.beta.columns[filled], output.beta.values[filled] = j, beta[j]
            output.unexplained[p] -= gram.ridge * beta[j] ** 2
            filled += 1
        output.beta.stop[p] = filled
    return len(plan.lambdas), False
