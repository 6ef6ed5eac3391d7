"""The regression problems of the benchmarks, and measures of a solution that use nothing of the package."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import poisson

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


OUTCOME_FILES = {
    "heart": "logistic_heart.csv",
    "colon": "logistic_colon.csv.gz",
    "bikeshare": "poisson_bikeshare.csv.gz",
    "insurance": "poisson_insurance.csv",
    "rotterdam": "cox_rotterdam.csv",
    "chop": "cox_chop.csv.gz",
}


def real_outcomes(name: str) -> tuple[str, np.ndarray, np.ndarray, np.ndarray | None]:
    """The family, X with a column for each level but the first, y, and the offset."""
    family = OUTCOME_FILES[name].partition("_")[0].replace("logistic", "binomial")
    table = pd.read_csv(Path(os.environ["DIST_ESCAPE_DATA"], "regression", OUTCOME_FILES[name]))
    offset = np.log(table.pop("Holders").to_numpy(float)) if "Holders" in table else None
    numbers = pd.get_dummies(table, drop_first=True).to_numpy(float)
    first = 2 if family == "cox" else 1
    return family, numbers[:, first:], numbers[:, :first].squeeze().copy(), offset


def standardized(X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the paper's units."""
    X, y = X - X.mean(axis=0), y - y.mean()
    return X / np.linalg.norm(X, axis=0), y / np.linalg.norm(y)


def penalty(beta, lam, gamma, kind="mcp"):
    """J of each coefficient."""
    size = np.abs(beta)
    if np.isinf(gamma):
        return lam * size
    if kind == "scad":
        bent = (2 * gamma * lam * size - size**2 - lam**2) / (2 * (gamma - 1))
        return np.where(
            size <= lam, lam * size, np.where(size <= gamma * lam, bent, lam**2 * (gamma + 1) / 2)
        )
    return np.where(size <= gamma * lam, lam * size - size**2 / (2 * gamma), gamma * lam**2 / 2)


def violations(pull, betas, lams, gamma, kind="mcp"):
    """Of each row of `betas`: the largest distance of the negative gradient `pull` from the subdifferential of J."""
    falling = lams - np.abs(betas) / gamma
    slope = np.clip(falling / (1 - 1 / gamma) if kind == "scad" else falling, 0, lams)
    return (
        np.where(betas == 0, np.abs(pull) - lams, np.abs(pull - np.sign(betas) * slope)).max(axis=-1).clip(0)
    )


def objectives(X, y, betas, lams, gamma, kind="mcp", ridge=0):
    """Of each row of `betas`, on standardized data. `lams` broadcasts against `betas`."""
    costs = penalty(betas, lams, gamma, kind) + 0.5 * ridge * betas**2
    return 0.5 * ((y - betas @ X.T) ** 2).sum(axis=-1) + costs.sum(axis=-1)


def stationarity_errors(X, y, betas, lams, gamma, kind="mcp", ridge=0):
    return violations((y - betas @ X.T) @ X - ridge * betas, betas, lams, gamma, kind)


def likelihood(family, eta, y, weights=None, strata=None):
    """The negative log-likelihood, and its negative gradient in `eta`, each over the total weight."""
    weights = np.ones(len(eta)) if weights is None else weights
    if family == "binomial":
        value, pull = weights @ (np.logaddexp(0, eta) - y * eta), weights * (y - expit(eta))
    elif family == "poisson":
        value, pull = -weights @ poisson.logpmf(y, np.exp(eta)), weights * (y - np.exp(eta))
    else:
        (times, events), strata = y.T, np.zeros(len(eta)) if strata is None else strata
        value, pull, risks = -(weights * events) @ eta, weights * events, weights * np.exp(eta)
        for stratum, time in set(zip(strata[events == 1], times[events == 1], strict=True)):
            present = (strata == stratum) & (times >= time)
            tied = present & (times == time) & (events == 1)
            for k in range(tied.sum()):
                shares = risks * (present - tied * k / tied.sum())
                value += weights[tied].mean() * np.log(shares.sum())
                pull = pull - weights[tied].mean() * shares / shares.sum()
    return value / weights.sum(), pull / weights.sum()


def outcomes(family, eta, seed):
    """Drawn for this linear predictor. Survival times are rounded, so that some are tied."""
    rng = np.random.default_rng([seed, 1])
    if family == "binomial":
        return (rng.random(len(eta)) < expit(eta)).astype(float)
    if family == "poisson":
        return rng.poisson(np.exp(eta)).astype(float)
    times, limits = rng.exponential(np.exp(-eta)), rng.exponential(3, len(eta))
    return np.column_stack([np.minimum(times, limits).round(1) + 0.1, times <= limits])
