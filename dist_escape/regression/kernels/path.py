"""Algorithm 1 at each point of a list: descend, search, and repeat while a search gains."""

from typing import NamedTuple

import numpy as np

from dist_escape.numerics.jit import kernel
from dist_escape.regression.kernels.descent import Point, descend
from dist_escape.regression.kernels.gram import Gram, Rows, can_move, has_rows, refresh_pull
from dist_escape.regression.kernels.penalty import TIE, explained, objective, stationarity_error
from dist_escape.regression.kernels.searches.scaling import scale_all, scale_selected
from dist_escape.regression.kernels.searches.swap import swap
from dist_escape.regression.kernels.vectors import assign, support, zeros

# The searches, as bits, in the order in which they are tried.
SCALE_ALL, SCALE_SELECTED, SWAP = 1, 2, 4

_MOST_ROUNDS = 100
_LEAST_RELATIVE_GAIN = 1e-7


class Route(NamedTuple):
    """The points to solve, in order. A point whose row of `starts` is absent starts from the one before."""

    lambdas: np.ndarray
    gammas: np.ndarray
    starts: Rows
    factors: np.ndarray
    searches: int
    tol: float
    max_sweeps: int


class Log(NamedTuple):
    """Where solved points go. The pools of `beta` are filled from their beginning by each call."""

    beta: Rows
    objective: np.ndarray
    unexplained: np.ndarray  # |y - X beta|^2
    error: np.ndarray  # of stationarity


@kernel
def walk(
    gram: Gram,
    route: Route,
    first: int,
    resumed: bool,
    anchor: np.ndarray,
    pull: np.ndarray,
    wanted: np.ndarray,
    log: Log,
) -> tuple[int, bool]:
    """Solve points from `first` on, until all are done, the log is full, or rows of G are lacking.

    Returns the next point, and whether that one is begun and lacks some row marked in `wanted`.
    `anchor` is the last beta from which the work can go on as if nothing had happened, so that the
    result does not depend on what was cached.
    """
    beta, lams, filled = zeros(len(anchor)), zeros(len(anchor)), 0
    for p in range(first, len(route.lambdas)):
        if filled + len(beta) > len(log.beta.values):
            return p, False
        restarts = route.starts.start[p] >= 0 and not (resumed and p == first)
        if restarts:
            for j in range(len(anchor)):
                anchor[j] = 0.0
            for at in range(route.starts.start[p], route.starts.stop[p]):
                anchor[route.starts.columns[at]] = route.starts.values[at]
        if restarts or p == first:
            assign(beta, anchor)
            if not can_move(gram, support(beta), wanted):
                return p, True
            refresh_pull(gram, beta, pull)
        for j in range(len(lams)):
            lams[j] = route.lambdas[p] * route.factors[j]
        point = Point(lams, route.gammas[p], route.tol, route.max_sweeps, beta, pull, wanted)
        # The lasso is convex, and has nothing to escape from.
        searches = route.searches if point.gamma < np.inf and route.lambdas[p] > 0.0 else 0
        for rounds_left in range(_MOST_ROUNDS, -1, -1):
            if not descend(gram, point):
                return p, True
            assign(anchor, beta)
            value = objective(beta, pull, gram.xy, lams, point.gamma)
            log.objective[p], log.error[p] = value, stationarity_error(beta, pull, lams, point.gamma)
            if log.error[p] > route.tol or rounds_left == 0:
                break
            # Which variables are near the active ones is known only from their cached rows.
            if searches & (SCALE_SELECTED | SWAP) and not has_rows(gram, support(beta), wanted):
                return p, True
            # A smaller gain than tol^2 could be had by mere further descent.
            least_gain = max(_LEAST_RELATIVE_GAIN * value, route.tol**2, TIE)
            gained = False
            for search in (SCALE_ALL, SCALE_SELECTED, SWAP):
                if searches & search and not gained:
                    if search == SCALE_ALL:
                        had_rows = scale_all(gram, point, least_gain)
                    elif search == SCALE_SELECTED:
                        had_rows = scale_selected(gram, point, least_gain)
                    else:
                        had_rows = swap(gram, point, least_gain)
                    if not had_rows:
                        return p, True
                    gained = objective(beta, pull, gram.xy, lams, point.gamma) < value - 0.5 * least_gain
            if not gained:
                break
            assign(anchor, beta)
        log.unexplained[p] = 1.0 - explained(beta, pull, gram.xy)
        log.beta.start[p] = filled
        for j in support(beta):
            log.beta.columns[filled], log.beta.values[filled] = j, beta[j]
            filled += 1
        log.beta.stop[p] = filled
    return len(route.lambdas), False
