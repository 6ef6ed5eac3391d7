"""Algorithm 1 of the paper: sweep until that stalls, search other subspaces, repeat."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dist_escape.checks import check_choice
from dist_escape.core.protocols import Problem, Search, Step, search_name
from dist_escape.errors import InputError

# With tol = 0 nothing ever converges, yet the searches must get their turn.
_STALL_WITHOUT_TOL = 1e-6


@dataclass
class Run:
    """All that the loop knows between two cycles. Saving it and handing it back resumes exactly."""

    state: Any
    objective: float
    sweeps: int = 0
    history: list[Step] = field(default_factory=list)
    stop_reason: str | None = None
    plain_sweep_due: bool = False  # the last stand-in for a sweep failed
    fruitless_at: float | None = None  # the objective at which the searches last found nothing


@dataclass
class Loop:
    """Owns the limits, the acceptance of steps and the reason for stopping.

    Sweeps have stalled when one gains at most `tol * max(|objective|, scale)`. The reasons are
    "converged" (the searches gained no more than that either), "max_sweeps", "unbounded", and
    whatever `after_step` or `after_cycle` returns.
    """

    problem: Problem
    searches: Sequence[Search]
    max_sweeps: int
    tol: float
    seed: int
    scale: float = 0.0
    validate: Callable[[Any], tuple[float, float]] | None = None  # RMSE and MAE of a state
    after_step: Callable[[Run], str | None] | None = None
    after_cycle: Callable[[Run], str | None] | None = None

    def __post_init__(self) -> None:
        self._timed: dict[str, list[Search]] = {"as_sweep": [], "after_sweep": [], "stall": []}
        for search in self.searches:
            timing = check_choice("A search's timing", getattr(search, "timing", "stall"), self._timed)
            self._timed[timing].append(search)
        self._origin = 0.0

    def start(self, state: Any) -> Run:
        return Run(state, self.problem.objective(state))

    def finish(self, run: Run) -> Run:
        """Carry `run` on until there is a reason to stop."""
        self._origin = time.perf_counter() - (run.history[-1].seconds if run.history else 0.0)
        while run.stop_reason is None:
            if run.sweeps >= self.max_sweeps:
                run.stop_reason = "max_sweeps"
                break
            self._cycle(run)
            reason = self.after_cycle(run) if self.after_cycle else None
            run.stop_reason = run.stop_reason or reason
        return run

    def _cycle(self, run: Run) -> None:
        before = run.objective
        self._sweep(run)
        if run.history[-1].accepted:
            self._search(run, "after_sweep")
        if run.stop_reason or run.plain_sweep_due or not self._stalled(before, run.objective):
            return
        if run.fruitless_at is None or not self._stalled(run.fruitless_at, run.objective):
            before = run.objective
            self._search(run, "stall")
            run.fruitless_at = run.objective if self._stalled(before, run.objective) else None
        if self.tol > 0 and run.fruitless_at is not None:
            run.stop_reason = run.stop_reason or "converged"

    def _sweep(self, run: Run) -> None:
        run.sweeps += 1
        for search in [] if run.plain_sweep_due else self._timed["as_sweep"]:
            proposal = search.search(self.problem, run.state, self._rng(run))
            if proposal is not None:
                before = run.objective
                self._record(run, search_name(search), proposal)
                # A stand-in that gains little may have overshot: only a plain sweep shows a stall.
                run.plain_sweep_due = run.objective == before or (
                    self.tol > 0 and self._stalled(before, run.objective)
                )
                return
        run.plain_sweep_due = False
        self._record(run, "ao", self.problem.sweep(run.state))
        if math.isnan(run.objective) or run.objective == math.inf:
            raise InputError("The objective is not finite after a sweep. Rescale the data or the start.")

    def _search(self, run: Run, timing: str) -> None:
        for search in self._timed[timing]:
            for _ in range(getattr(search, "rounds", 1)):
                if run.stop_reason is None:
                    self._record(
                        run, search_name(search), search.search(self.problem, run.state, self._rng(run))
                    )

    def _record(self, run: Run, name: str, proposal: Any) -> None:
        objective = math.nan if proposal is None else float(self.problem.objective(proposal))
        accepted = objective <= run.objective
        if accepted:
            run.state, run.objective = proposal, objective
        errors: tuple[float | None, float | None] = (None, None)
        if run.history and not accepted:
            errors = run.history[-1].validation_rmse, run.history[-1].validation_mae
        elif self.validate:
            errors = self.validate(run.state)
        seconds = time.perf_counter() - self._origin
        run.history.append(Step(run.sweeps, name, run.objective, seconds, accepted, *errors))
        reason = self.after_step(run) if self.after_step else None
        run.stop_reason = "unbounded" if run.objective == -math.inf else reason

    def _stalled(self, before: float, after: float) -> bool:
        return before - after <= (self.tol or _STALL_WITHOUT_TOL) * max(abs(after), self.scale)

    def _rng(self, run: Run) -> np.random.Generator:
        # From the seed and the step alone, so that a resumed run draws the same numbers.
        return np.random.default_rng([self.seed, len(run.history)])
