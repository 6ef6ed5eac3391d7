"""How well a model predicts some rows, and why it may do worse than a constant."""

import numpy as np
from scipy.optimize import brentq

from dist_escape.errors import InputError
from dist_escape.regression.losses import FAMILIES
from dist_escape.regression.losses.base import Loss, Vectors

_WORSE = "The model does worse than a constant"
_LEAST_TELLING_ROWS = 10


def scores(family: str, eta: np.ndarray, vectors: Vectors) -> dict[str, float]:
    """`eta` is without the offset. "r2" and "d2" compare it with the best constant, which gets the offset too."""
    counted = vectors["sample_weight"] > 0
    eta, vectors = eta[counted], {role: values[counted] for role, values in vectors.items()}
    y, offset, kind = vectors["y"], vectors.get("offset", 0.0), FAMILIES[family]
    shares = vectors["sample_weight"] / vectors["sample_weight"].sum()
    errors = y - (kind.response(eta + offset) if kind else eta + offset)
    result = {"rmse": (shares @ errors**2) ** 0.5, "mae": shares @ np.abs(errors)}
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind is None:
            result["r2"] = 1 - result["rmse"] ** 2 / (shares @ (y - offset - shares @ (y - offset)) ** 2)
        else:
            loss = kind(vectors | {"sample_weight": shares})
            result = {kind.ranking: loss.concordance(eta)} if kind.ranking else result
            if kind.has_intercept:
                result["deviance"] = 2 * loss.at(eta).value
                result["d2"] = 1 - result["deviance"] / _null_deviance(loss)
    if family == "binomial":
        result["accuracy"] = np.average(
            np.where(eta + offset > 0, y, 1 - y), weights=vectors["sample_weight"]
        )
    return {"n": len(y)} | {name: float(value) for name, value in result.items()}


def _null_deviance(loss: Loss) -> float:
    """With the intercept and the offset alone, for weights that sum to 1. NaN if these leave nothing to explain."""
    ones, offset = np.ones(len(loss.y)), np.asarray(loss.offset)
    if not (np.ptp(loss.y) or np.ptp(offset)):
        return np.nan
    try:
        intercept = loss.null_intercept(float(np.average(loss.y, weights=loss.weights)))
    except InputError:
        return np.nan
    # The root lies between those for the largest and the smallest offset in every row.
    bounds = intercept - offset.max() - 1, intercept - offset.min() + 1
    intercept = brentq(lambda x: loss.at(x * ones).residuals.sum(), *bounds) if offset.ndim else intercept
    return 2 * loss.at(intercept * ones).value


def is_clearly_worse(ratio: float, n_rows: float) -> bool:
    """For a deviance over that of the rows' own best constant, which has an edge on any other, more so on few rows."""
    return n_rows >= _LEAST_TELLING_ROWS and ratio > 1.05 + 10 / n_rows


def doubt_about_scores(family: str, found: dict[str, float], eta: np.ndarray, vectors: Vectors) -> str | None:
    """For new rows, with the likely cause."""
    name, n = next(name for name in ("r2", "d2", "concordance") if name in found), found["n"]
    # A constant's concordance is a half, and chance moves that by well under this much.
    margin = 1.5 / (1 + (np.count_nonzero(vectors["y"]) if family == "cox" else n)) ** 0.5
    is_reversed = found.get("auc", found.get("concordance", 0.5)) < 0.5 - margin
    if not (is_reversed if name == "concordance" else is_clearly_worse(1 - found[name], n)):
        return None
    kind, weights, y = FAMILIES[family], vectors["sample_weight"], vectors["y"]
    whole = eta + vectors.get("offset", 0.0)
    with np.errstate(all="ignore"):
        predictions = kind.response(whole) if kind else whole
        squares = weights * (predictions - y) ** 2
    means, worst = [np.average(x, weights=weights) for x in (predictions, y)], int(np.nanargmax(squares))
    if is_reversed:
        cause = "It ranks them the wrong way round. Check that the outcome is coded as it was in the fit."
    elif squares[worst] >= 0.5 * np.nansum(squares):
        cause = (
            f"Most of the error is in one row, with the outcome {y[worst]:.6g} and the prediction "
            f"{predictions[worst]:.6g}. Look for a wild number in it."
        )
    elif weights.sum() * (means[0] - means[1]) ** 2 >= 0.25 * squares.sum():
        cause = (
            f"It predicts {means[0]:.4g} on average, but the outcomes average {means[1]:.4g}. Check that the columns "
            "have the units of the fit, and that the rows are of its kind."
        )
    else:
        cause = (
            "Check that X and y have their rows in the same order, and the units of the fit. If they do, the model "
            "has fitted noise, and needs a larger lambda."
        )
    return f"{_WORSE} on these rows ({name} {found[name]:.3g}). {cause}"


def constant_deviance(family: str, null_deviance: float, mean: float) -> float:
    """That of the best constant, from the `null_deviance` of a fit without an intercept or an offset."""
    kind = FAMILIES[family]
    at_the_mean = {"y": np.array([mean]), "sample_weight": np.ones(1)}
    return null_deviance - (2 * kind(at_the_mean).at(np.zeros(1)).value if kind else mean**2)


def doubt_about_fit(
    ratio: float, is_held_out: bool, has_intercept: bool, n_variables: int, has_own_folds: bool
) -> str:
    """For a deviance that is `ratio` times that of a constant, with the likely cause."""
    if not has_intercept:
        cause = "It has no intercept. Fit one, or centre y and the columns."
    elif has_own_folds:
        cause = (
            "The rows of one fold, group or period may be unlike the others, as they are if the outcome drifts. "
            "See fold_errors_, and look for wild numbers."
        )
    else:
        cause = (
            "A wild number, such as 999999 for a missing one, may throw the predictions of its fold far off."
        )
        cause += " Or the model has fitted noise, and needs a larger lambda." * (n_variables > 0)
    where = "in cross-validation" if is_held_out else "on its own rows"
    return f"{_WORSE} {where}: its mean deviance, or squared error, is {ratio:.3g} times as large. {cause}"
