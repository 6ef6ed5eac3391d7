from dataclasses import dataclass

import numpy as np
import pytest

import dist_escape as de
from dist_escape.core.loop import Loop
from dist_escape.core.observers import Callback
from dist_escape.core.protocols import Run, ScheduledSearch, resolve_searches


class Halving:
    """Sweeps halve the distance to the next multiple of 10 below, plus 1."""

    def objective(self, state):
        return state

    def sweep(self, state):
        floor = state // 10 * 10 + 1
        return floor + (state - floor) / 2


@dataclass
class Shift:
    by: float
    timing: str = "stall"
    rounds: int = 1

    def search(self, problem, state, rng):
        return state + self.by if state + self.by > 0 else None


def finish(start, *searches, max_sweeps=200, tol=1e-3):
    return Loop(Halving(), resolve_searches(searches, {}), max_sweeps, tol, seed=0).finish(Run(start, start))


def test_sweeps_and_searches_alternate_until_both_stall():
    assert finish(39.0).objective == pytest.approx(31, rel=2e-3)
    run = finish(39.0, Shift(-2))
    assert (run.stop_reason, run.objective) == ("converged", pytest.approx(1, rel=2e-3))
    assert [step.accepted for step in run.history if step.search == "Shift"] == [True, True, True, False]


def test_a_failed_stand_in_counts_as_a_sweep_and_is_followed_by_a_plain_one():
    run = finish(39.0, Shift(+1, "as_sweep"), max_sweeps=4)
    steps = [(step.sweep, step.search, step.objective) for step in run.history]
    assert steps == [(1, "Shift", 39), (2, "ao", 35), (3, "Shift", 35), (4, "ao", 33)]


def test_without_tol_fruitless_searches_are_not_repeated():
    run = finish(9.0, Shift(+1, rounds=3), tol=0)
    assert (run.stop_reason, run.sweeps, len(run.history)) == ("max_sweeps", 200, 203)


def test_an_unknown_timing_is_refused():
    with pytest.raises(de.InputError, match="'after_sweep'"):
        finish(9.0, Shift(1, "often"))


@pytest.mark.parametrize(
    ("answer", "stops"),
    [(True, True), (np.True_, True), (np.array([True]), True), (np.False_, False), (17, False), ("x", False)],
)
def test_a_callback_stops_a_run_with_any_true_and_with_nothing_else(answer, stops):
    loop = Loop(Halving(), [], 200, 1e-3, seed=0, observers=[Callback(lambda step: answer)])
    assert (loop.finish(Run(39.0, 39.0)).stop_reason == "callback") == stops
    result = de.minimize(lambda x: ((x - 1) ** 2).sum(), [0.0, 0.0], callback=lambda step: answer)
    assert (result.stop_reason == "callback") == stops


@dataclass
class Geometric:
    """Each sweep leaves this share of the distance to 1."""

    rate: float

    def objective(self, state):
        return state

    def sweep(self, state):
        return 1 + self.rate * (state - 1)


class AtACrawl(ScheduledSearch):
    name = "jump"

    def __init__(self, target):
        self.target = target

    def is_due(self, has_stalled, is_crawling):
        return is_crawling

    def search(self, problem, state, rng):
        return self.target


def crawl(rate, *searches, start=2.0, tol=1e-3):
    return Loop(Geometric(rate), searches, 100, tol, seed=0, notices_crawls=True).finish(Run(start, start))


def test_small_gains_that_hardly_shrink_are_not_convergence():
    slow = crawl(0.9979)
    assert slow.history[-2].objective - slow.objective < 1e-3 * slow.objective
    assert (slow.stop_reason, crawl(0.8).stop_reason) == ("max_sweeps", "converged")


def test_a_crawl_starts_the_searches_that_wait_for_one_and_quick_progress_does_not():
    run = crawl(0.99, AtACrawl(1.0))
    assert (run.stop_reason, run.objective, run.sweeps) == ("converged", 1.0, 12)
    assert "jump" not in [step.search for step in crawl(0.8, AtACrawl(1.0)).history]


def test_a_search_that_fails_at_a_crawl_waits_for_new_evidence():
    sweeps = [step.sweep for step in crawl(0.995, AtACrawl(None)).history if step.search == "jump"]
    assert sweeps == list(range(11, 100, 11))
