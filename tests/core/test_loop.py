from dataclasses import dataclass

import numpy as np
import pytest

import dist_escape as de
from dist_escape.core.loop import Loop
from dist_escape.core.observers import Callback
from dist_escape.core.protocols import Run, resolve_searches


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
