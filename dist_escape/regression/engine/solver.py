"""One standardized problem on one worker: runs the compiled chain, and feeds it the rows that it lacks."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dist_escape.regression.data.designs import Design
from dist_escape.regression.engine.gram_cache import Budget, GramCache
from dist_escape.regression.engine.solutions import MEASURES, Fits
from dist_escape.regression.kernels.gram import Gram, Rows, refresh_pull, submatrix
from dist_escape.regression.kernels.path import Log, Route, walk
from dist_escape.regression.kernels.searches.swap import promise

_LOG_ENTRIES = 2**13


@dataclass(frozen=True)
class Settings:
    """What a solver needs besides its data."""

    factors: np.ndarray
    fit_intercept: bool
    rho_min: float | None  # None if no search asks which variables are near
    tol: float
    max_sweeps: int


class Solver:
    """Safe to use from several threads at once."""

    def __init__(self, design: Design, settings: Settings, budget: Budget) -> None:
        self.units = design.units
        self._settings, self._xy = settings, design.xy
        self._cache = GramCache(design, settings.rho_min, budget)
        penalized = settings.factors > 0
        beta, pull = self._fit_unpenalized(~penalized)
        self.null_fit = sparse.csr_array(beta[None])
        self.lambda_max = float((np.abs(pull[penalized]) / settings.factors[penalized]).max(initial=0))

    def _fit_unpenalized(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        beta, pull, members = (
            np.zeros(len(free)),
            self._xy.copy(),
            np.flatnonzero(free & (self.units.x_norm > 0)),
        )
        if len(members):
            gram = self._cache.with_rows(free, np.abs(pull))
            block = submatrix(gram, members).reshape(len(members), -1)[:, : len(members)]
            beta[members] = np.linalg.lstsq(block, pull[members], rcond=1e-12)[0]
            refresh_pull(gram, beta, pull)
        return beta, pull

    def solve(
        self,
        lambdas: np.ndarray | float,
        gammas: np.ndarray | float,
        starts: sparse.csr_array,
        searches: int = 0,
    ) -> Fits:
        """Solve at each (lambda, gamma) in turn.

        The points are split evenly among the rows of `starts`. The first of each run starts from its
        row, and each of the others from the solution before it.
        """
        lambdas, gammas = (np.array(values, float) for values in np.broadcast_arrays(lambdas, gammas))
        count, d, settings = len(lambdas), len(self._xy), self._settings
        start, stop = np.full((2, count), -1)
        run = count // starts.shape[0]
        start[::run], stop[::run] = starts.indptr[:-1], starts.indptr[1:]
        rows = Rows(start, stop, starts.indices.astype(np.int32), np.array(starts.data, float))
        route = Route(lambdas, gammas, rows, settings.factors, searches, settings.tol, settings.max_sweeps)
        beta, measures = self._walk(route, d)
        if not self.units.y_norm:
            # Kernels take |y| to be 1.
            measures[:, :2] = 0.0
        return Fits(beta, measures)

    def _walk(self, route: Route, d: int) -> tuple[sparse.csr_array, np.ndarray]:
        count, pool = len(route.lambdas), 2 * d + _LOG_ENTRIES
        measures = np.zeros((len(MEASURES), count))
        solved = Rows(
            np.zeros(count, np.int64), np.zeros(count, np.int64), np.empty(pool, np.int32), np.empty(pool)
        )
        log = Log(solved, *measures[:3])
        anchor, pull, required = np.zeros(d), self._xy.copy(), np.zeros(d, bool)
        gram, done, waiting, columns, values = self._cache.snapshot, 0, False, [], []
        while done < count:
            first, wanted = done, np.zeros(d, bool)
            done, waiting = walk(gram, route, first, waiting, anchor, pull, wanted, log)
            self._cache.note_use(wanted)
            if done > first:
                columns.append(solved.columns[: solved.stop[done - 1]].copy())
                values.append(solved.values[: solved.stop[done - 1]].copy())
                required[:] = False
            if waiting:
                # What one point asks for adds up, so it gets through even if the cache drops all else.
                required |= anchor != 0
                if not len(gram.short_columns):
                    required |= wanted & (gram.rows.start < 0)
                gram = self._cache.with_rows(required, self._promise(gram, route, anchor, pull))
        bounds = np.append(0, np.cumsum(solved.stop - solved.start))
        beta = sparse.csr_array((np.concatenate(values), np.concatenate(columns), bounds), shape=(count, d))
        # Cancellation can leave a perfect fit a hair below zero.
        return beta, measures.T.clip(0)

    def _promise(self, gram: Gram, route: Route, anchor: np.ndarray, pull: np.ndarray) -> np.ndarray:
        """Whose rows are likely to be asked for next."""
        # Descent follows the pull alone; searches also bring in the neighbours of active variables.
        return promise(gram, route.factors, anchor if route.searches else np.zeros_like(anchor), pull)
