"""Plain coordinate descent against other implementations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from sklearn.linear_model import ElasticNet, Lasso, LinearRegression

from benchmarks.mcp_problems import m1, objectives, standardized
from benchmarks.mcp_problems import penalty as cost
from dist_escape import mcp_surface
from tests.regression.reference import SMALL_GRID, audit, correlated, cyclic_descent, in_paper_units


@pytest.mark.parametrize("gamma", [3, 150])
@pytest.mark.parametrize("name", ["prostate", "eyedata", "riboflavin"])
def test_matches_ncvreg(data_dir, name, gamma):
    table, terms, path = (
        pd.read_csv(data_dir / "regression" / f"{name}{suffix}.csv")
        for suffix in ("", "_ncvreg", "_ncvreg_path")
    )
    X, y, path = table.iloc[:, 1:], table.iloc[:, 0], path[path["gamma"] == gamma]
    expected = terms[terms["gamma"] == gamma].pivot(index="lambda", columns="term", values="coefficient")
    expected = expected.sort_index(ascending=False).reindex(columns=["(Intercept)", *X]).fillna(0).to_numpy()
    lambdas = path["lambda"].to_numpy() * np.sqrt(len(y)) / np.linalg.norm(y - y.mean())
    surface = mcp_surface(X, y, lambdas=lambdas, gammas=[gamma], escape=None)

    convex = path["before_convex_min"].to_numpy() == 1
    assert convex.sum() >= 5
    found = np.column_stack([surface.intercept[0], surface.coef[0]])
    np.testing.assert_allclose(found[convex], expected[convex], rtol=0, atol=1e-6)
    theirs = expected[:, 1:] * surface.x_norm / surface.y_norm
    theirs = objectives(*standardized(X.to_numpy(), y.to_numpy()), theirs, lambdas[:, None], gamma)
    assert np.mean(surface.objective[0] / theirs) < 1.01


@pytest.mark.parametrize("shape", [(80, 20), (40, 700)])
@pytest.mark.parametrize("escape", [None, "auto"])
def test_infinite_gamma_is_the_lasso(shape, escape):
    X, y = correlated(0, *shape)
    surface = mcp_surface(X, y, gammas=[np.inf], n_lambdas=6, lambda_min_ratio=0.05, escape=escape)
    for lam, beta in zip(surface.lambdas, in_paper_units(surface, X, y)[0], strict=True):
        lasso = Lasso(lam / len(y), fit_intercept=False, tol=1e-13, max_iter=10**6).fit(*standardized(X, y))
        np.testing.assert_allclose(beta, lasso.coef_, atol=1e-7)


@pytest.mark.parametrize("shape", [(80, 20), (40, 700), (20, 3200)], ids=["tall", "wide", "short"])
def test_the_lasso_with_a_ridge_is_the_elastic_net(shape):
    X, y = correlated(0, *shape)
    surface = mcp_surface(X, y, gammas=[np.inf], lambdas=[0.3, 0.05], ridge=0.2)
    for lam, beta in zip(surface.lambdas, in_paper_units(surface, X, y)[0], strict=True):
        net = ElasticNet(
            (lam + 0.2) / len(y), l1_ratio=lam / (lam + 0.2), fit_intercept=False, tol=1e-13, max_iter=10**6
        )
        np.testing.assert_allclose(beta, net.fit(*standardized(X, y)).coef_, atol=1e-7)


@pytest.mark.parametrize(("penalty", "ridge"), [("scad", 0), ("scad", 0.3), ("mcp", 0.3)])
def test_convex_problems_agree_with_a_general_solver(penalty, ridge):
    X, y = correlated(1, 60, 10)
    (Z, t), gamma = standardized(X, y), 7
    assert np.linalg.eigvalsh(Z.T @ Z)[0] > 1 / (gamma - 1), "convex, so that the minimum is unique"
    surface = mcp_surface(X, y, gammas=[gamma], lambdas=[0.3, 0.1, 0.04], penalty=penalty, ridge=ridge)
    for lam, beta in zip(surface.lambdas, in_paper_units(surface, X, y)[0], strict=True):
        # In the positive and the negative parts of the coefficients, the objective is smooth.
        def objective(parts, lam=lam):
            signed = parts[:10] - parts[10:]
            concave = cost(np.abs(signed), lam, gamma, penalty) - lam * np.abs(signed)
            return objectives(Z, t, signed, 0, 2, ridge=ridge) + concave.sum() + lam * parts.sum()

        parts = minimize(objective, np.zeros(20), method="SLSQP", bounds=[(0, None)] * 20, tol=1e-15).x
        np.testing.assert_allclose(beta, parts[:10] - parts[10:], atol=1e-5)


def test_very_wide_data_is_exact_despite_its_shortcuts():
    X, y = m1(0, n=40, d=3500)
    surface = mcp_surface(X, y, ridge=0.01, **SMALL_GRID)
    objective, error = audit(surface, X, y)
    np.testing.assert_allclose(surface.objective, objective, atol=1e-12)
    assert error.max() <= surface.tol
    assert "restart" in surface.source


def test_both_plain_orders_match_textbook_descent():
    X, y = correlated(1, 60, 10)
    surface = mcp_surface(X, y, gammas=[30, 6], n_lambdas=8)
    Z, t = standardized(X, y)
    assert np.linalg.eigvalsh(Z.T @ Z)[0] > 1 / 6, "convex, so that the minimum is unique"
    expected = [
        [cyclic_descent(Z, t, np.zeros(10), lam, g) for lam in surface.lambdas] for g in surface.gammas
    ]
    for name in ("A", "gamma-order"):
        np.testing.assert_allclose(in_paper_units(surface.surfaces[name], X, y), expected, atol=1e-8)


def test_default_grid_is_the_papers():
    X, y = m1(0)
    surface = mcp_surface(X, y, escape=None)
    Z, t = standardized(X, y)
    np.testing.assert_allclose(surface.gammas, np.geomspace(150, 1.000001, 8))
    np.testing.assert_allclose(surface.lambdas, np.abs(t @ Z).max() * np.geomspace(1, 0.01, 50))
    assert not surface.n_nonzero[:, 0].any()
    assert surface.n_nonzero[:, 1].all()


@settings(max_examples=80)
@given(
    st.integers(0, 1000),
    st.integers(2, 50),
    st.sampled_from([1, 2, 7, 30, 90, 600]),
    st.sampled_from([None, "scaling", "selective", "auto"]),
    st.booleans(),
    st.sampled_from(["mcp", "scad"]),
    st.sampled_from([0, 0, 0.03]),
)
def test_every_point_is_stationary_and_as_reported(seed, n, d, escape, uneven, penalty, ridge):
    X, y = correlated(seed, n, d)
    factors = np.random.default_rng(seed).uniform(0.3, 3, d) if uneven else np.ones(d)
    factors[-1] *= not uneven
    gammas = np.array([np.inf, 8, 2, 1.000001]) + (penalty == "scad")
    surface = mcp_surface(
        X,
        y,
        gammas=gammas,
        n_lambdas=8,
        escape=escape,
        penalty_factors=factors,
        tol=1e-8,
        penalty=penalty,
        ridge=ridge,
    )
    for each in (surface, *surface.surfaces.values()):
        objective, error = audit(each, X, y, factors)
        assert error.max() <= 1e-8
        np.testing.assert_allclose(each.stationarity_error, error, atol=1e-11)
        np.testing.assert_allclose(each.objective, objective, atol=1e-11)
    residuals = y[:, None, None] - surface.predict(X)
    np.testing.assert_allclose(surface.unexplained, (residuals**2).mean(axis=0) / y.var(), atol=1e-9)


def test_lambda_zero_is_least_squares():
    X, y = correlated(2, 50, 8)
    surface, expected = mcp_surface(X, y, lambdas=[0.0], gammas=[3]), LinearRegression().fit(X, y)
    np.testing.assert_allclose(surface.coef[0, 0], expected.coef_, atol=1e-7)


def test_nearly_collinear_columns_converge():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 30)).cumsum(axis=1).cumsum(axis=1)
    y = X[:, 10] - X[:, 14] + rng.standard_normal(60)
    surface = mcp_surface(X, y, lambda_min_ratio=1e-4, n_lambdas=20, max_sweeps=2000)
    assert audit(surface, X, y)[1].max() <= 1e-9


def test_unpenalized_columns_are_in_every_model():
    X, y = correlated(3, 50, 12)
    frame = pd.DataFrame(X, columns=list("abcdefghijkl"))
    surface = mcp_surface(frame, y, penalty_factors={"k": 0, "l": 0}, **SMALL_GRID)
    expected = np.append(np.zeros(10), LinearRegression().fit(X[:, 10:], y).coef_)
    np.testing.assert_allclose(surface.surfaces["A"].coef[0, 0], expected, atol=1e-9)
    assert surface.surfaces["A"].n_nonzero[0, 1] > 2
    assert surface.coef[:, :, 10:].all()


@pytest.mark.parametrize("shape", [(60, 10), (25, 60)])
def test_a_weight_counts_a_row_that_many_times(shape):
    X, y = correlated(4, *shape)
    weights = np.random.default_rng(0).integers(0, 4, len(y))
    X[weights == 0] = 1e12
    weighted = mcp_surface(X, y, sample_weight=weights / 7, **SMALL_GRID)
    repeated = mcp_surface(X.repeat(weights, axis=0), y.repeat(weights), **SMALL_GRID)
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-7)
    np.testing.assert_allclose(weighted.intercept, repeated.intercept, atol=1e-6)
