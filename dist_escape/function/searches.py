"""The paper's searches for a function that can only be evaluated."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np
from numpy.typing import ArrayLike

from dist_escape.core.protocols import Run, ScheduledSearch
from dist_escape.errors import InputError
from dist_escape.function.problem import FunctionProblem, Point, lowest, with_block

Directions = ArrayLike | Callable[[np.ndarray, np.random.Generator], ArrayLike] | None

# Gradient and curvature can both be blind to a way down, so lines are probed at these multiples of the scale.
_DISTANCES = np.outer([1, -1], np.logspace(-3, 3, 13))
_RANDOM_LINES = 4
_LARGEST_HESSIAN = 60
_CURVATURE_STEP = 1e-3
_CRAWLING = 0.1  # a sweep gains more than this share of the gain of the one before
_MOST_WITHOUT_GRADIENT = 200  # variables


def named_searches(
    blocks: Sequence[np.ndarray], sample_size: int, directions: Directions
) -> dict[str, list[ScheduledSearch]]:
    greedy = JointBlockSearch("greedy", sample_size)
    random = JointBlockSearch("random", sample_size, rounds=3)
    # With a few blocks of one variable each, every round would search the same space, which is the whole one.
    rounds = 1 if sum(map(len, blocks)) == len(blocks) <= sample_size else random.rounds
    named: dict[str, list[ScheduledSearch]] = {
        "auto": [LineSearch(), JointDescent(), BlockScaling(), greedy, replace(random, rounds=rounds)],
        "scaling": [BlockScaling()],
        "random": [random],
        "greedy": [greedy],
        "extrapolate": [LineSearch()],
        "joint": [JointDescent()],
    }
    if directions is not None:
        named["directions"] = [JointBlockSearch("directions", sample_size, given=directions)]
        named["auto"].insert(2, *named["directions"])
    return named


class LineSearch(ScheduledSearch[Point]):
    """A line search along the move of the last sweep, which follows a narrow valley."""

    name = "extrapolate"
    timing = "after_sweep"

    def search(self, problem: FunctionProblem, state: Point, rng: np.random.Generator) -> Point | None:
        if state.before_sweep is None or not (move := state.x - state.before_sweep).any():
            return None
        return problem.search_subspace(state, lambda t: state.x + t[0] * move, [np.zeros(1)])


class JointDescent(ScheduledSearch[Point]):
    """BFGS on all blocks at once, whenever sweeps crawl. Without a gradient, many variables are sampled by block."""

    name = "joint"
    timing = "after_sweep"

    def __init__(self) -> None:
        self._gains: list[float] = []  # of the sweeps since the last descent
        self._value, self._patience = math.inf, 2

    def after_step(self, run: Run[Point], search: ScheduledSearch | None) -> None:
        if search is None:
            self._gains.append(self._value - run.objective)
        self._value = run.objective

    def search(self, problem: FunctionProblem, state: Point, rng: np.random.Generator) -> Point | None:
        *_, earlier, last = math.inf, *self._gains
        if len(self._gains) <= self._patience or not last > _CRAWLING * earlier:
            return None
        variables = np.arange(len(state.x))
        if not problem.function.jac and len(variables) > _MOST_WITHOUT_GRADIENT:
            shuffled = [problem.blocks[index] for index in rng.permutation(len(problem.blocks))]
            variables = np.concatenate([rng.permutation(block) for block in shuffled])[
                :_MOST_WITHOUT_GRADIENT
            ]
        found = problem.search_variables(state, variables)
        # Where it does no better than a sweep, as at a kink, it waits longer each time.
        self._gains, self._patience = [], self._patience * (1 if state.value - found.value > last else 2)
        return found


class BlockScaling(ScheduledSearch[Point]):
    """Each block in turn, together with a perspective variable that scales all the others."""

    name = "scaling"

    def search(self, problem: FunctionProblem, state: Point, rng: np.random.Generator) -> Point:
        for block in problem.blocks:
            starts = [np.append(state.x[block], 1.0), np.append(state.x[block], -1.0)]
            state = problem.search_subspace(state, partial(_scaled, state.x, block), starts)
        return state


def _scaled(x: np.ndarray, block: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    return with_block(coordinates[-1] * x, block, coordinates[:-1])


@dataclass
class JointBlockSearch(ScheduledSearch[Point]):
    """Moves about `sample_size` blocks at once, each along one direction."""

    name: str  # "random", "greedy", or "directions" for those `given`
    sample_size: int
    rounds: int = 1
    given: Directions = None

    def search(self, problem: FunctionProblem, state: Point, rng: np.random.Generator) -> Point | None:
        chosen = np.flatnonzero(rng.random(len(problem.blocks)) < self.sample_size / len(problem.blocks))
        if not len(chosen):
            return None
        blocks = [problem.blocks[index] for index in chosen.tolist()]
        if self.name == "greedy":
            candidates = _greedy_directions(problem, state, chosen, rng)
        else:
            is_random = self.given is None
            candidates = [rng.standard_normal(len(state.x)) if is_random else self._given(state.x, rng)]
        return lowest(_search_along(problem, state, blocks, directions, rng) for directions in candidates)

    def _given(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        directions = self.given(x.copy(), rng) if callable(self.given) else self.given
        try:
            directions = np.asarray(directions, dtype=np.float64)
        except (TypeError, ValueError):
            directions = np.empty(0)
        if directions.shape != x.shape or not np.isfinite(directions).all():
            raise InputError(
                f"directions must be {len(x)} finite numbers: each block's direction, in its place in x."
            )
        return directions


def _greedy_directions(
    problem: FunctionProblem, state: Point, chosen: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray]:
    """Each block's own AO step; and, as those vanish at a fixed point, the direction of least curvature."""
    curved = rng.standard_normal(len(state.x))
    variables = np.concatenate([problem.blocks[index] for index in chosen])

    def value_at(step: np.ndarray) -> float:
        return problem.point(with_block(state.x, variables, state.x[variables] + step)).value

    if len(variables) <= _LARGEST_HESSIAN:
        # A trace of the random direction stays, so that no block is left without one.
        curved[variables] = 1e-9 * curved[variables] + _least_curved(value_at, len(variables), _scale(state))
    if len(variables) == len(chosen):  # a block of one variable has only one direction
        return [curved]
    steps = curved.copy()
    for index in chosen:
        block = problem.blocks[index]
        if (step := problem.solve_block(state, index).x[block] - state.x[block]).any():
            steps[block] = step
    return [curved] if np.array_equal(steps, curved) else [steps, curved]


def _search_along(
    problem: FunctionProblem,
    state: Point,
    blocks: Sequence[np.ndarray],
    directions: np.ndarray,
    rng: np.random.Generator,
) -> Point:
    moving = [(block, length) for block in blocks if (length := np.linalg.norm(directions[block])) > 0]
    if not moving:
        return state
    basis = np.zeros((len(state.x), len(moving)))
    for column, (block, length) in enumerate(moving):
        basis[block, column] = directions[block] / length

    def value_at(steps: np.ndarray) -> float:
        return problem.point(state.x + basis @ steps).value

    lines = [basis.T @ directions, *rng.standard_normal((min(_RANDOM_LINES, len(moving) - 1), len(moving)))]
    if len(moving) <= _LARGEST_HESSIAN:
        lines.append(_least_curved(value_at, len(moving), _scale(state)))
    dips = []
    for line in lines:
        for probes in _scale(state) * _DISTANCES[:, :, None] * line / np.linalg.norm(line):
            values = [state.value, *map(value_at, probes)]
            dips += [(values[k + 1], probe) for k, probe in enumerate(probes) if values[k + 1] < values[k]]
    starts = [np.zeros(len(moving)), *([min(dips, key=itemgetter(0))[1]] if dips else [])]
    # A far start may roll into another basin even where no probe is lower than the one before it.
    starts.append(_scale(state) * rng.standard_normal(len(moving)))
    return problem.search_subspace(state, lambda steps: state.x + basis @ steps, starts)


def _least_curved(value_at: Callable[[np.ndarray], float], size: int, scale: float) -> np.ndarray:
    """The lowest eigenvector of a finite-difference Hessian at the origin."""
    steps, centre = _CURVATURE_STEP * scale * np.eye(size), value_at(np.zeros(size))

    def bend(step: np.ndarray) -> float:
        return value_at(step) + value_at(-step) - 2 * centre

    own = [bend(step) for step in steps]
    hessian = np.diag(own)
    for i in range(size):
        for j in range(i):
            hessian[i, j] = (bend(steps[i] + steps[j]) - own[i] - own[j]) / 2
    return np.linalg.eigh(np.nan_to_num(hessian, posinf=0.0, neginf=0.0))[1][:, 0]


def _scale(state: Point) -> float:
    return max(1.0, float(np.abs(state.x).max()))
