"""What each task computes: a column of the surface, that is all lambdas at one gamma, or a band of rows."""

import numpy as np
from scipy import sparse

from dist_escape.regression.engine.solutions import Solutions, stacked
from dist_escape.regression.engine.solver import Solver
from dist_escape.regression.kernels.path import SCALE_SELECTED, SWAP

_EVERY_SEARCH = SCALE_SELECTED | SWAP
# A restart that ends further above the best than this share is seldom searched down below it.
_WORTH_A_SEARCH = 0.02
_SAME_COEFFICIENTS = 1e-4


def chain(solver: Solver, lambdas: np.ndarray, gamma: float, searches: int) -> Solutions:
    """Walk down lambda, each point from the one before: surface A without searches, and B with them."""
    return solver.solve(lambdas, gamma, solver.null_fit, searches).credited_to("B" if searches else "A")


def escape_from(
    solver: Solver, lambdas: np.ndarray, gamma: float, searches: int, plain: Solutions
) -> Solutions:
    """Surface C: search from each point of A."""
    return plain.improved_by(solver.solve(lambdas, gamma, plain.beta, searches).credited_to("C"))


def gamma_order(
    solver: Solver, lambdas: np.ndarray, gammas: np.ndarray, rows: np.ndarray, lasso: Solutions
) -> Solutions:
    """Plain descent in the other order: at each of these lambdas, from the lasso down gamma."""
    fits = solver.solve(np.repeat(lambdas[rows], len(gammas)), np.tile(gammas, len(rows)), lasso.beta[rows])
    return fits.credited_to("gamma-order")


def column_of(bands: list[Solutions], column: int, n_gammas: int) -> Solutions:
    """One column out of the results of `gamma_order`."""
    return stacked([band.take(np.arange(column, len(band), n_gammas)) for band in bands])


def swap_from(solver: Solver, lambdas: np.ndarray, gamma: float, *surfaces: Solutions) -> Solutions:
    """Search from the points of each surface, and keep the lowest of all."""
    best = surfaces[0]
    for surface in surfaces[1:]:
        best = best.improved_by(surface)
    return best.improved_by(solver.solve(lambdas, gamma, best.beta, _EVERY_SEARCH).credited_to("swap"))


def restart(
    solver: Solver, lambdas: np.ndarray, gamma: float, own: Solutions, beside: list[Solutions]
) -> Solutions:
    """Start each point afresh from its neighbours in lambda and in gamma, and keep what ends lower."""
    if gamma == np.inf:
        return own
    points = np.arange(len(lambdas))
    starts = [(points[1:], own.beta[:-1]), (points[:-1], own.beta[1:])]
    best = own
    for targets, beta in starts + [(points, column.beta) for column in beside]:
        if len(targets):
            rivals = solver.solve(lambdas[targets], gamma, beta)
            close = rivals.objective < (1 + _WORTH_A_SEARCH) * best.objective[targets]
            known = _same(rivals.beta, own.beta[targets]) | _same(rivals.beta, best.beta[targets])
            new = np.flatnonzero(close & ~known)
            if len(new):
                rivals = solver.solve(lambdas[targets[new]], gamma, rivals.beta[new], _EVERY_SEARCH)
                best = best.improved_by(rivals.credited_to("restart"), targets[new])
    return best


def _same(beta: sparse.csr_array, other: sparse.csr_array) -> np.ndarray:
    """Which rows are the same minimum."""
    return abs(beta - other).sum(axis=1) < _SAME_COEFFICIENTS
