"""The solver of every family but the Gaussian."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import sparse

from dist_escape.errors import InputError
from dist_escape.regression.data.designs import Design
from dist_escape.regression.data.folds import ALL_ROWS
from dist_escape.regression.engine.datasets import Dataset
from dist_escape.regression.engine.gram_cache import GramCache
from dist_escape.regression.engine.newton.descent import Goal, Iterate, NewtonDescent, Separation
from dist_escape.regression.engine.newton.likelihood import Likelihood
from dist_escape.regression.engine.newton.searches import ModelSearch
from dist_escape.regression.engine.solutions import POINT, Solutions
from dist_escape.regression.engine.solver import Solver
from dist_escape.regression.kernels.penalty import with_knots

RIDGE_IF_SEPARATED = 1e-3
_STAND_IN_SHARE = 0.2  # of lambda, as a tolerance
_NEVER_ENTERS = 1e30  # as a lambda


class NewtonSolver(Solver):
    """`likelihood` makes one for each chain."""

    def __init__(
        self, data: Dataset, fold: int, design: Design, likelihood: Callable[[], Likelihood]
    ) -> None:
        settings, n_rows = data.setup.settings, data.counts.used
        super().__init__(design.units.for_likelihood(), settings)
        assert settings.loss is not None
        is_centred = settings.standardization.fit_intercept
        try:
            intercept = settings.loss.null_intercept(design.units.y_mean) if is_centred else 0.0
        except InputError as error:
            where = f"In the training rows of fold {fold}: {error} Use fewer or stratified folds."
            raise InputError(f"{error} Check y and the weights." if fold == ALL_ROWS else where) from None
        self._likelihood, self._limits = (
            likelihood,
            (is_centred and settings.loss.has_intercept, n_rows, settings.max_sweeps),
        )
        self._correlations = GramCache(design, settings.rho_min, data.setup.budget)
        self._first_intercept, self._empty_fits = intercept, list[tuple[Iterate, float]]()

    @property
    def null_losses(self) -> tuple[float, float]:
        """The deviance without any variable, and what objectives leave out of the negative log-likelihood."""
        return 2 * self._empty[0].loss.value, self._likelihood().saturated()

    @property
    def usual_curvature(self) -> float:
        return self._empty[1]

    def solve(
        self, lambdas: np.ndarray | float, gammas: np.ndarray | float, starts: Solutions, searches: int = 0
    ) -> Solutions:
        lambdas, gammas = np.broadcast_arrays(lambdas, gammas)
        settings, descent, run = self.settings, self._descent(), len(lambdas) // len(starts)
        search = ModelSearch(
            self._correlations, settings.penalty_factors, settings.rho_min, self.usual_curvature
        )
        points, supports, values = np.zeros(len(lambdas), POINT), [], []
        for k, (lam, gamma) in enumerate(zip(lambdas.tolist(), gammas.tolist(), strict=True)):
            if k % run == 0:
                start, row = starts.points[k // run], slice(*starts.beta.indptr[k // run : k // run + 2])
                beta = np.zeros(len(settings.penalty_factors))
                beta[starts.beta.indices[row]] = starts.beta.data[row]
                at, is_separated = descent.start(beta, float(start["intercept"])), bool(start["separated"])
            goal = Goal(
                with_knots(settings.onset, float(gamma)),
                lam * settings.penalty_factors,
                self.ridge,
                settings.tol,
            )
            # A stand-in need not be exact, unless it ends the chain, where an estimator has its point.
            at, is_separated = _bounded(
                descent, at, goal, is_separated, _STAND_IN_SHARE * lam * (k + 1 < len(lambdas))
            )
            if (
                searches
                and not is_separated
                and gamma < np.inf
                and lam > 0
                and descent.error(at, goal) <= goal.tol
            ):
                at = search.improved(descent, at, goal, lam, searches)
            unexplained = at.loss.value / null if (null := self._empty[0].loss.value) > 0 else 0.0
            points[k] = (
                at.objective(goal),
                unexplained,
                descent.error(at, goal),
                0,
                at.intercept,
                is_separated,
                0,
            )
            supports.append(np.flatnonzero(at.beta).astype(np.int32))
            values.append(at.beta[supports[-1]])
        rows = np.concatenate(values), np.concatenate(supports), np.cumsum([0, *map(len, supports)])
        return Solutions(sparse.csr_array(rows, shape=(len(points), len(settings.penalty_factors))), points)

    def _descent(self) -> NewtonDescent:
        return NewtonDescent(self._likelihood(), *self._limits)

    @property
    def _empty(self) -> tuple[Iterate, float]:
        """The fit of the intercept alone, and the usual curvature there. All ridges share it."""
        if not self._empty_fits:
            descent, d = self._descent(), len(self.settings.penalty_factors)
            at = _bounded(
                descent,
                descent.start(np.zeros(d), self._first_intercept),
                self._only(np.zeros(d, bool)),
                False,
            )[0]
            some = np.flatnonzero(self.units.x_norm)[:8]
            curvatures = descent.model_at(at.loss, some).hessian.diagonal()
            self._empty_fits.append((at, max(float(np.median(curvatures)), 1e-9) if len(some) else 1.0))
        return self._empty_fits[0]

    def _fit_unpenalized(self) -> tuple[Solutions, np.ndarray]:
        at, is_separated = _bounded(
            self._descent(), self._empty[0], self._only(self.settings.penalty_factors == 0), False
        )
        point = np.zeros(1, POINT)
        point["intercept"], point["separated"] = at.intercept, is_separated
        return Solutions(sparse.csr_array(at.beta[None]), point), at.neg_grad

    def _only(self, free: np.ndarray) -> Goal:
        # More closely than the points, or its last steps could let a variable in at the largest lambda.
        return Goal(
            with_knots(0.0, np.inf), np.where(free, 0.0, _NEVER_ENTERS), self.ridge, 0.1 * self.settings.tol
        )


def _bounded(
    descent: NewtonDescent, at: Iterate, goal: Goal, is_separated: bool, slack: float = 0.0
) -> tuple[Iterate, bool]:
    """The minimum, or where there is none, that with a small ridge. A chain that has separated stays so."""
    if not is_separated:
        with suppress(Separation):
            return descent.descend(at, goal), False
    return descent.descend(at, goal._replace(ridge=RIDGE_IF_SEPARATED, tol=max(goal.tol, slack))), True
