"""The small problem of a restricted joint search, as the driver solves it.

Moving one row by x changes the objective by x^T H x - 2 g^T x. Only a pair of a sampled user and a
sampled item adds anything to the sum of those quadratics, and only if its prediction enters the loss.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from dist_escape.runtime.blas import single_threaded_blas

# A row whose own step would gain less than this share of the objective is at rest.
_AT_REST = 1e-11
_POWER_STEPS = 60


@dataclass(frozen=True)
class SampledRows:
    """The sampled rows of one side. A point is the factors followed by the bias, if there is one."""

    points: np.ndarray
    slopes: np.ndarray  # g
    curvatures: np.ndarray  # H


@dataclass(frozen=True)
class Sample:
    sides: Sequence[SampledRows]
    # The coupling pairs: positions among the sampled users and items, residuals, and the weights of their squares.
    users: np.ndarray
    items: np.ndarray
    errors: np.ndarray
    weights: np.ndarray
    rank: int

    def designs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each coupling rating, the gradient of its prediction in its user's point, and in its item's."""
        for_users, for_items = self.sides[1].points[self.items], self.sides[0].points[self.users]
        for_users[:, self.rank :] = for_items[:, self.rank :] = 1.0
        return for_users, for_items


class JointProblem:
    """The change in the objective as a function of the step lengths (alpha, beta) along given directions."""

    def __init__(self, sample: Sample, directions: Sequence[np.ndarray]) -> None:
        # Scaled to unit curvature, which is all the preconditioning that BFGS needs here.
        self.directions = [
            w / np.sqrt(np.einsum("ri,rij,rj->r", w, rows.curvatures, w))[:, None]
            for w, rows in zip(directions, sample.sides, strict=True)
        ]
        self._slopes = np.concatenate(
            [_dot(w, rows.slopes) for w, rows in zip(self.directions, sample.sides, strict=True)]
        )
        self._users, self._items = sample.users, sample.items + len(directions[0])
        w, v = self.directions[0][sample.users], self.directions[1][sample.items]
        for_users, for_items = sample.designs()
        # A coupling rating's residual becomes e - alpha a - beta b - alpha beta c.
        terms = (
            _dot(w, for_users),
            _dot(v, for_items),
            _dot(w[:, : sample.rank], v[:, : sample.rank]),
            sample.errors,
        )
        self._a, self._b, self._c, self._e = np.sqrt(sample.weights) * terms

    def change(self, steps: np.ndarray) -> tuple[float, np.ndarray]:
        """The change, and its gradient."""
        a, b, c, e = self._a, self._b, self._c, self._e
        alpha, beta = steps[self._users], steps[self._items]
        both, rest = alpha * beta, e - alpha * a - beta * b
        value = steps @ (steps - 2 * self._slopes) + both @ (2 * a * b - 2 * c * rest + both * c * c)
        shared = a * b - c * rest + both * c * c
        gradient = steps - self._slopes
        gradient += np.bincount(self._users, beta * shared + both * c * a, len(steps))
        gradient += np.bincount(self._items, alpha * shared + both * c * b, len(steps))
        return float(value), 2 * gradient

    def solve(self, rng: np.random.Generator) -> tuple[list[np.ndarray], float]:
        """The moves of the users and of the items, and the change that they bring."""
        size = len(self._slopes)
        # At a fixed point of AO the gradient at the origin is zero, so other starts are needed too.
        starts = [np.zeros(size)]
        if self._c.any():
            far = np.sqrt((self._e @ self._e) / size)
            starts += [self._best_along(self._least_curved()), far * rng.standard_normal(size)]
        # Steps are in units of the root of the objective, so the stopping rule must be free of scale.
        unit = np.sqrt(self._slopes @ self._slopes + self._e @ self._e) or 1.0

        def scaled(steps: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.change(unit * steps)
            return value / unit**2, gradient / unit

        options = {"ftol": 1e-14, "gtol": 1e-9, "maxiter": 500}
        results = [minimize(scaled, x / unit, jac=True, method="L-BFGS-B", options=options) for x in starts]
        steps = unit * min(results, key=lambda result: result.fun).x
        lengths = np.split(steps, [len(self.directions[0])])
        moves = [w * length[:, None] for w, length in zip(self.directions, lengths, strict=True)]
        return moves, self.change(steps)[0]

    def _least_curved(self) -> np.ndarray:
        coupling = np.zeros((len(self._slopes),) * 2)
        coupling[self._items, self._users] = self._a * self._b - self._e * self._c
        return np.linalg.eigh(coupling)[1][:, 0]

    def _best_along(self, direction: np.ndarray) -> np.ndarray:
        """The exact minimum on a line, where the change is a quartic."""
        alpha, beta = direction[self._users], direction[self._items]
        cross = alpha * beta * self._c
        quartic = np.polynomial.Polynomial(
            [
                0.0,
                -2 * self._slopes @ direction,
                direction @ direction + 2 * (alpha * beta) @ (self._a * self._b - self._e * self._c),
                2 * cross @ (alpha * self._a + beta * self._b),
                cross @ cross,
            ]
        )
        return direction * min(quartic.trim().deriv().roots().real, key=quartic)


def best_move(
    sample: Sample, kind: str, objective: float, rng: np.random.Generator
) -> tuple[list[np.ndarray], float]:
    """Choose "random" or "greedy" directions, and solve the joint problem along them."""
    with single_threaded_blas():
        directions = [rng.standard_normal(rows.points.shape) for rows in sample.sides]
        if kind == "random":
            return JointProblem(sample, directions).solve(rng)
        curved, is_saddle = _least_curved_directions(sample, directions)
        greedy = []
        for rows, fallback in zip(sample.sides, curved, strict=True):
            steps = greedy_directions(rows)
            is_moving = _dot(steps, rows.slopes) > _AT_REST * abs(objective)
            greedy.append(np.where(is_moving[:, None], steps, fallback))
        # Close to a saddle the rows' own steps are not zero, yet lead nowhere.
        candidates = [greedy, curved] if is_saddle else [greedy]
        return min((JointProblem(sample, each).solve(rng) for each in candidates), key=lambda move: move[1])


def greedy_directions(rows: SampledRows) -> np.ndarray:
    """The direction whose best step gains most is the row's own AO step, H^-1 g."""
    return np.einsum("rij,rj->ri", _inverses(rows), rows.slopes)


def _least_curved_directions(sample: Sample, random: Sequence[np.ndarray]) -> tuple[list[np.ndarray], bool]:
    """Each row's part of the direction in which the coupling undoes most of the rows' own curvature.

    It is the top singular pair of H_users^-1/2 C H_items^-1/2. Above 1, the curvature is negative.
    """
    inverses, designs = [_inverses(rows) for rows in sample.sides], sample.designs()
    ends, vectors, singular = (sample.users, sample.items), list(random), 0.0
    for side in [0, 1] * _POWER_STEPS:
        other = vectors[1 - side][ends[1 - side]]
        terms = designs[side] * _dot(designs[1 - side], other)[:, None]
        terms[:, : sample.rank] -= sample.errors[:, None] * other[:, : sample.rank]
        totals = np.zeros_like(vectors[side])
        np.add.at(totals, ends[side], sample.weights[:, None] * terms)
        vector = (inverses[side] @ totals[:, :, None])[:, :, 0]
        singular = np.sqrt(max(np.vdot(vector, totals), 0.0))
        if singular == 0:
            return list(random), False
        vectors[side] = vector / singular
    # A row that the coupling does not reach keeps its random direction.
    reached = [np.abs(vector).max(axis=1, keepdims=True) > 1e-100 for vector in vectors]
    return [np.where(*choice) for choice in zip(reached, vectors, random, strict=True)], bool(singular > 1)


def _inverses(rows: SampledRows) -> np.ndarray:
    # A trace of ridge, for a tiny lam on a row with fewer ratings than the rank.
    return np.linalg.inv(rows.curvatures * (1 + 1e-12 * np.eye(rows.points.shape[1])))


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ri,ri->r", left, right)
