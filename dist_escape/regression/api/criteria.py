"""Rules that choose one point of a surface."""

import numpy as np
from scipy.special import gammaln

from dist_escape.errors import InputError

# Where the penalty is flat, neighbouring points are the same model, and rounding must not pick among them.
_TIE = 1e-9
_PERFECT_FIT = 1e-12


def cross_validation_curves(errors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """From (folds, ...) errors: those of the folds that have any, their weighted mean, and its standard error."""
    if not weights.any():
        raise InputError("No fold has a test row with a positive weight. Use other folds.")
    if not (is_scored := ~np.isnan(errors).reshape(len(errors), -1).all(axis=1)).any():
        raise InputError(
            'No fold has two test rows whose order could be judged. Use fewer folds, or scoring="deviance".'
        )
    folds, weights = errors[is_scored], weights[is_scored]
    mean = np.average(folds, axis=0, weights=weights)
    with np.errstate(invalid="ignore", over="ignore"):
        variance = np.average((folds - mean) ** 2, axis=0, weights=weights)
    return folds, mean, np.sqrt(np.nan_to_num(variance) / max(len(folds) - 1, 1))


def information_criterion(
    unexplained: np.ndarray,
    k: np.ndarray,
    shape: tuple[float, int],
    null_deviance: float | None,
    extended: bool,
) -> np.ndarray:
    """BIC: the deviance plus k log n, up to a constant. The extended one adds 2 log(d choose k).

    Least squares has no `null_deviance` to go by, and takes n log(RSS / n) for the deviance.
    Models with more than n / 2 variables are ruled out: towards n, the fit is perfect whatever the data.
    """
    n, d = shape
    fit = (
        np.log(np.maximum(unexplained, _PERFECT_FIT))
        if null_deviance is None
        else null_deviance * unexplained
    )
    score = n * fit + k * np.log(n)
    if extended:
        score += 2 * (gammaln(d + 1) - gammaln(k + 1) - gammaln(d - k + 1))
    return np.where(k <= max(n / 2, k.min()), score, np.inf)


def lowest(scores: np.ndarray) -> tuple[int, ...]:
    """The place of the lowest score; among ties, the first: that of the largest gamma and then the largest lambda."""
    margin = _TIE * abs(scores.min()) + _PERFECT_FIT * abs(scores[np.isfinite(scores)].flat[0])
    return tuple(np.argwhere(scores <= scores.min() + margin)[0].tolist())


def sparsest_within_one_error(mean: np.ndarray, error: np.ndarray, n_nonzero: np.ndarray) -> tuple[int, ...]:
    """Of the points within one standard error of the best: fewest variables, then lowest error."""
    best = lowest(mean)
    eligible = mean <= mean[best] + error[best]
    return lowest(np.where(eligible & (n_nonzero == n_nonzero[eligible].min()), mean, np.inf))
