"""Slow, plain answers to compare with."""

import numpy as np

from benchmarks.mcp_problems import objectives, standardized, stationarity_errors

SMALL_GRID = {"gammas": [20, 3, 1.2], "n_lambdas": 12, "lambda_min_ratio": 0.03}


def correlated(seed, n, d):
    """Columns with unequal means and spreads, and a response on a few of them."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) + 0.8 * rng.standard_normal((n, 3))[:, np.arange(d) % 3]
    y = X[:, : min(d, 4)] @ np.array([2, -1.5, 1, 0.5])[:d] + rng.standard_normal(n) + 5
    return X * rng.uniform(0.5, 4, d) + rng.uniform(-3, 3, d), y


def in_paper_units(surface, X, y):
    return (
        np.asarray(surface.coef) * np.linalg.norm(X - X.mean(axis=0), axis=0) / np.linalg.norm(y - y.mean())
    )


def audit(surface, X, y, factors=1.0):
    """The objective and the stationarity error of each point, from the returned coefficients alone."""
    Z, t = standardized(X, y)
    lams = surface.lambdas[:, None] * factors
    columns = list(zip(in_paper_units(surface, X, y), surface.gammas, strict=True))
    kind = surface.penalty, surface.ridge
    return (
        np.array([objectives(Z, t, betas, lams, gamma, *kind) for betas, gamma in columns]),
        np.array([stationarity_errors(Z, t, betas, lams, gamma, *kind) for betas, gamma in columns]),
    )


def cyclic_descent(Z, t, beta, lam, gamma):
    """Textbook coordinate descent on the residual."""
    beta, residual, change = beta.copy(), t - Z @ beta, 1.0
    while change > 1e-11:
        change = 0.0
        for j, column in enumerate(Z.T):
            z = beta[j] + column @ residual
            new = z if abs(z) > gamma * lam else np.sign(z) * max(abs(z) - lam, 0) / (1 - 1 / gamma)
            residual -= (new - beta[j]) * column
            change, beta[j] = max(change, abs(new - beta[j])), new
    return beta


def assert_same_fits(surface, other, tolerance=1e-7):
    np.testing.assert_allclose(surface.lambdas, other.lambdas, rtol=tolerance)
    np.testing.assert_allclose(surface.objective, other.objective, rtol=tolerance)
    np.testing.assert_allclose(surface.coef, other.coef, rtol=0, atol=tolerance)
    np.testing.assert_allclose(surface.intercept, other.intercept, rtol=0, atol=10 * tolerance)
