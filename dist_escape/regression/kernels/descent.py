"""Cyclic coordinate descent, on a screened working set that is checked against all variables."""

from typing import NamedTuple

import numpy as np

from dist_escape.numerics.jit import kernel
from dist_escape.regression.kernels.gram import Gram, WorkingSet, lacks_row, restrict, write_back
from dist_escape.regression.kernels.penalty import VECTORIZE, Penalty, descent_step, is_stationary, piece
from dist_escape.regression.kernels.support import solve_on_support
from dist_escape.regression.kernels.vectors import largest, subtract_multiple

# The strong rule keeps |gradient| > 2 lam - (the lam before), which on the paper's grid is 0.9 lam.
# A fixed share also serves the starts that have no lambda before them.
_STRONG_SHARE = 0.9
# From a cold start most variables pass the rule, and few of them end up active.
_LEAST_ROOM = 64
# Overshooting slows a descent that would end in a few sweeps, so it sets in gradually.
_HALF_OVERSHOOT_SWEEP = 8


class GridPoint(NamedTuple):
    """The problem at one (lambda, gamma), and the current solution, which kernels change in place."""

    lams: np.ndarray  # lambda times each penalty factor
    penalty: Penalty
    tol: float
    max_sweeps: int
    beta: np.ndarray
    neg_grad: np.ndarray
    wanted: np.ndarray  # kernels mark each row of G that they use, or give up for lack of


@kernel
def descend(gram: Gram, point: GridPoint) -> bool:
    """Go on to a stationary point, or to the limit of sweeps. False if rows of G are lacking."""
    lams, penalty, tol, sweeps_left, beta, neg_grad, wanted = point
    while sweeps_left > 0 and not is_stationary(penalty, lams, beta, neg_grad, tol):
        work = restrict(gram, working_members(lams, beta, neg_grad, tol), lams, beta, neg_grad)
        # The margin covers the rounding by which the recomputed gradient will differ.
        sweeps = solve_working_set(work, penalty, 0.5 * tol, sweeps_left, wanted, 0.0)
        if sweeps == 0:
            return False
        sweeps_left -= sweeps
        write_back(gram, work, lams, beta, neg_grad)
    return True


@kernel
def working_members(lams: np.ndarray, beta: np.ndarray, neg_grad: np.ndarray, tol: float) -> np.ndarray:
    """The active variables, and those most likely to enter."""
    scores, active = np.empty(len(beta)), 0
    for j in range(len(beta)):
        active += beta[j] != 0.0
        scores[j] = np.inf if beta[j] != 0.0 else abs(neg_grad[j]) - _STRONG_SHARE * lams[j]
    for j in range(len(beta)):
        # Whatever the penalty factors, a violator outranks every variable that is merely close.
        scores[j] += 1.0 if abs(neg_grad[j]) > lams[j] + tol else 0.0
    return largest(scores, 0.0, active + max(active, _LEAST_ROOM))


@kernel
def solve_working_set(
    work: WorkingSet, penalty: Penalty, tol: float, max_sweeps: int, wanted: np.ndarray, overshoot: float
) -> int:
    """Sweep the working set until it is stationary, and return the number of sweeps: 0 if rows are lacking.

    Moves go up to `overshoot` of their length beyond the minimum (over-relaxation), which speeds up a slow descent.
    """
    calm = 0
    for sweep in range(1, max_sweeps + 1):
        moved, crossed, lacking = _sweep(
            work, penalty, wanted, overshoot * sweep / (sweep + _HALF_OVERSHOOT_SWEEP)
        )
        if lacking:
            return 0
        if is_stationary(penalty, work.lams, work.beta, work.neg_grad, tol):
            return sweep
        calm = 0 if crossed else calm + 1
        # A solve costs about this many sweeps, so neither way of finishing wastes more than the other.
        if calm >= 2 + moved // 16:
            solve_on_support(work, penalty)
            calm = 0
    return max_sweeps


@kernel(fastmath=VECTORIZE, _nrt=False)
def _sweep(
    work: WorkingSet, penalty: Penalty, wanted: np.ndarray, overshoot: float
) -> tuple[int, bool, bool]:
    """Minimize over each member in turn. How many moved; did any change region; did any lack its row?"""
    members, gram, curvatures, _, lams, beta, neg_grad = work
    moved, crossed, lacking = 0, False, False
    for i in range(len(members)):
        old = beta[i]
        if old == 0.0 and abs(neg_grad[i]) <= lams[i]:
            continue
        new = descent_step(penalty, lams[i], curvatures[i] * old + neg_grad[i], curvatures[i], old)
        if new == old:
            continue
        if old == 0.0:
            wanted[members[i]] = True
        if old == 0.0 and lacks_row(work, i):
            lacking = True
        else:
            # Within one piece L is a parabola, so an overshoot below 1 still lowers it.
            region, far = piece(penalty, lams[i], old), new + overshoot * (new - old)
            if overshoot and old * far > 0.0 and piece(penalty, lams[i], far) == region:
                new = far
            beta[i] = new
            subtract_multiple(neg_grad, new - old, gram, i * len(beta))
            moved += 1
            crossed |= (old * new <= 0.0) | (region != piece(penalty, lams[i], new))
    return moved, crossed, lacking
