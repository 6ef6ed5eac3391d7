"""The regression problems of the benchmarks, and measures of a solution that use nothing of the package."""

from collections.abc import Callable
import os
from pathlib import Path

import numpy as np
import pandas as pd

TRUE_VARIABLES = np.arange(0, 200, 20)
_CORRELATION, _SIGNAL_TO_NOISE = 0.7, 3


def m1(seed: int, n: int = 100, d: int = 200) -> tuple[np.ndarray, np.ndarray]:
    """Model M1 of the paper's section 6.2: corr(x_j, x_k) = 0.7^|j - k|, and ten coefficients of 1."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    for j in range(1, d):
        X[:, j] = _CORRELATION * X[:, j - 1] + np.sqrt(1 - _CORRELATION**2) * X[:, j]
    true = TRUE_VARIABLES[d > TRUE_VARIABLES]
    signal = np.sqrt((_CORRELATION ** np.abs(true[:, None] - true)).sum())
    return X, X[:, true].sum(axis=1) + signal / _SIGNAL_TO_NOISE * rng.standard_normal(n)


def planted(
    seed: int, n: int, d: int, n_true: int, rho: float, signal_to_noise: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Callable[[np.ndarray], float]]:
    """corr(x_j, x_k) = rho^|j - k|, with evenly spread coefficients of 1. `signal_to_noise` is a ratio of variances.

    Also the true coefficients, and the function from others to their excess test error over the noise's variance.
    """
    rng, truth = np.random.default_rng(seed), np.zeros(d)
    X, truth[np.arange(n_true) * (d // n_true)] = rng.standard_normal((n, d)), 1
    for j in range(1, d):
        X[:, j] = rho * X[:, j - 1] + np.sqrt(1 - rho**2) * X[:, j]
    covariance = rho ** np.abs(np.arange(d)[:, None] - np.arange(d))
    variance = truth @ covariance @ truth / signal_to_noise
    y = X @ truth + variance**0.5 * rng.standard_normal(n)
    return X, y, truth, lambda coef: float((coef - truth) @ covariance @ (coef - truth) / variance)


def f1(coef: np.ndarray, truth: np.ndarray) -> float:
    return 2 * np.count_nonzero(coef * truth) / (np.count_nonzero(coef) + np.count_nonzero(truth))


def real_table(name: str) -> tuple[np.ndarray, np.ndarray] | None:
    """A table under DIST_ESCAPE_DATA/regression whose first column is the response, if it is there."""
    path = Path(os.environ.get("DIST_ESCAPE_DATA", "")) / "regression" / f"{name}.csv"
    if not path.is_file():
        return None
    table = pd.read_csv(path).to_numpy()
    return table[:, 1:], table[:, 0]


def standardized(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the paper's units."""
    X, y = X - X.mean(axis=0), y - y.mean()
    return X / np.linalg.norm(X, axis=0), y / np.linalg.norm(y)


def penalty(beta, lam, gamma):
    """J of each coefficient."""
    if np.isinf(gamma):
        return lam * np.abs(beta)
    return np.where(
        np.abs(beta) <= gamma * lam, lam * np.abs(beta) - beta**2 / (2 * gamma), gamma * lam**2 / 2
    )


def objectives(X, y, betas, lams, gamma):
    """Of each row of `betas`, on standardized data. `lams` broadcasts against `betas`."""
    return 0.5 * ((y - betas @ X.T) ** 2).sum(axis=-1) + penalty(betas, lams, gamma).sum(axis=-1)


def stationarity_errors(X, y, betas, lams, gamma):
    """Of each row of `betas`: the largest distance of x_j'(y - X beta) from the subdifferential of J."""
    pull = (y - betas @ X.T) @ X
    slope = np.sign(betas) * np.maximum(lams - np.abs(betas) / gamma, 0)
    return np.where(betas == 0, np.abs(pull) - lams, np.abs(pull - slope)).max(axis=-1).clip(0)
