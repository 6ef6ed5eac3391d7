"""Proximal Newton on a working set: minimize the penalty plus a quadratic model of the loss, and check the true L.

A step that fails is tried again with a steeper model. Shortening it would not do: between two of its minima the
penalty has a hump. The Hessian is kept for as long as the rows' linear predictors stay close to where it was made.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from dist_escape.numerics.vectors import aligned_zeros
from dist_escape.regression.engine.newton.likelihood import Evaluation, Likelihood
from dist_escape.regression.kernels.descent import solve_working_set, working_members
from dist_escape.regression.kernels.gram import WorkingSet
from dist_escape.regression.kernels.penalty import Penalty, stationarity_error, total_cost, with_knots
from dist_escape.regression.kernels.vectors import LANES

_MOST_STEPS, _MOST_SWEEPS_A_STEP, _MOST_DAMPINGS = 300, 300, 40
# A model is minimized to this share of the error; less closely where it is large, and costs more than a step.
_INNER_SHARE, _INNER_SHARE_IF_LARGE, _LARGE, _LEAST_TOL = 0.02, 0.2, 100, 1e-14
# Near separation plain sweeps crawl. A small model is soon finished by a linear solve instead.
_OVERSHOOT_IF_LARGE = 0.85
_MOST_DRIFT = 2.0  # of a linear predictor, since the Hessian was made
_LOOK_OUTSIDE_SHARE = 0.1  # of the error at the start
_SLOW_SHARE = 0.3  # of the error, that a step leaves
_TRUSTED_SHIFT = 1e-5  # the model of so short a step is more exact than the rounding of the loss
_SMALL_SHIFT, _ROUNDING_SHIFT = 0.05, 1e-13
_LEAST_CURVATURE = 1e-11
# Without a minimum, step after step moves some rows far and gains next to nothing in the whole log-likelihood.
_FAR_SHIFT, _SLIGHT_GAIN, _RUNAWAY_STEPS = 0.5, 1e-3, 3
# Of the linear predictor. At a minimum beyond this, nearly every row is fitted to the last digit.
_HUGE_SPREAD = 30.0


class Separation(Exception):
    """The coefficients are running away to infinity, or to a size that means as little."""


class Goal(NamedTuple):
    penalty: Penalty
    lams: np.ndarray
    ridge: float
    tol: float


class Iterate(NamedTuple):
    beta: np.ndarray
    intercept: float
    loss: Evaluation
    neg_grad: np.ndarray  # of the loss alone

    def objective(self, goal: Goal) -> float:
        return self.loss.value + _penalties(goal, goal.lams, self.beta)


@dataclass
class QuadraticModel:
    """The Hessian over `members`, once the intercept has been minimized out."""

    members: np.ndarray
    hessian: np.ndarray
    follows: np.ndarray  # how the intercept moves against each variable
    inverse: float  # of the intercept's own curvature
    drift: float = 0.0

    def __post_init__(self) -> None:
        size = len(self.members)
        self._padded = aligned_zeros((size, -(-size // LANES) * LANES), float)
        self._padded[:, :size] = self.hessian
        self._vectors = aligned_zeros((5, self._padded.shape[1]), float)

    def minimum(
        self,
        goal: Goal,
        steepness: float,
        lams: np.ndarray,
        values: np.ndarray,
        neg_grad: np.ndarray,
        tol: float,
    ) -> np.ndarray:
        """From `values`, with the Hessian times `steepness`. All else is divided by that, to spare a copy."""
        size, vectors, gram = len(values), self._vectors, self._padded.ravel()
        curvatures = self.hessian.diagonal() + (goal.ridge / steepness + _LEAST_CURVATURE)
        gram[:: vectors.shape[1] + 1] = vectors[0, :size] = curvatures
        vectors[2:, :size] = lams / steepness, values, neg_grad / steepness
        work = WorkingSet(np.arange(size), gram, *vectors)
        penalty = with_knots(goal.penalty.onset * steepness, goal.penalty.gamma * steepness)
        overshoot = 0.0 if size < _LARGE else _OVERSHOOT_IF_LARGE
        solve_working_set(
            work, penalty, tol / steepness, _MOST_SWEEPS_A_STEP, np.zeros(size, bool), overshoot
        )
        return work.beta[:size].copy()


class NewtonDescent:
    """Of one chain."""

    def __init__(self, likelihood: Likelihood, has_intercept: bool, n_rows: int, max_sweeps: int) -> None:
        self._likelihood, self._has_intercept, self._max_steps = (
            likelihood,
            has_intercept,
            min(max_sweeps, _MOST_STEPS),
        )
        self._is_exact = False  # set once a rough Hessian has failed to speed up a small step
        self._slight_gain = _SLIGHT_GAIN / n_rows
        self._model: QuadraticModel | None = None

    def start(self, beta: np.ndarray, intercept: float) -> Iterate:
        members, self._model = np.flatnonzero(beta), None
        loss = self._likelihood.at(members, beta[members], intercept, None)
        return Iterate(beta, intercept, loss, self._likelihood.neg_grad(loss))

    def error(self, at: Iterate, goal: Goal) -> float:
        """Of stationarity."""
        return self._error(goal, goal.lams, at.beta, at.neg_grad, at.loss)

    def descend(self, at: Iterate, goal: Goal) -> Iterate:
        """To a stationary point, or as far as the limit of steps allows."""
        steps_left, model, self._model = self._max_steps, self._model, None
        while steps_left > 0 and self.error(at, goal) > goal.tol:
            members = working_members(goal.lams, at.beta, at.neg_grad - goal.ridge * at.beta, goal.tol)
            if model and not np.array_equal(members, model.members):
                model = _narrowed(model, members)
            at, model, steps = self._descend_among(members, at, goal, model, steps_left)
            steps_left -= steps
        self._model = model
        return at

    def forget(self) -> None:
        """The next descent does not go on from the last."""
        self._model = None

    def model_at(self, loss: Evaluation, members: np.ndarray) -> QuadraticModel:
        among, cross, own = self._likelihood.hessian(loss, members, self._is_exact)
        inverse = 1 / max(own, _LEAST_CURVATURE) if self._has_intercept else 0.0
        if inverse and len(members):
            among = blas.dger(-inverse, cross, cross, a=among.T, overwrite_a=True).T
        return QuadraticModel(members, among, cross * inverse, inverse)

    def _descend_among(
        self, members: np.ndarray, at: Iterate, goal: Goal, model: QuadraticModel | None, most_steps: int
    ) -> tuple[Iterate, QuadraticModel | None, int]:
        lams, values, intercept, loss, neg_grad = (
            goal.lams[members],
            at.beta[members],
            at.intercept,
            at.loss,
            at.neg_grad[members],
        )
        value, error = (
            loss.value + _penalties(goal, lams, values),
            self._error(goal, lams, values, neg_grad, loss),
        )
        runaway, steps, share = 0, 0, _INNER_SHARE if len(members) < _LARGE else _INNER_SHARE_IF_LARGE
        # The first working set is usually the last, and a look at every variable costs a pass over X.
        look_outside_at = _LOOK_OUTSIDE_SHARE * error if most_steps < self._max_steps else 0.0
        while steps < most_steps:
            steps += 1
            model = model or self.model_at(loss, members)
            is_fresh, steepness, overflows = model.drift == 0, 1.0, False
            downhill = neg_grad - loss.pull * model.follows - goal.ridge * values
            for _ in range(_MOST_DAMPINGS):
                trial = model.minimum(goal, steepness, lams, values, downhill, max(share * error, _LEAST_TOL))
                moved = intercept + loss.pull * model.inverse / steepness - model.follows @ (trial - values)
                outcome = self._likelihood.at(members, trial, moved, loss)
                gain = value - outcome.value - _penalties(goal, lams, trial)
                if np.isfinite(gain) and (gain >= 0 or outcome.shift < _TRUSTED_SHIFT):
                    break
                overflows |= not np.isfinite(gain)
                steepness *= float(np.clip(np.nan_to_num(outcome.shift / 4, nan=1e6), 2, 1e6))
            else:
                steps = most_steps
                break
            values, intercept, loss, value = trial, moved, outcome, value - gain
            neg_grad, earlier = self._likelihood.neg_grad(loss, members), error
            error = self._error(goal, lams, values, neg_grad, loss)
            is_running = (loss.shift > _FAR_SHIFT and gain < self._slight_gain) or overflows
            runaway = runaway + 1 if is_running and not goal.ridge else 0 if is_fresh else runaway
            if runaway >= _RUNAWAY_STEPS + overflows or (loss.spread > _HUGE_SPREAD and not goal.ridge):
                raise Separation
            model.drift += loss.shift
            is_slow = error > _SLOW_SHARE * earlier
            self._is_exact |= is_slow and is_fresh and loss.shift < _SMALL_SHIFT
            if model.drift > _MOST_DRIFT or (is_slow and (self._is_exact or not is_fresh)):
                model = None
            if error <= 0.5 * goal.tol and loss.shift * steepness < _FAR_SHIFT:
                break
            steps = most_steps if loss.shift < _ROUNDING_SHIFT and is_fresh else steps
            if error < look_outside_at:
                # Polishing is wasted if other variables are about to enter.
                whole, look_outside_at = self._widened(members, values, intercept, loss), 0.0
                if self.error(whole, goal) > max(2 * error, goal.tol):
                    return whole, model, steps
        return self._widened(members, values, intercept, loss), model, steps

    def _widened(
        self, members: np.ndarray, values: np.ndarray, intercept: float, loss: Evaluation
    ) -> Iterate:
        neg_grad = self._likelihood.neg_grad(loss)
        beta = np.zeros(len(neg_grad))
        beta[members] = values
        return Iterate(beta, intercept, loss, neg_grad)

    def _error(
        self, goal: Goal, lams: np.ndarray, values: np.ndarray, neg_grad: np.ndarray, loss: Evaluation
    ) -> float:
        error = stationarity_error(goal.penalty, lams, values, neg_grad - goal.ridge * values)
        return max(error, abs(loss.pull)) if self._has_intercept else error


def _penalties(goal: Goal, lams: np.ndarray, values: np.ndarray) -> float:
    return total_cost(goal.penalty, lams, values) + 0.5 * goal.ridge * (values @ values)


def _narrowed(model: QuadraticModel, members: np.ndarray) -> QuadraticModel | None:
    """None unless it has all of `members`."""
    places = np.searchsorted(model.members, members)
    if not np.array_equal(np.append(model.members, -1)[places], members):
        return None
    return QuadraticModel(
        members, model.hessian[np.ix_(places, places)], model.follows[places], model.inverse, model.drift
    )
