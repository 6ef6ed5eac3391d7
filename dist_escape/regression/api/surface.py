"""`mcp_surface`: the MC+ fits over a whole grid of gamma and lambda."""

from typing import Any

from numpy.typing import ArrayLike

from dist_escape.regression.api.options import Options, warn_of_separation
from dist_escape.regression.api.result import MCPSurface
from dist_escape.regression.data.inputs import TableLike, VectorLike
from dist_escape.regression.data.penalty_factors import PenaltyFactors
from dist_escape.regression.engine.grid import PAPER_LAMBDAS, PAPER_RATIO, surface_grid
from dist_escape.storage.location import PathLike


def mcp_surface(
    X: TableLike,
    y: VectorLike,
    *,
    family: str = "gaussian",
    penalty: str = "mcp",
    ridge: float = 0,
    lambdas: ArrayLike | None = None,
    gammas: ArrayLike | None = None,
    escape: str | None = "auto",
    rho_min: float = 0.3,
    tol: float = 1e-9,
    max_sweeps: int = 10_000,
    n_lambdas: int = PAPER_LAMBDAS,
    lambda_min_ratio: float = PAPER_RATIO,
    fit_intercept: bool = True,
    sample_weight: VectorLike = None,
    offset: VectorLike = None,
    strata: VectorLike = None,
    penalty_factors: PenaltyFactors = None,
    checkpoint: PathLike | None = None,
    storage_options: dict[str, Any] | None = None,
) -> MCPSurface:
    """Minimize `loss(b) + sum_j J(b_j; lambda, gamma) + 0.5 ridge |b|^2` at every point of a grid.

    For least squares, the loss is `0.5 |y - X b|^2`, where y and each column are centred and have unit norm.
    For the other families it is the negative log-likelihood over n, where each column has mean 0 and variance 1.
    The objective, `lambdas` and `tol` are in those units. Coefficients come back on the scale of the data.

    Parameters
    ----------
    X : (n, d) NumPy, scipy.sparse, Dask or zarr numbers; or a frame or a file, which may also hold categories,
        dates, ids and missing cells.
    y : n values, or the name of a column of X. For "binomial", any two labels. For "cox", two columns, the time
        and the event (1, or 0 if censored), or their two names.
    family : "gaussian", "binomial", "poisson" or "cox".
    penalty : "mcp" or "scad".
    ridge : The weight of a penalty on the squares of all coefficients.
    lambdas : Values of at least 0, in any order.
    n_lambdas, lambda_min_ratio : Without `lambdas`, so many values, evenly spaced in the logarithm, from the smallest
        that leaves every coefficient 0 down to this share of it.
    gammas : Values above 1, in any order; `inf` is the lasso. By default 8, from 150 to 1.000001.
        For SCAD they are above 2, and the default is 1 more.
    escape : None for plain coordinate descent (surface A); "scaling" or "selective" for the paper's
        searches (the better of surfaces B and C); "auto" for selective scaling, the other plain order,
        swaps and restarts from neighbouring points.
    rho_min : Selective scaling moves a coefficient together with those correlated above this.
    tol : The largest violation of the stationarity conditions that a point may have.
    max_sweeps : Sweeps allowed for each descent. Points that need more are kept, and named in a warning.
    fit_intercept : If False nothing is centred, and the intercept is 0.
    sample_weight : n weights of at least 0. A weight of 2 counts a row twice.
    offset : n numbers that are added to the linear predictor, such as the logarithm of an exposure.
    strata : For "cox", n labels of groups that each have their own baseline hazard. Like the weights and the
        offset, they may be the name of a column.
    penalty_factors : Multiplies lambda for each column; 0 leaves it unpenalized, and inf leaves it out.
        Either d numbers, or a mapping from some column names to numbers.
    checkpoint : A path or URL where finished columns are kept. The same call resumes from it.
    storage_options : For fsspec, if `checkpoint` is a URL.

    Returns
    -------
    An `MCPSurface`.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(50, 5))
    >>> surface = mcp_surface(X, 3 * X[:, 1] + 1, lambdas=[0.1], gammas=[3])
    >>> surface.coef[0, 0].round(6).tolist(), round(float(surface.intercept[0, 0]), 6)
    ([0.0, 3.0, 0.0, 0.0, 0.0], 1.0)
    """
    grid = surface_grid(lambdas, gammas, n_lambdas, lambda_min_ratio, penalty)
    options = Options(
        family,
        penalty,
        escape,
        rho_min,
        tol,
        max_sweeps,
        fit_intercept,
        penalty_factors,
        checkpoint,
        storage_options,
    )
    table = options.data(X, y, sample_weight=sample_weight, offset=offset, strata=strata)
    surface = options.whole_surface(table, grid, ridge)[0]
    if surface.separated.any():
        warn_of_separation(f"{surface.separated.sum()} of {surface.separated.size} points")
    return surface
