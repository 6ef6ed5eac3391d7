"""Algorithm 1 of the paper: sweep until that stalls, search other subspaces, repeat."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic

import numpy as np

from dist_escape.core.protocols import Observer, Problem, Run, S, ScheduledSearch, Step
from dist_escape.errors import InputError

# With tol = 0 nothing ever converges, yet the searches must get their turn.
_STALL_WITHOUT_TOL = 1e-6
# A crawl shows in the gains of two stretches of sweeps. The second is over half of the first, and if gains go on
# falling at that rate, the next stretches will add up to many times `tol`.
_STRETCH, _SLOW_FALL, _STRETCHES_AHEAD, _MANY_TOLS = 5, 0.5, 200, 100


@dataclass
class Loop(Generic[S]):
    """Owns the limits, the acceptance of steps and the reason for stopping.

    Sweeps have stalled when one gains at most `tol * max(|objective|, scale)`. The reasons are
    "converged" (the searches gained no more than that either, and the sweeps do not crawl), "max_sweeps",
    "unbounded", and whatever an observer returns.
    """

    problem: Problem
    searches: Sequence[ScheduledSearch[S]]
    max_sweeps: int
    tol: float
    seed: int
    scale: float = 0.0
    observers: Sequence[Observer[S]] = ()
    accepts_all: bool = False  # for a sampler, whose objective rises and falls
    notices_crawls: bool = False
    _origin: float = field(default=0.0, init=False)

    def finish(self, run: Run[S]) -> Run[S]:
        """Carry `run` on until there is a reason to stop."""
        self._origin = time.perf_counter() - (run.history[-1].seconds if run.history else 0.0)
        while run.stop_reason is None:
            if run.sweeps >= self.max_sweeps:
                run.stop_reason = "max_sweeps"
                break
            self._cycle(run)
            for observer in self.observers:
                reason = observer.after_cycle(run)
                run.stop_reason = run.stop_reason or reason
        return run

    def _cycle(self, run: Run[S]) -> None:
        before = run.objective
        self._sweep(run)
        if run.history[-1].accepted:
            self._search(run, self._timed("after_sweep"))
        if run.stop_reason:
            return
        has_stalled = not run.plain_sweep_due and self._stalled(before, run.objective)
        is_crawling = self.notices_crawls and self._is_crawling(run)
        due = [search for search in self._timed("stall") if search.is_due(has_stalled, is_crawling)]
        if not has_stalled:
            self._search(run, due)
            return
        if run.last_failed_search is None or not self._stalled(run.last_failed_search, run.objective):
            before = run.objective
            self._search(run, due)
            run.last_failed_search = run.objective if self._stalled(before, run.objective) else None
        if self.tol > 0 and run.last_failed_search is not None and not is_crawling:
            run.stop_reason = run.stop_reason or "converged"

    def _sweep(self, run: Run[S]) -> None:
        run.sweeps += 1
        for search in [] if run.plain_sweep_due else self._timed("as_sweep"):
            proposal = search.search(self.problem, run.state, self._rng(run))
            if proposal is not None:
                before = run.objective
                self._record(run, search, proposal)
                # A stand-in that gains little may have overshot: only a plain sweep shows a stall.
                is_small = self.tol > 0 and self._stalled(before, run.objective)
                run.plain_sweep_due = run.objective == before or is_small
                return
        run.plain_sweep_due = False
        self._record(run, None, self.problem.sweep(run.state))
        if math.isnan(run.objective) or run.objective == math.inf:
            raise InputError("The objective is not finite after a sweep. Rescale the data or the start.")

    def _search(self, run: Run[S], searches: Sequence[ScheduledSearch[S]]) -> None:
        for search in searches:
            for _ in range(search.rounds):
                if run.stop_reason is None:
                    self._record(run, search, search.search(self.problem, run.state, self._rng(run)))

    def _record(self, run: Run[S], search: ScheduledSearch[S] | None, proposal: S | None) -> None:
        objective = math.nan if proposal is None else float(self.problem.objective(proposal))
        accepted = self.accepts_all or objective <= run.objective
        if proposal is not None and accepted:
            run.state, run.objective = proposal, objective
        seconds = time.perf_counter() - self._origin
        step = Step(run.sweeps, search.name if search else "ao", run.objective, seconds, accepted)
        for observer in self.observers:
            step = observer.annotate(run, step, search)
        run.history.append(step)
        reasons = [observer.after_step(run, search) for observer in (*self.searches, *self.observers)]
        run.stop_reason = "unbounded" if run.objective == -math.inf else next(filter(None, reasons), None)

    def _timed(self, timing: str) -> list[ScheduledSearch[S]]:
        return [search for search in self.searches if search.timing == timing]

    def _stalled(self, before: float, after: float) -> bool:
        return before - after <= self._small_gain(after)

    def _small_gain(self, objective: float) -> float:
        return (self.tol or _STALL_WITHOUT_TOL) * max(abs(objective), self.scale)

    def _is_crawling(self, run: Run[S]) -> bool:
        """From the history alone, which a resumed run has too. A search that a crawl starts has its turn only once."""
        answers = {search.name for search in self._timed("stall") if search.is_due(False, True)}
        at_end: dict[int, float] = {}
        for step in reversed(run.history):
            if step.search in answers or step.sweep < run.sweeps - 2 * _STRETCH:
                break
            at_end.setdefault(step.sweep, step.objective)
        if len(at_end) <= 2 * _STRETCH:
            return False
        middle = at_end[run.sweeps - _STRETCH]
        earlier, later = at_end[run.sweeps - 2 * _STRETCH] - middle, middle - run.objective
        if not later > _SLOW_FALL * earlier:
            return False
        ahead = min(later / (earlier - later), _STRETCHES_AHEAD) if later < earlier else _STRETCHES_AHEAD
        return later * ahead > _MANY_TOLS * self._small_gain(run.objective)

    def _rng(self, run: Run[S]) -> np.random.Generator:
        # From the seed and the step alone, so that a resumed run draws the same numbers.
        return np.random.default_rng([self.seed, len(run.history)])
