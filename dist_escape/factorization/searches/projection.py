"""Variable projection: move all rows of the smaller side at once, while each other row follows at its best.

The steps are Ruhe and Wedin's second algorithm, damped as by Hong and Fitzgibbon (2015).
"""

import math
from dataclasses import dataclass

import numpy as np

from dist_escape.core.progress import remark
from dist_escape.core.protocols import Run, ScheduledSearch
from dist_escape.errors import ResourceError
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.searches.growth import grown_points
from dist_escape.factorization.searches.rebalancing import best_mixing
from dist_escape.factorization.searches.reduced_problem import Linearization, ReducedProblem

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-14, 1e4
_LEAST_CARRIED_DAMPING = 1e-8  # from one penalty to the next
# The most steps of a descent, and the relative gain at which it ends.
_TO_THE_END, _NEARLY_TO_THE_END, _ROUGHLY, _A_STAGE = (100, 1e-7), (40, 1e-6), (40, 1e-4), (15, 1e-4)
# Strengths of the penalty. A path from the fit's own point begins weak, so that it stays near.
WEAK, _FROM_HERE, _FROM_ANYWHERE, _LAST_STAGE = 1e-2, 1e-3, 3e-2, 1e-7
# "auto" takes steps of up to this many multiplications, or this many sweeps' worth of them.
_CHEAP_STEP, _AFFORDABLE_SWEEPS = 3e8, 30
# Continuation goes on until two paths agree on the lowest end, or three while it has used less than the first two.
_PATH_PASSES, _PATH_WORK, _MOST_PATHS = 300, 2e9, 6
_NEARLY_THE_SAME = 1.001  # of objectives


def penalty_strength(problem: Factorization) -> float:
    """The penalty's weight beside the size of the data, whatever their units.

    For a full matrix of rank 1, it is the share by which the penalty shrinks the predictions.
    """
    ratings, logs = problem.ratings, 0.0
    for side, layout in enumerate(ratings.sides):
        counts, rows = layout.count_frequencies()
        logs += (rows * counts) @ np.log(problem.model.row_lam(counts, side) / counts)
    size = _typical_target(problem)
    return math.exp(logs / (2 * ratings.n_ratings)) / size if size else math.inf


def _typical_target(problem: Factorization) -> float:
    values = problem.ratings.statistics
    return math.hypot(math.sqrt(values.variance), values.mean - problem.model.mean)


@dataclass
class Projection(ScheduledSearch[State]):
    """Damped Gauss-Newton steps on the smaller side, until they gain next to nothing."""

    is_optional: bool = False
    name = "projection"

    def prepare(self, problem: Factorization) -> bool:
        # Under a strong penalty, and where all pairs count, sweeps do well and are far cheaper.
        if self.is_optional and (problem.model.unobserved_weight or penalty_strength(problem) > WEAK):
            return False
        self._reduced = reduced = ReducedProblem.of(problem)
        affordable = max(_CHEAP_STEP, _AFFORDABLE_SWEEPS * problem.ratings.n_ratings * reduced.size**2)
        if self.is_optional and (reduced.reach is None or reduced.step_work > affordable):
            return False
        try:
            reduced.require_memory()
        except ResourceError:
            if self.is_optional:
                return False
            raise
        return True

    def is_due(self, has_stalled: bool, is_crawling: bool) -> bool:
        return has_stalled or is_crawling

    def search(self, problem: Factorization, state: State, rng: np.random.Generator) -> State | None:
        descent = self._start(self._reduced.points_of(state), rng)
        # Only a weak penalty leaves valleys so flat that a tiny gain can be a long way.
        descent.go(self._reduced, *(_TO_THE_END if penalty_strength(problem) <= WEAK else _NEARLY_TO_THE_END))
        return self._reduced.state_at(descent.points) if descent.objective < state.objective else None

    def _start(self, points: np.ndarray, rng: np.random.Generator) -> "_Descent":
        return _Descent(self.name, points)


class Continuation(Projection):
    """The same along a penalty that falls tenfold at a time, since a strong one has fewer poor minima.

    One path leads from the fit's own point, and the others from grown or random ones. The lowest end counts.
    """

    name = "continuation"
    _has_just_run = False

    def after_step(self, run: Run[State], search: ScheduledSearch | None) -> None:
        # From the history, which a resumed run has too.
        last = next((step.objective for step in reversed(run.history) if step.search == self.name), math.inf)
        self._has_just_run = last <= _NEARLY_THE_SAME * run.objective

    def is_due(self, has_stalled: bool, is_crawling: bool) -> bool:
        # Sweeps that came to rest quickly have mostly found a good minimum.
        is_worth_a_try = not self.is_optional or self._reduced.step_work <= _CHEAP_STEP
        return not self._has_just_run and (is_crawling or (has_stalled and is_worth_a_try))

    def _start(self, points: np.ndarray, rng: np.random.Generator) -> "_Descent":
        reduced, rank, paths = self._reduced, self._reduced.whole.rank, [self._path(points, _FROM_HERE)]
        budget = min(_PATH_PASSES, _PATH_WORK / reduced.step_work)
        may_grow = not reduced.whole.model.unobserved_weight
        while not _is_confirmed(paths, 3 if sum(path.passes for path in paths) < budget else 2):
            start = points.copy()
            start[:, :rank] = rng.normal(0.0, math.sqrt(_typical_target(reduced.whole)), (len(points), rank))
            # Two of three are grown, as those paths are short.
            grown = grown_points(reduced, start, rng) if may_grow and len(paths) % 3 else None
            paths.append(self._path(start, _FROM_ANYWHERE) if grown is None else self._path(grown, 0.0))
        return min(paths, key=lambda path: path.objective)

    def _path(self, points: np.ndarray, strength: float) -> "_Descent":
        reduced, descent = self._reduced, _Descent(self.name, points)
        own = penalty_strength(reduced.whole)
        strength = max(strength, 3 * own)
        while strength > max(2 * own, _LAST_STAGE):
            descent.go(reduced.with_lam(reduced.whole.model.lam * strength / own), *_A_STAGE)
            strength /= 10
        descent.go(reduced, *_ROUGHLY)
        return descent


@dataclass
class _Descent:
    """Levenberg and Marquardt's method, which may be carried on from one problem to the next."""

    name: str
    points: np.ndarray
    objective: float = math.inf
    damping: float = _FIRST_DAMPING
    passes: int = 0

    def go(self, reduced: ReducedProblem, most_steps: int, least_gain: float) -> None:
        here, damping = (
            reduced.at(self.points),
            min(max(self.damping, _LEAST_CARRIED_DAMPING), _FIRST_DAMPING),
        )
        self.passes += 1
        while most_steps and damping < _MOST_DAMPING:
            there, gain = _trial(here, damping)
            self.passes += 1
            if there is not None and there.objective < here.objective:
                gain, here, most_steps = here.objective - there.objective, there, most_steps - 1
                damping = max(damping / 10, _LEAST_DAMPING)
                remark(f"{self.name} at lam {reduced.whole.model.lam:.3g}: objective {here.objective:.7g}")
            else:
                damping *= 10
            if gain <= least_gain * here.objective:
                break
        self.points, self.objective, self.damping = here.points, here.objective, damping


def _is_confirmed(paths: list[_Descent], needed: int) -> bool:
    lowest = min(path.objective for path in paths)
    return (
        len(paths) >= _MOST_PATHS
        or sum(path.objective <= _NEARLY_THE_SAME * lowest for path in paths) >= needed
    )


def _trial(here: Linearization, damping: float) -> tuple[Linearization | None, float]:
    """Where a damped step leads, and the gain that the quadratic model expects of it."""
    reduced, rank = here.problem, here.problem.whole.rank
    try:
        moves = here.step(metric := damping * _metric(here))
        points = here.points + moves
        # The steps alone would take long to find the balance between the sides that the penalty wants.
        factors = points[:, :rank]
        penalty_gram = (reduced.ridges[:, :rank] * factors).T @ factors
        factors[:] = factors @ best_mixing(here.sums.penalty_gram, penalty_gram)[1]
    except np.linalg.LinAlgError:
        return None, math.inf
    return reduced.at(points), float(np.vdot(moves, here.sums.slopes + moves @ metric))


def _metric(here: Linearization) -> np.ndarray:
    """Damps the factors as if their columns were orthonormal. It has the size of a sweep's curvature."""
    ratings, rank = here.problem.whole.ratings, here.problem.whole.rank
    gram, metric = here.points[:, :rank].T @ here.points[:, :rank], np.diag(np.diag(here.sums.gram))
    if (strength := np.vdot(here.sums.gram[:rank, :rank], gram) / rank) > 0:
        # A trace of ridge, for columns that have died.
        metric[:rank, :rank] = strength * np.linalg.inv(gram + 1e-12 * np.trace(gram) * np.eye(rank))
    return metric * ratings.n_ratings / (ratings.n_users * ratings.n_items)
