"""A user's own function as a `Problem`: blocks, and numerical search over any subspace."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult, minimize

from dist_escape.errors import InputError
from dist_escape.function.objective import UserFunction

Parametrization = Callable[[np.ndarray], np.ndarray]  # from a subspace's coordinates to x
BlockSolver = Callable[[np.ndarray], ArrayLike]

# A value this many times further below zero than the start was large counts as unbounded.
_UNBOUNDED_THRESHOLD = 1e30
_FARTHEST, _WALL = 1e100, 1e30
# A descent from elsewhere ends when it is back within this share of its distance, or gains this share of its excess.
_NEAR, _STALLED = 0.02, 1e-4
# Near a minimum of zero, gains are compared with this share of the starting value instead.
SMALLEST_SCALE = 1e-6
_DENSE_UP_TO = 100  # coordinates, above which BFGS keeps only its last few steps
_CHART_STEP = 1e-5


@dataclass(frozen=True)
class Point:
    x: np.ndarray
    value: float
    before_sweep: np.ndarray | None = None
    gradient: np.ndarray | None = None  # if f returned it


class _Unbounded(Exception):
    """Ends a local search before it overflows."""


class FunctionProblem:
    """Users' own searches may read `blocks`, and call `point` and `search_subspace`."""

    def __init__(
        self,
        function: UserFunction,
        x0: np.ndarray,
        blocks: Sequence[np.ndarray],
        solvers: Sequence[BlockSolver | None],
    ) -> None:
        self.function, self.blocks, self._solvers = function, blocks, solvers
        self.start = self.point(x0)
        self._floor = -_UNBOUNDED_THRESHOLD * max(1.0, abs(self.start.value))
        self._least_unit = SMALLEST_SCALE * abs(self.start.value)

    @property
    def evaluations(self) -> int:
        return self.function.calls

    def objective(self, state: Point) -> float:
        return -math.inf if state.value <= self._floor else state.value

    def sweep(self, state: Point) -> Point:
        point = state
        for block in range(len(self.blocks)):
            point = self.solve_block(point, block)
        return replace(point, before_sweep=state.x)

    def point(self, x: ArrayLike) -> Point:
        """The state at the point nearest to `x` within the bounds. Where f is not defined, its value is infinity."""
        x = np.array(x, dtype=np.float64).clip(self.function.low, self.function.high)
        value, gradient = self.function.value(x)
        return Point(x, value, None, gradient)

    def gradient(self, point: Point) -> np.ndarray:
        """For a function that has one."""
        if point.value == math.inf:
            return np.zeros(len(point.x))
        return self.function.gradient(point.x) if point.gradient is None else point.gradient

    def solve_block(self, point: Point, index: int) -> Point:
        """The best point that differs from `point` in one block only."""
        block, solver = self.blocks[index], self._solvers[index]
        if solver is None:
            return self.search_variables(point, block)
        solved = np.ravel(solver(point.x.copy()))
        if len(solved) != len(block):
            raise InputError(
                f"The solver of block {index} returned {len(solved)} values. It must return {len(block)}."
            )
        return lowest([point, self.point(with_block(point.x, block, solved))])

    def search_variables(self, point: Point, variables: np.ndarray) -> Point:
        """The lowest point that BFGS meets when only these variables move."""
        low, high = self.function.low[variables], self.function.high[variables]
        bounds = Bounds(low, high) if self.function.is_bounded else None
        chart = partial(with_block, point.x, variables)
        return self._descend(
            point, chart, [point.x[variables]], lambda _, gradient: gradient[variables], bounds
        )

    def search_subspace(self, point: Point, chart: Parametrization, starts: Iterable[np.ndarray]) -> Point:
        """The lowest point that BFGS meets on `chart` from each of `starts`, or `point` if none is lower."""

        def along(coordinates: np.ndarray, gradient: np.ndarray) -> np.ndarray:
            x, steps = chart(coordinates), _CHART_STEP * np.diag(np.maximum(np.abs(coordinates), 1))
            free = np.where((x < self.function.low) | (x > self.function.high), 0.0, gradient)
            moves = (chart(coordinates + step) - chart(coordinates - step) for step in steps)
            return np.array([free @ move for move in moves]) / (2 * steps.diagonal())

        return self._descend(point, chart, starts, along, None)

    def _descend(
        self,
        point: Point,
        chart: Parametrization,
        starts: Iterable[np.ndarray],
        along: Callable[[np.ndarray, np.ndarray], np.ndarray],
        bounds: Bounds | None,
    ) -> Point:
        """`along(coordinates, gradient)` turns the gradient in x into that in the coordinates."""
        unit = max(abs(point.value), self._least_unit) or 1.0
        descent = _Descent(self, chart, along, bounds, unit, point, self._floor)
        with suppress(_Unbounded), np.errstate(all="ignore"):
            for start in starts:
                descent.run_from(start)
        return descent.best


@dataclass
class _Descent:
    """BFGS in the coordinates of a chart. It remembers the lowest point that it has met."""

    problem: FunctionProblem
    chart: Parametrization
    along: Callable[[np.ndarray, np.ndarray], np.ndarray]
    bounds: Bounds | None
    unit: float  # of the values that BFGS sees
    best: Point
    floor: float

    def run_from(self, start: np.ndarray) -> None:
        known, last = self.best, math.inf

        def give_up(intermediate_result: OptimizeResult) -> None:
            nonlocal last
            gain, last = last - intermediate_result.fun, intermediate_result.fun
            distance = np.abs(self.chart(intermediate_result.x) - known.x).max()
            is_back = distance < _NEAR * np.abs(self.chart(start) - known.x).max()
            if self.best is not known or is_back or gain < _STALLED * (last - known.value / self.unit):
                raise StopIteration

        # From elsewhere, rough gradients tell whether there is anything lower. Mostly there is not.
        if not np.array_equal(self.chart(start), known.x):
            start = self._minimize(start, "2-point", give_up)
            if self.best is known:
                return
        _follow(self._value_at, start, self._minimize(start, "3-point", None))

    def _minimize(
        self, start: np.ndarray, differences: str, callback: Callable[..., None] | None
    ) -> np.ndarray:
        target, jac = (
            (self._with_gradient, True) if self.problem.function.jac else (self._value_at, differences)
        )
        method, options = "BFGS", {"gtol": 1e-7, "xrtol": 1e-10}
        if self.bounds is not None or len(start) > _DENSE_UP_TO:
            method, options = "L-BFGS-B", {"gtol": 1e-8, "ftol": 1e-13, "maxfun": 10**7}
        return minimize(
            target, start, (), method, jac, bounds=self.bounds, callback=callback, options=options
        ).x

    def _visit(self, coordinates: np.ndarray) -> tuple[Point, float]:
        x = self.chart(coordinates)
        here = self.best if np.array_equal(x, self.best.x) else self.problem.point(x)
        self.best = lowest([self.best, here])
        if self.best.value <= self.floor:
            raise _Unbounded
        # A finite wall, from which a line search can step back.
        return here, min(here.value / self.unit, _WALL)

    def _value_at(self, coordinates: np.ndarray) -> float:
        return self._visit(coordinates)[1]

    def _with_gradient(self, coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        here, value = self._visit(coordinates)
        return value, self.along(coordinates, self.problem.gradient(here)) / self.unit


def _follow(value_at: Callable[[np.ndarray], float], start: np.ndarray, end: np.ndarray) -> None:
    """Keep going while it goes down. BFGS gives up on a slope that never ends."""
    step, value = end - start, value_at(end)
    while step.any() and np.abs(step).max() < _FARTHEST and (further := value_at(end + step)) < value:
        step, value = 8 * step, further


def lowest(points: Iterable[Point]) -> Point:
    return min(points, key=lambda point: point.value)


def with_block(x: np.ndarray, block: np.ndarray, values: np.ndarray) -> np.ndarray:
    changed = x.copy()
    changed[block] = values
    return changed
