"""The values of gamma and lambda."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dist_escape.checks import check_choice, check_integer, check_number
from dist_escape.errors import InputError
from dist_escape.regression.kernels.penalty import ONSETS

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
    may_continue: bool = False  # the lambdas were not given, so smaller ones may be added


def surface_grid(
    lambdas: ArrayLike | None, gammas: ArrayLike | None, n_lambdas: int, lambda_min_ratio: float, penalty: str
) -> Grid:
    """The grid that the arguments of `mcp_surface` describe."""
    count = check_integer("n_lambdas", n_lambdas, 1, MOST_LAMBDAS)
    shares = np.geomspace(1.0, check_number("lambda_min_ratio", lambda_min_ratio, above=0, below=1), count)
    gammas = _usual_gammas(penalty) if gammas is None else gammas
    gammas = _decreasing("gammas", gammas, partial(check_gamma, penalty=penalty), MOST_GAMMAS)
    if lambdas is None:
        return Grid(
            gammas, lambda largest: (largest if largest > _LEAST_LAMBDA_MAX else 1.0) * shares, count > 1
        )
    given = _decreasing("lambdas", lambdas, _check_lambda, MOST_LAMBDAS)
    return Grid(gammas, lambda _: given)


def grid_down_to(lam: float, gamma: float, penalty: str, by_way_of_larger_gammas: bool) -> Grid:
    """The part of the paper's grid that leads to one point, which is its last."""
    lam, gamma = _check_lambda(lam, "lam"), check_gamma(gamma, penalty)
    step = PAPER_RATIO ** (1 / (PAPER_LAMBDAS - 1))

    def path(largest: float) -> np.ndarray:
        lambdas = largest * step ** np.arange(math.ceil(math.log(_LOWEST_STEP, step)))
        return np.append(lambdas[lambdas > max(lam * (1 + 1e-9), _LEAST_LAMBDA_MAX)], lam)

    usual = _usual_gammas(penalty)
    larger = usual[gamma < usual] if by_way_of_larger_gammas else np.empty(0)
    return Grid(np.append(larger, gamma), path)


def onset_of(penalty: str) -> float:
    return ONSETS[check_choice("penalty", penalty, ONSETS)]


def _usual_gammas(penalty: str) -> np.ndarray:
    """For any penalty, the same concavities as on the paper's grid."""
    return PAPER_GAMMAS + onset_of(penalty)


def check_gamma(value: object, penalty: str) -> float:
    least = 1 + onset_of(penalty)
    if isinstance(value, bool) or not isinstance(value, Real) or not value > least:  # type: ignore[operator]
        raise InputError(
            f"gamma must be a number above {least:g} for {penalty} (inf for the lasso), not {value!r}."
        )
    return float(value)


def _check_lambda(value: object, name: str = "lambda") -> float:
    return check_number(name, value, least=0)


def _decreasing(name: str, values: ArrayLike, check: Callable[[Any], float], most: int) -> np.ndarray:
    listed = np.atleast_1d(np.asarray(values, dtype=object))
    if listed.ndim != 1 or not 1 <= len(listed) <= most:
        raise InputError(f"{name} must be a list of 1 to {most:,} numbers, but has the shape {listed.shape}.")
    checked = [check(value.item() if isinstance(value, np.generic) else value) for value in listed]
    return np.unique(checked)[::-1].copy()
