"""What each kind of escape promises."""

from itertools import combinations

import numpy as np
import pytest

from benchmarks.mcp_problems import m1, objectives, real_table, standardized
from dist_escape import mcp_surface
from tests.regression.reference import SMALL_GRID, audit, correlated, in_paper_units


def best_on_a_grid(Z, t, beta, lam, gamma, rho_min):
    """The lowest objective that a coarse search over each (beta_j, v) finds."""
    b, v = (values.reshape(-1, 1) for values in np.meshgrid(np.linspace(-1, 1, 41), np.linspace(-1, 2, 31)))
    lowest = np.inf
    for j in range(len(beta)):
        trials = np.where(np.abs(Z[:, j] @ Z) > rho_min, v * beta, beta)
        trials[:, j] = b[:, 0]
        lowest = min(lowest, objectives(Z, t, trials, lam, gamma).min())
    return lowest


@pytest.mark.parametrize(("escape", "rho_min"), [("scaling", -1), ("selective", 0.3), ("selective", 0.55)])
def test_no_scaling_step_is_left_that_gains(escape, rho_min):
    X, y = m1(8, n=25, d=45)
    surface = mcp_surface(
        X, y, gammas=[1.1], n_lambdas=8, lambda_min_ratio=0.1, escape=escape, rho_min=abs(rho_min)
    )

    def left_over(fits):
        points = zip(in_paper_units(fits, X, y)[0], fits.lambdas, strict=True)
        lowest = [best_on_a_grid(*standardized(X, y), beta, lam, 1.1, rho_min) for beta, lam in points]
        return (fits.objective[0] - lowest).max()

    assert left_over(surface.surfaces["A"]) > 1e-4
    assert left_over(surface.surfaces["B"]) < 1e-7
    assert left_over(surface.surfaces["C"]) < 1e-7


def test_the_better_of_b_and_c_is_kept_and_named():
    X, y = m1(0)
    surface = mcp_surface(X, y, escape="selective")
    a, b, c = (surface.surfaces[name] for name in "ABC")
    np.testing.assert_allclose(a.objective, mcp_surface(X, y, escape=None).objective, rtol=1e-12)
    np.testing.assert_allclose(surface.objective, np.minimum(b.objective, c.objective), atol=1e-12)
    assert (c.objective <= a.objective).all()
    assert set(surface.source.flat) == {"A", "B", "C"}
    for name, each in surface.surfaces.items():
        chosen = surface.source == name
        np.testing.assert_allclose(surface.coef[chosen], each.coef[chosen], atol=1e-6)


def test_nothing_is_near_at_rho_min_one():
    surface = mcp_surface(*m1(0), escape="selective", rho_min=1, **SMALL_GRID)
    assert not surface.gain.any()


def against_plain_orders(surface):
    plain = np.minimum(surface.surfaces["A"].objective, surface.surfaces["gamma-order"].objective)
    return surface.objective / plain - 1


def test_auto_on_m1_is_three_percent_below_both_orders_and_never_worse():
    changes = []
    for seed in range(10):
        X, y = m1(seed)
        surface = mcp_surface(X, y)
        objective, error = audit(surface, X, y)
        np.testing.assert_allclose(surface.objective, objective, atol=1e-12)
        assert error.max() <= surface.tol
        assert (surface.objective <= mcp_surface(X, y, escape="selective").objective + 1e-12).all()
        changes.append(against_plain_orders(surface))
    assert np.max(changes) < 1e-10
    assert np.mean(changes, axis=(0, 2))[4:].mean() <= -0.03


def test_auto_gains_on_real_data(data_dir):
    change = against_plain_orders(mcp_surface(*real_table("eyedata")))
    assert change.max() < 1e-10
    assert change[4:].mean() < -0.03


@pytest.mark.parametrize("seed", range(3))
def test_auto_finds_the_best_subset_of_a_few_variables(seed):
    """Near gamma = 1 the penalty counts variables, so enumeration gives the global minimum."""
    X, y = correlated(seed, 16, 10)
    surface = mcp_surface(X, y, n_lambdas=20, lambda_min_ratio=0.05)
    Z, t = standardized(X, y)
    subsets = [list(subset) for size in range(11) for subset in combinations(range(10), size)]
    betas = np.zeros((len(subsets), 10))
    for beta, subset in zip(betas, subsets, strict=True):
        beta[subset] = np.linalg.lstsq(Z[:, subset], t)[0]
    best = np.array([objectives(Z, t, betas, lam, surface.gammas[-1]).min() for lam in surface.lambdas])
    np.testing.assert_allclose(surface.objective[-1], best, rtol=1e-5)
    assert (surface.surfaces["A"].objective[-1] > 1.01 * best).any()


@pytest.mark.parametrize("options", [{"penalty": "scad"}, {"ridge": 0.02}], ids=str)
def test_scaling_and_swaps_gain_with_scad_and_with_a_ridge(options):
    scaled, swapped = (
        mcp_surface(*m1(0), n_lambdas=20, escape=each, **options) for each in ("selective", "auto")
    )
    assert scaled.gain.min() >= 0 and scaled.gain.max() > 0.01
    assert (swapped.objective <= scaled.objective + 1e-12).all()
    assert "swap" in swapped.source
