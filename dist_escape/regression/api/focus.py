"""Where a cross-validated fit spends its time, judging by the plain surfaces."""

from typing import NamedTuple

import numpy as np

from dist_escape.regression.api import criteria
from dist_escape.regression.engine.fit import Facts
from dist_escape.regression.engine.grid import MOST_LAMBDAS

_LEAST_OF_TOL, _LEAST_OF_THE_LARGEST = 100, 1e-8  # for a lambda
_LEAST_OF_THE_NOISE = (
    0.5  # in the gradient. A variable that is still out below this is no better than chance.
)
_LEVEL = 1e-4  # a smaller relative gain from one lambda to the next is none
# The searches cover these factors of the lambda where plain descent does best. Lower minima need fewer variables
# for the same fit, so their best lambda is larger.
_ABOVE, _BELOW = 2.0, 1.25


class Standing(NamedTuple):
    """Of each point, as arrays of the shape (ridges, gammas, lambdas)."""

    scores: np.ndarray  # lower is better, and infinite where a point may not be chosen
    errors: np.ndarray  # their standard errors
    n_nonzero: np.ndarray
    unexplained: np.ndarray


def further_lambdas(standing: Standing, lambdas: np.ndarray, facts: Facts, tol: float) -> np.ndarray:
    """The next decade, if the best model is still the one at the end of the grid."""
    r, g, k = criteria.lowest(standing.scores)
    scores, sizes, step = standing.scores[r, g], standing.n_nonzero[r, g], lambdas[-1] / lambdas[-2]
    is_falling = k == len(lambdas) - 1 and scores[-2] - scores[-1] > _LEVEL * abs(scores[-1])
    # Where the penalty is flat, the model stays as it is until the next variable enters.
    most_variables = min(int(np.count_nonzero(facts.units.x_norm)), facts.counts.used // 2)
    noise = np.sqrt(facts.usual_curvature * standing.unexplained[r, g, -1] / facts.counts.used)
    is_waiting = sizes[k] == sizes[-1] < most_variables and lambdas[-1] > _LEAST_OF_THE_NOISE * noise
    if not (is_falling or is_waiting) or standing.unexplained[r, g, -1] < 1e-12 or np.isinf(scores[-1]):
        return np.empty(0)
    further = lambdas[-1] * step ** np.arange(1, 1 + np.ceil(np.log(0.1) / np.log(step)))
    return further[further > max(_LEAST_OF_TOL * tol, _LEAST_OF_THE_LARGEST * lambdas[0])][
        : MOST_LAMBDAS - len(lambdas)
    ]


def worth_searching(
    scores: np.ndarray,
    errors: np.ndarray,
    gammas: np.ndarray,
    lambdas: np.ndarray,
    nearly_convex: float,
    by_one_error: bool,
) -> tuple[slice, np.ndarray] | None:
    """The gammas, and for each the places of the lambdas, where searches could make a point the best.

    A large coefficient costs gamma lambda^2 / 2, so models of one size lie where that is constant.
    `scores` and `errors` are those of one ridge.
    """
    first = min(int((gammas > nearly_convex).sum()), len(gammas) - 1)
    if gammas[first] == np.inf or not np.isfinite(scores[first:]).any():
        return None
    g, k = criteria.lowest(scores[first:])
    high = lambdas[(scores[first + g] <= (scores + errors)[first + g, k]).argmax() if by_one_error else k]
    count = np.count_nonzero((lambdas <= _ABOVE * high) & (lambdas >= lambdas[k] / _BELOW))
    lowest = lambdas[k] / _BELOW * np.sqrt(gammas[first + g] / gammas[first:])
    stops = np.maximum((lambdas >= lowest[:, None]).sum(axis=1), count)
    return slice(first, len(gammas)), stops[:, None] - count + np.arange(count)
