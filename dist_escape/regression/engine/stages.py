"""What each task computes: a column of the surface, that is all lambdas at one gamma, or a band of rows."""

import numpy as np

from dist_escape.regression.engine.solutions import SOURCE_CODES, Solutions, stacked
from dist_escape.regression.engine.solver import Solver
from dist_escape.regression.kernels.path import THRIFTY

# A restart that ends further above the best than this share is seldom searched down below it.
_WORTH_A_SEARCH = 0.02
# Where the objective is nearly convex, restarts pay only if the other searches have gained this share of it.
_CLEAR_GAIN = 0.002
# Two fits whose objectives, or whose errors, agree this closely are the same.
_DIGITS = 11
_SAME = 10.0**-_DIGITS


def chain(
    solver: Solver, lambdas: np.ndarray, gamma: float, searches: int, start: Solutions | None = None
) -> Solutions:
    """Walk down lambda, each point from the one before: surface A without searches, and B with them.

    It begins at the first point of `start`, or else at the null fit.
    """
    first = start.take(slice(1)) if start else solver.null_fit
    return solver.solve(lambdas, gamma, first, searches).credited_to("B" if searches else "A")


def escape_from(
    solver: Solver, lambdas: np.ndarray, gamma: float, searches: int, plain: Solutions
) -> Solutions:
    """Surface C: search from each point of A."""
    return plain.improved_by(solver.solve(lambdas, gamma, plain, searches).credited_to("C"))


def gamma_order(
    solver: Solver, lambdas: np.ndarray, gammas: np.ndarray, rows: np.ndarray, lasso: Solutions
) -> Solutions:
    """Plain descent in the other order: at each of these `rows` of the lambdas, from the lasso down gamma."""
    fits = solver.solve(lambdas[:, rows].T.ravel(), np.tile(gammas, len(rows)), lasso.take(rows))
    return fits.credited_to("gamma-order")


def column_of(bands: list[Solutions], column: int, n_gammas: int) -> Solutions:
    """One column out of the results of `gamma_order`."""
    return stacked([band.take(np.arange(column, len(band), n_gammas)) for band in bands])


def swap_from(
    solver: Solver, lambdas: np.ndarray, gamma: float, searches: int, *surfaces: Solutions
) -> Solutions:
    """Search from the points of each surface, and keep the lowest of all."""
    best = surfaces[0]
    for surface in surfaces[1:]:
        best = best.improved_by(surface)
    return best.improved_by(solver.solve(lambdas, gamma, best, searches).credited_to("swap"))


def restart(
    solver: Solver,
    lambdas: np.ndarray,
    gamma: float,
    searches: int,
    plain: Solutions,
    columns: list[Solutions],
    before: list[Solutions],
) -> Solutions:
    """Start each point afresh from its neighbours in lambda and in gamma, and keep what ends lower.

    `columns` are this one and those beside it. `before` are the same a round earlier, whose points have been tried.
    """
    own, count = columns[0], len(lambdas)
    has_gained = np.mean(plain.objective - own.objective) > _CLEAR_GAIN * np.mean(plain.objective)
    if gamma > solver.nearly_convex_gamma and not has_gained:
        return own
    neighbours, points = stacked(columns), np.arange(count)
    if searches & THRIFTY and (neighbours.points["source"] == SOURCE_CODES["A"]).all():
        return own
    sources = np.concatenate([points[:-1], points[1:], np.arange(count, len(neighbours))])
    targets = np.concatenate([points[1:], points[:-1], np.tile(points, len(columns) - 1)])
    differs = np.abs(neighbours.points["unexplained"][sources] - own.points["unexplained"][targets]) > _SAME
    differs &= ~neighbours.points["separated"][sources]
    if before:
        differs &= (neighbours.objective < np.concatenate([each.objective for each in before]) - _SAME)[
            sources
        ]
    if not differs.any():
        return own
    targets, pool = targets[differs], solver.pool_for(neighbours)
    rivals = (pool or solver).solve(lambdas[targets], gamma, neighbours.take(sources[differs]))
    new = _new_minima(rivals.as_rivals, targets, own.objective)
    if not len(new):
        return own
    targets = targets[new]
    rivals = (pool or solver).solve(lambdas[targets], gamma, rivals.take(new), searches)
    order = np.lexsort((rivals.objective.round(_DIGITS), targets))
    places, firsts = np.unique(targets[order], return_index=True)
    rivals = rivals.take(order[firsts])
    if pool:
        if not len(wins := np.flatnonzero(rivals.objective < own.objective[places] - _SAME)):
            return own
        places = places[wins]
        rivals = solver.solve(lambdas[places], gamma, rivals.take(wins), searches)
    return own.improved_by(rivals.credited_to("restart"), places)


def _new_minima(objectives: np.ndarray, targets: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Which of the descents are worth a search: each distinct minimum once, if it is close to the lowest."""
    lowest = known.copy()
    np.minimum.at(lowest, targets, objectives)
    order = np.lexsort((objectives, targets))
    objectives, targets = objectives[order], targets[order]
    repeats = np.append(False, (np.diff(targets) == 0) & (objectives[1:] < objectives[:-1] + _SAME))
    is_close = objectives < (1 + _WORTH_A_SEARCH) * lowest[targets]
    return order[is_close & ~repeats & (np.abs(objectives - known[targets]) > _SAME)]
