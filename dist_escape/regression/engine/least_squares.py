"""The Gaussian solver: runs the compiled chain, and feeds it the rows that it lacks."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dist_escape.regression.data.designs import Design, PoolDesign
from dist_escape.regression.engine.gram_cache import Budget, GramCache, absent
from dist_escape.regression.engine.solutions import POINT, Solutions
from dist_escape.regression.engine.solver import Solver, SolverSettings
from dist_escape.regression.kernels.gram import Gram, SparseRows, refresh_gradient, submatrix
from dist_escape.regression.kernels.path import (
    SCALE_SELECTED,
    SWAP,
    THRIFTY,
    PathOutput,
    PathPlan,
    compiled_for,
    solve_path,
)
from dist_escape.regression.kernels.searches.swap import screening_scores

_OUTPUT_ENTRIES = 2**13
_THRIFTY_ROOM = 150


class LeastSquaresSolver(Solver):
    def __init__(self, design: Design, settings: SolverSettings, budget: Budget) -> None:
        super().__init__(design.units, settings)
        self._xy, self._budget, self._cache = design.xy, budget, GramCache(design, settings.rho_min, budget)

    def pool_for(self, fits: Solutions, room: int = 0) -> "Pool | None":
        """`room` is for further variables, which are likely to be swapped in."""
        columns = self._gram().short_columns.reshape(len(self._xy), -1)
        if not columns.size or not len(members := np.unique(fits.beta.indices)):
            return None
        for row in {0, len(fits) - 1} if room else ():
            start = fits.beta[[row]]
            active, values = columns[start.indices], start.data
            # Each gradient as it is, and as it would be without each active variable.
            neg_grads = (
                self._xy
                - (values @ active - np.vstack([0 * columns[0], values[:, None] * active])) @ columns.T
            )
            scores = np.abs(neg_grads).max(axis=0) / np.maximum(self.settings.penalty_factors, 1e-9)
            members = np.union1d(members, np.argsort(-scores.round(9), kind="stable")[:room])
        settings = replace(self.settings, penalty_factors=self.settings.penalty_factors[members])
        solver = LeastSquaresSolver(
            PoolDesign(columns[members], self._xy[members], self.units), settings, self._budget
        )
        return Pool(solver.with_ridge(self.ridge), members, len(self._xy))

    def _fit_unpenalized(self) -> tuple[Solutions, np.ndarray]:
        free = self.settings.penalty_factors == 0
        beta, neg_grad = np.zeros(len(free)), self._xy.copy()
        members = np.flatnonzero(free & (self.units.x_norm > 0))
        if len(members):
            gram = self._gram()
            gram = gram if len(gram.short_columns) else self._gram(free, np.abs(neg_grad))
            block = submatrix(gram, members).reshape(len(members), -1)[:, : len(members)]
            beta[members] = np.linalg.lstsq(block, neg_grad[members], rcond=1e-12)[0]
            refresh_gradient(gram, np.zeros(len(free)), beta, neg_grad)
        return Solutions(sparse.csr_array(beta[None]), np.zeros(1, POINT)), neg_grad

    def _gram(self, *wanted: np.ndarray) -> Gram:
        return (self._cache.with_rows(*wanted) if wanted else self._cache.snapshot)._replace(ridge=self.ridge)

    def solve(
        self,
        lambdas: np.ndarray | float,
        gammas: np.ndarray | float,
        starts: Solutions,
        searches: int = 0,
    ) -> Solutions:
        if searches & THRIFTY and (pool := self.pool_for(starts, _THRIFTY_ROOM)):
            return self.solve(lambdas, gammas, pool.solve(lambdas, gammas, starts, searches))
        lambdas, gammas = (np.array(values, float) for values in np.broadcast_arrays(lambdas, gammas))
        count, d, settings = len(lambdas), len(self._xy), self.settings
        start, stop = np.full((2, count), -1)
        run, beta = count // len(starts), starts.beta
        start[::run], stop[::run] = beta.indptr[:-1], beta.indptr[1:]
        rows = SparseRows(start, stop, beta.indices.astype(np.int32), np.array(beta.data, float))
        limits = settings.tol, settings.max_sweeps
        plan = PathPlan(lambdas, gammas, rows, settings.penalty_factors, settings.onset, searches, *limits)
        return self._solve_path(plan, d)

    def _solve_path(self, plan: PathPlan, d: int) -> Solutions:
        count, pool = len(plan.lambdas), 2 * d + _OUTPUT_ENTRIES
        start, stop = np.zeros((2, count), np.int64)
        solved = SparseRows(start, stop, np.empty(pool, np.int32), np.empty(pool))
        output = PathOutput(solved, *np.zeros((3, count)))
        restart_point, neg_grad, required = np.zeros(d), self._xy.copy(), np.zeros(d, bool)
        gram, done, waiting, columns, values = self._gram(), 0, False, [], []
        variant = compiled_for(plan.searches, self.settings.rho_min)
        while done < count:
            first, wanted = done, np.zeros(d, bool)
            done, waiting = solve_path(
                gram, plan, first, waiting, restart_point, neg_grad, wanted, output, *variant
            )
            self._cache.note_use(wanted)
            if done > first:
                columns.append(solved.columns[: solved.stop[done - 1]].copy())
                values.append(solved.values[: solved.stop[done - 1]].copy())
                required[:] = False
            if waiting:
                # What one point asks for adds up, so it gets through even if the cache drops all else.
                required |= restart_point != 0
                if not len(gram.short_columns):
                    required |= wanted & absent(gram)
                # Descent follows the gradient alone; searches also bring in the neighbours of active variables.
                active = restart_point if plan.searches else np.zeros(d)
                scores = screening_scores(gram, plan.penalty_factors, active, neg_grad)
                near_of = (restart_point != 0) & bool(plan.searches & (SCALE_SELECTED | SWAP))
                gram = self._gram(required, scores, near_of)
        bounds = np.append(0, np.cumsum(solved.stop - solved.start))
        beta = sparse.csr_array((np.concatenate(values), np.concatenate(columns), bounds), shape=(count, d))
        points = np.zeros(count, POINT)
        points["error"] = output.error
        # Kernels take |y| to be 1, and cancellation can leave a perfect fit a hair below zero.
        if self.units.y_norm:
            points["objective"], points["unexplained"] = output.objective.clip(0), output.unexplained.clip(0)
        return Solutions(beta, points)


@dataclass(frozen=True)
class Pool:
    """Solves among `members` alone. Its points are stationary only for those."""

    solver: Solver
    members: np.ndarray
    width: int

    def solve(
        self, lambdas: np.ndarray | float, gammas: np.ndarray | float, starts: Solutions, searches: int = 0
    ) -> Solutions:
        fits = self.solver.solve(
            lambdas, gammas, replace(starts, beta=starts.beta[:, self.members]), searches
        )
        rows = fits.beta.data, self.members[fits.beta.indices], fits.beta.indptr
        return replace(fits, beta=sparse.csr_array(rows, shape=(len(fits), self.width)))
