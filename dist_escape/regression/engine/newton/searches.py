"""Scaling and swaps for a likelihood: found on its quadratic model by the usual kernels, and judged on the true L."""

from contextlib import suppress

import numpy as np

from dist_escape.regression.engine.gram_cache import GramCache
from dist_escape.regression.engine.newton.descent import (
    Goal,
    Iterate,
    NewtonDescent,
    QuadraticModel,
    Separation,
)
from dist_escape.regression.kernels.gram import Gram, SparseRows
from dist_escape.regression.kernels.path import PathOutput, PathPlan, compiled_for, solve_path
from dist_escape.regression.kernels.searches.swap import screening_scores
from dist_escape.regression.kernels.vectors import largest

_CANDIDATES = 64  # inactive variables in the model
_MOST_ROUNDS, _MODEL_SWEEPS = 20, 300
_LEAST_RELATIVE_GAIN = 1e-7
_TRIAL_SHARE = 0.01  # of lambda: the tolerance that is enough to tell whether a move pays


class ModelSearch:
    """`correlations` are those of the unweighted columns, and tell which variables could replace an active one."""

    def __init__(
        self, correlations: GramCache, penalty_factors: np.ndarray, rho_min: float | None, curvature: float
    ) -> None:
        self._correlations, self._factors, self._rho_min, self._curvature = (
            correlations,
            penalty_factors,
            rho_min,
            curvature,
        )

    def improved(self, descent: NewtonDescent, at: Iterate, goal: Goal, lam: float, searches: int) -> Iterate:
        for _ in range(_MOST_ROUNDS):
            if not len(members := self._candidates(at, goal)):
                break
            model = descent.model_at(at.loss, members)
            values = self._searched(model, at, goal, lam, searches)
            if np.abs(values - at.beta[members]).max() < _TRIAL_SHARE * lam:
                break
            beta, bar = np.zeros(len(at.beta)), (1 - _LEAST_RELATIVE_GAIN) * at.objective(goal)
            beta[members], found = values, None
            trial = descent.start(beta, at.intercept - model.follows @ (values - at.beta[members]))
            with suppress(Separation):
                if np.isfinite(trial.loss.value):
                    trial = descent.descend(trial, goal._replace(tol=max(_TRIAL_SHARE * lam, goal.tol)))
                    found = descent.descend(trial, goal) if trial.objective(goal) < bar else None
            if found is None or descent.error(found, goal) > goal.tol:
                descent.forget()
                break
            at = found
        return at

    def _candidates(self, at: Iterate, goal: Goal) -> np.ndarray:
        gram, room = self._correlations.snapshot, np.count_nonzero(at.beta) + _CANDIDATES
        if self._rho_min is not None and room < len(at.beta):
            gram = self._correlations.with_rows(at.beta != 0, np.abs(at.neg_grad), at.beta != 0)
            self._correlations.note_use(at.beta != 0)
        return largest(screening_scores(gram, goal.lams, self._curvature * at.beta, at.neg_grad), 0.0, room)

    def _searched(
        self, model: QuadraticModel, at: Iterate, goal: Goal, lam: float, searches: int
    ) -> np.ndarray:
        members, size, values = model.members, len(model.members), at.beta[model.members]
        # Scaled to a usual curvature of 1, for which the kernels' tolerances are made.
        scale = max(float(np.median(model.hessian.diagonal())), 1e-9)
        hessian = model.hessian / scale + 1e-9 * np.eye(size)
        diagonal, nothing = hessian.diagonal().copy(), np.empty(0)
        is_near = hessian**2 > (self._rho_min or 0.0) ** 2 * np.outer(diagonal, diagonal)
        np.fill_diagonal(is_near, False)
        ends, starts = np.cumsum(counts := is_near.sum(axis=1)), size * np.arange(size)
        near = SparseRows(ends - counts, ends, np.nonzero(is_near)[1].astype(np.int32), hessian[is_near])
        rows = SparseRows(starts, starts + size, np.empty(0, np.int32), hessian.ravel())
        xy = at.neg_grad[members] / scale + hessian @ values
        gram = Gram(
            rows, nothing, near, xy, nothing, np.empty((0, 0), np.float32), diagonal, goal.ridge / scale
        )
        # The kernels take |y| to be 1, which this shrinks the model to.
        shrink = 1 / np.sqrt(xy @ values + 2 * at.objective(goal) / scale + abs(values @ hessian @ values))
        first = SparseRows(
            np.zeros(1, np.int64), np.full(1, size), np.arange(size, dtype=np.int32), shrink * values
        )
        lambdas, gammas = np.array([shrink * lam / scale]), np.array([goal.penalty.gamma * scale])
        limits = 1e-4 * lambdas[0], _MODEL_SWEEPS
        plan = PathPlan(
            lambdas, gammas, first, self._factors[members], goal.penalty.onset * scale, searches, *limits
        )
        start, stop = np.zeros((2, 1), np.int64)
        output = PathOutput(
            SparseRows(start, stop, np.empty(size, np.int32), np.empty(size)), *np.zeros((3, 1))
        )
        found = np.zeros(size)
        gram, variant = gram._replace(xy=shrink * xy), compiled_for(searches, self._rho_min)
        solve_path(gram, plan, 0, False, found, np.zeros(size), np.zeros(size, bool), output, *variant)
        return found / shrink
