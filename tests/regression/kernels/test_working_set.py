"""Sweeps over a dense working set, as Newton's method asks for them."""

import numpy as np
import pytest

from benchmarks.mcp_problems import objectives, standardized, stationarity_errors
from dist_escape.regression.kernels.descent import solve_working_set
from dist_escape.regression.kernels.gram import WorkingSet
from dist_escape.regression.kernels.penalty import ONSETS, with_knots
from tests.regression.reference import correlated

LAM = 1e-3


def swept(X, y, kind, gamma, most_sweeps, overshoot):
    size = X.shape[1]
    gram, lams, beta = X.T @ X, np.full(size, LAM), np.zeros(size)
    work = WorkingSet(np.arange(size), gram.ravel(), gram.diagonal().copy(), X.T @ y, lams, beta, X.T @ y)
    penalty = with_knots(ONSETS[kind], gamma)
    return beta, solve_working_set(work, penalty, 1e-9, most_sweeps, np.zeros(size, bool), overshoot)


@pytest.mark.parametrize(("kind", "gamma"), [("mcp", 1.5), ("mcp", 100.0), ("scad", 3.7), ("mcp", np.inf)])
@pytest.mark.parametrize("seed", range(3))
def test_with_an_overshoot_no_sweep_goes_uphill_and_the_end_is_stationary(seed, kind, gamma):
    X, y = standardized(*correlated(seed, 100, 96))
    path = np.array([swept(X, y, kind, gamma, sweeps, 0.95)[0] for sweeps in [*range(1, 60), 10**5]])
    assert np.diff(objectives(X, y, path, LAM, gamma, kind)).max() < 1e-14
    assert stationarity_errors(X, y, path[-1], LAM, gamma, kind) < 2e-9


def test_an_overshoot_saves_sweeps_in_a_large_set_near_a_perfect_fit():
    problems = [standardized(*correlated(seed, 330, 320)) for seed in range(10)]
    plain, overshot = (
        sum(swept(X, y, "mcp", 30.0, 10**5, overshoot)[1] for X, y in problems) for overshoot in (0.0, 0.85)
    )
    assert overshot < plain
