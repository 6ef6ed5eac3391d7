"""`mcp_surface`: the MC+ fits over a whole grid of gamma and lambda."""

from typing import Any

from numpy.typing import ArrayLike

from dist_escape.regression.api.options import Options
from dist_escape.regression.api.result import MCPSurface
from dist_escape.regression.data.inputs import PenaltyFactors, TableLike, as_data
from dist_escape.regression.engine.grid import PAPER_LAMBDAS, PAPER_RATIO, surface_grid
from dist_escape.storage.location import PathLike


def mcp_surface(
    X: TableLike,
    y: ArrayLike,
    *,
    lambdas: ArrayLike | None = None,
    gammas: ArrayLike | None = None,
    escape: str | None = "auto",
    rho_min: float = 0.3,
    tol: float = 1e-9,
    max_sweeps: int = 10_000,
    n_lambdas: int = PAPER_LAMBDAS,
    lambda_min_ratio: float = PAPER_RATIO,
    fit_intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    penalty_factors: PenaltyFactors = None,
    checkpoint: PathLike | None = None,
    storage_options: dict[str, Any] | None = None,
) -> MCPSurface:
    """Minimize `0.5 |y - X b|^2 + sum_j J(b_j; lambda, gamma)` at every point of a grid.

    The objective, `lambdas` and `tol` are in the paper's units, in which y and each column are centred
    and have unit norm. Coefficients come back on the scale of the data.

    Parameters
    ----------
    X : (n, d) NumPy, pandas, scipy.sparse, Dask or zarr data.
    y : n numbers.
    lambdas : Values of at least 0, in any order. By default `n_lambdas` values, evenly spaced in the
        logarithm, from the smallest that leaves every coefficient 0 down to `lambda_min_ratio` of it.
    gammas : Values above 1, in any order; `inf` is the lasso. By default 8, from 150 to 1.000001.
    escape : None for plain coordinate descent (surface A); "scaling" or "selective" for the paper's
        searches (the better of surfaces B and C); "auto" for selective scaling, the other plain order,
        swaps and restarts from neighbouring points.
    rho_min : Selective scaling moves a coefficient together with those correlated above this.
    tol : The largest violation of the stationarity conditions that a point may have.
    max_sweeps : Sweeps allowed for each descent. Points that need more are kept, and named in a warning.
    fit_intercept : If False nothing is centred, and the intercept is 0.
    sample_weight : n weights of at least 0. A weight of 2 counts a row twice.
    penalty_factors : Multiplies lambda for each column; 0 leaves it unpenalized. Either d numbers, or
        a mapping from some column names to numbers.
    checkpoint : A path or URL where finished columns are kept. The same call resumes from it.
    storage_options : For fsspec, if `checkpoint` is a URL.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(50, 5))
    >>> surface = mcp_surface(X, 3 * X[:, 1] + 1, lambdas=[0.1], gammas=[3])
    >>> surface.coef[0, 0].round(6).tolist(), round(float(surface.intercept[0, 0]), 6)
    ([0.0, 3.0, 0.0, 0.0, 0.0], 1.0)
    """
    grid = surface_grid(lambdas, gammas, n_lambdas, lambda_min_ratio)
    options = Options(
        escape, rho_min, tol, max_sweeps, fit_intercept, penalty_factors, checkpoint, storage_options
    )
    return options.fit(as_data(X, y, sample_weight), grid)[0]
