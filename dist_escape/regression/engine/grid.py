"""The values of gamma and lambda."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dist_escape.checks import check_integer, check_number
from dist_escape.errors import InputError

PAPER_GAMMAS = np.geomspace(150.0, 1.000001, 8)
PAPER_LAMBDAS, PAPER_RATIO = 50, 0.01
MOST_GAMMAS, MOST_LAMBDAS = 100, 2000

_LEAST_LAMBDA_MAX = 1e-12  # below this, all that is left to explain is rounding
_LOWEST_STEP = 1e-4  # share of lambda_max below which a path jumps straight to its end


@dataclass(frozen=True)
class Grid:
    """Both decreasing. `lambdas` is made from the largest useful lambda, which only the data can tell."""

    gammas: np.ndarray
    lambdas: Callable[[float], np.ndarray]


def surface_grid(
    lambdas: ArrayLike | None, gammas: ArrayLike | None, n_lambdas: int, lambda_min_ratio: float
) -> Grid:
    """The grid that the arguments of `mcp_surface` describe."""
    count = check_integer("n_lambdas", n_lambdas, 1, MOST_LAMBDAS)
    shares = np.geomspace(1.0, check_number("lambda_min_ratio", lambda_min_ratio, above=0, below=1), count)
    gammas = _decreasing("gammas", PAPER_GAMMAS if gammas is None else gammas, check_gamma, MOST_GAMMAS)
    if lambdas is None:
        return Grid(gammas, lambda largest: (largest if largest > _LEAST_LAMBDA_MAX else 1.0) * shares)
    given = _decreasing("lambdas", lambdas, _check_lambda, MOST_LAMBDAS)
    return Grid(gammas, lambda _: given)


def grid_down_to(lam: float, gamma: float, by_way_of_larger_gammas: bool) -> Grid:
    """The part of the paper's grid that leads to one point, which is its last."""
    lam, gamma = _check_lambda(lam, "lam"), check_gamma(gamma)
    step = PAPER_RATIO ** (1 / (PAPER_LAMBDAS - 1))

    def path(largest: float) -> np.ndarray:
        lambdas = largest * step ** np.arange(math.ceil(math.log(_LOWEST_STEP, step)))
        return np.append(lambdas[lambdas > max(lam * (1 + 1e-9), _LEAST_LAMBDA_MAX)], lam)

    larger = PAPER_GAMMAS[gamma < PAPER_GAMMAS] if by_way_of_larger_gammas else np.empty(0)
    return Grid(np.append(larger, gamma), path)


def check_gamma(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not value > 1:  # type: ignore[operator]
        raise InputError(f"gamma must be a number above 1 (inf for the lasso), not {value!r}.")
    return float(value)


def _check_lambda(value: object, name: str = "lambda") -> float:
    return check_number(name, value, least=0)


def _decreasing(name: str, values: ArrayLike, check: Callable[[Any], float], most: int) -> np.ndarray:
    listed = np.atleast_1d(np.asarray(values, dtype=object))
    if listed.ndim != 1 or not 1 <= len(listed) <= most:
        raise InputError(f"{name} must be a list of 1 to {most:,} numbers, but has the shape {listed.shape}.")
    checked = [check(value.item() if isinstance(value, np.generic) else value) for value in listed]
    return np.unique(checked)[::-1].copy()
