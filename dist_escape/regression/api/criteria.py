"""Rules that choose one point of a surface."""

import numpy as np
from scipy.special import gammaln

from dist_escape.errors import InputError
from dist_escape.regression.api.result import MCPSurface

# Where the penalty is flat, neighbouring points are the same model, and rounding must not pick among them.
_TIE = 1e-9
_PERFECT_FIT = 1e-12


def cross_validation_curves(squared_errors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean squared error of each fold that has test rows, their weighted mean, and its standard error."""
    if not weights.any():
        raise InputError("No fold has a test row with a positive weight. Use other folds.")
    folds = squared_errors[weights > 0] / weights[weights > 0, None, None]
    mean = np.average(folds, axis=0, weights=weights[weights > 0])
    variance = np.average((folds - mean) ** 2, axis=0, weights=weights[weights > 0])
    return folds, mean, np.sqrt(variance / max(len(folds) - 1, 1))


def information_criterion(surface: MCPSurface, extended: bool) -> np.ndarray:
    """BIC, n log(RSS / n) + k log n, up to a constant. The extended one adds 2 log(d choose k).

    Models with more than n / 2 variables are ruled out: towards n, RSS reaches zero whatever the data.
    """
    n, d, k = surface.n_samples, surface.coef.shape[2], surface.n_nonzero
    score = n * np.log(np.maximum(surface.unexplained, _PERFECT_FIT)) + k * np.log(n)
    if extended:
        score += 2 * (gammaln(d + 1) - gammaln(k + 1) - gammaln(d - k + 1))
    return np.where(k <= max(n / 2, k.min()), score, np.inf)


def lowest(scores: np.ndarray) -> tuple[int, int]:
    """The place of the lowest score; among ties, that of the largest gamma and then the largest lambda."""
    margin = _TIE * abs(scores.min()) + _PERFECT_FIT * abs(scores[np.isfinite(scores)].flat[0])
    g, k = np.argwhere(scores <= scores.min() + margin)[0]
    return int(g), int(k)


def sparsest_within_one_error(mean: np.ndarray, error: np.ndarray, n_nonzero: np.ndarray) -> tuple[int, int]:
    """Of the points within one standard error of the best: fewest variables, then lowest error."""
    best = lowest(mean)
    eligible = mean <= mean[best] + error[best]
    return lowest(np.where(eligible & (n_nonzero == n_nonzero[eligible].min()), mean, np.inf))
