"""A user's own function as a `Problem`: blocks, and numerical search over any subspace."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from dist_escape.errors import InputError

Parametrization = Callable[[np.ndarray], np.ndarray]  # from a subspace's coordinates to x
BlockSolver = Callable[[np.ndarray], ArrayLike]

# A value this many times further below zero than the start was large counts as unbounded.
_UNBOUNDED_THRESHOLD = 1e30
_FARTHEST = 1e100


@dataclass(frozen=True)
class Point:
    x: np.ndarray
    value: float
    before_sweep: np.ndarray | None = None


class _Unbounded(Exception):
    """Ends a local search before it overflows."""


class FunctionProblem:
    """Users' own searches may read `blocks`, and call `point` and `search_subspace`."""

    def __init__(
        self,
        f: Callable[[np.ndarray], float],
        x0: np.ndarray,
        blocks: Sequence[np.ndarray],
        solvers: Sequence[BlockSolver | None],
    ) -> None:
        self._f, self.blocks, self._solvers = f, blocks, solvers
        self.evaluations = 0
        self.start = self.point(x0)
        self._floor = -_UNBOUNDED_THRESHOLD * max(1.0, abs(self.start.value))

    def objective(self, state: Point) -> float:
        return -math.inf if state.value <= self._floor else state.value

    def sweep(self, state: Point) -> Point:
        point = state
        for block in range(len(self.blocks)):
            point = self.solve_block(point, block)
        return replace(point, before_sweep=state.x)

    def point(self, x: ArrayLike) -> Point:
        """The state at `x`. Where f is not defined, its value is infinity."""
        x = np.array(x, dtype=np.float64)
        self.evaluations += 1
        try:
            with np.errstate(all="ignore"):
                value = np.asarray(self._f(x.copy()))
        except OverflowError:
            value = np.asarray(math.inf)
        if value.size != 1 or value.dtype.kind not in "fiu":
            raise InputError(f"f must return one real number, but it returned {value!r}.")
        return Point(x, math.inf if np.isnan(value) else float(value.item()))

    def solve_block(self, point: Point, index: int) -> Point:
        """The best point that differs from `point` in one block only."""
        block, solver = self.blocks[index], self._solvers[index]
        if solver is None:
            return self.search_subspace(point, lambda z: with_block(point.x, block, z), [point.x[block]])
        solved = np.ravel(solver(point.x.copy()))
        if len(solved) != len(block):
            raise InputError(
                f"The solver of block {index} returned {len(solved)} values. It must return {len(block)}."
            )
        return lowest([point, self.point(with_block(point.x, block, solved))])

    def search_subspace(self, point: Point, chart: Parametrization, starts: Iterable[np.ndarray]) -> Point:
        """The lowest point that BFGS meets on `chart` from each of `starts`, or `point` if none is lower."""
        best = point
        unit = abs(point.value) or 1.0

        def value_at(coordinates: np.ndarray) -> float:
            nonlocal best
            here = self.point(chart(coordinates))
            best = lowest([best, here])
            if best.value <= self._floor:
                raise _Unbounded
            return here.value / unit

        try:
            for start in starts:
                with np.errstate(all="ignore"):
                    end = minimize(value_at, start, method="BFGS", jac="3-point", options={"gtol": 1e-8}).x
                _follow(value_at, start, end)
        except _Unbounded:
            pass
        return best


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
