"""One standardized problem on one worker: runs the compiled chain, and feeds it the rows that it lacks."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dist_escape.regression.data.designs import Design
from dist_escape.regression.engine.gram_cache import Budget, GramCache
from dist_escape.regression.engine.solutions import POINT, Solutions
from dist_escape.regression.kernels.gram import SparseRows, refresh_gradient, submatrix
from dist_escape.regression.kernels.path import PathOutput, PathPlan, solve_path
from dist_escape.regression.kernels.searches.swap import screening_scores

_OUTPUT_ENTRIES = 2**13


@dataclass(frozen=True)
class SolverSettings:
    """What a solver needs besides its data."""

    penalty_factors: np.ndarray
    fit_intercept: bool
    rho_min: float | None  # None if no search asks which variables are near
    tol: float
    max_sweeps: int


class Solver:
    """Safe to use from several threads at once."""

    def __init__(self, design: Design, settings: SolverSettings, budget: Budget) -> None:
        self.units = design.units
        self._settings, self._xy = settings, design.xy
        self._cache = GramCache(design, settings.rho_min, budget)
        penalized = settings.penalty_factors > 0
        beta, neg_grad = self._fit_unpenalized(~penalized)
        self.null_fit = sparse.csr_array(beta[None])
        thresholds = np.abs(neg_grad[penalized]) / settings.penalty_factors[penalized]
        self.lambda_max = float(thresholds.max(initial=0))

    def _fit_unpenalized(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        beta, neg_grad = np.zeros(len(free)), self._xy.copy()
        members = np.flatnonzero(free & (self.units.x_norm > 0))
        if len(members):
            gram = self._cache.with_rows(free, np.abs(neg_grad))
            block = submatrix(gram, members).reshape(len(members), -1)[:, : len(members)]
            beta[members] = np.linalg.lstsq(block, neg_grad[members], rcond=1e-12)[0]
            refresh_gradient(gram, beta, neg_grad)
        return beta, neg_grad

    def solve(
        self,
        lambdas: np.ndarray | float,
        gammas: np.ndarray | float,
        starts: sparse.csr_array,
        searches: int = 0,
    ) -> Solutions:
        """Solve at each (lambda, gamma) in turn.

        The points are split evenly among the rows of `starts`. The first of each run starts from its
        row, and each of the others from the solution before it.
        """
        lambdas, gammas = (np.array(values, float) for values in np.broadcast_arrays(lambdas, gammas))
        count, d, settings = len(lambdas), len(self._xy), self._settings
        start, stop = np.full((2, count), -1)
        run = count // starts.shape[0]
        start[::run], stop[::run] = starts.indptr[:-1], starts.indptr[1:]
        rows = SparseRows(start, stop, starts.indices.astype(np.int32), np.array(starts.data, float))
        limits = settings.tol, settings.max_sweeps
        plan = PathPlan(lambdas, gammas, rows, settings.penalty_factors, searches, *limits)
        return self._solve_path(plan, d)

    def _solve_path(self, plan: PathPlan, d: int) -> Solutions:
        count, pool = len(plan.lambdas), 2 * d + _OUTPUT_ENTRIES
        start, stop = np.zeros((2, count), np.int64)
        solved = SparseRows(start, stop, np.empty(pool, np.int32), np.empty(pool))
        output = PathOutput(solved, *np.zeros((3, count)))
        restart_point, neg_grad, required = np.zeros(d), self._xy.copy(), np.zeros(d, bool)
        gram, done, waiting, columns, values = self._cache.snapshot, 0, False, [], []
        while done < count:
            first, wanted = done, np.zeros(d, bool)
            done, waiting = solve_path(gram, plan, first, waiting, restart_point, neg_grad, wanted, output)
            self._cache.note_use(wanted)
            if done > first:
                columns.append(solved.columns[: solved.stop[done - 1]].copy())
                values.append(solved.values[: solved.stop[done - 1]].copy())
                required[:] = False
            if waiting:
                # What one point asks for adds up, so it gets through even if the cache drops all else.
                required |= restart_point != 0
                if not len(gram.short_columns):
                    required |= wanted & (gram.rows.start < 0)
                # Descent follows the gradient alone; searches also bring in the neighbours of active variables.
                active = restart_point if plan.searches else np.zeros(d)
                scores = screening_scores(gram, plan.penalty_factors, active, neg_grad)
                gram = self._cache.with_rows(required, scores)
        bounds = np.append(0, np.cumsum(solved.stop - solved.start))
        beta = sparse.csr_array((np.concatenate(values), np.concatenate(columns), bounds), shape=(count, d))
        points = np.zeros(count, POINT)
        points["error"] = output.error
        # Kernels take |y| to be 1, and cancellation can leave a perfect fit a hair below zero.
        if self.units.y_norm:
            points["objective"], points["unexplained"] = output.objective.clip(0), output.unexplained.clip(0)
        return Solutions(beta, points)
