"""How well a model predicts some rows."""

import numpy as np

from dist_escape.regression.losses import FAMILIES
from dist_escape.regression.losses.base import Vectors


def scores(family: str, eta: np.ndarray, vectors: Vectors) -> dict[str, float]:
    """`eta` includes any offset. "r2" and "d2" are the shares of the deviance around the mean of y that it explains."""
    counted = vectors["sample_weight"] > 0
    eta, vectors = eta[counted], {role: values[counted] for role, values in vectors.items()}
    y, shares, kind = (
        vectors["y"],
        vectors["sample_weight"] / vectors["sample_weight"].sum(),
        FAMILIES[family],
    )
    errors = y - (kind.response(eta) if kind else eta)
    result = {"rmse": (shares @ errors**2) ** 0.5, "mae": shares @ np.abs(errors)}
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind is None:
            result["r2"] = 1 - result["rmse"] ** 2 / (shares @ (y - shares @ y) ** 2)
        else:
            loss = kind(vectors | {"sample_weight": shares})
            result = {kind.ranking: loss.concordance(eta)} if kind.ranking else result
            if kind.has_intercept:
                result["deviance"] = 2 * loss.at(eta).value
                null = (
                    loss.at(np.full(len(y), kind.null_intercept(shares @ y))).value if np.ptp(y) else np.nan
                )
                result["d2"] = 1 - 0.5 * result["deviance"] / null
    if family == "binomial":
        result["accuracy"] = np.average(np.where(eta > 0, y, 1 - y), weights=vectors["sample_weight"])
    return {"n": len(y)} | {name: float(value) for name, value in result.items()}
