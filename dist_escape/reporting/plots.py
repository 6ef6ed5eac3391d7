"""The public plots. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

import math
from typing import Any

import numpy as np

from dist_escape.checks import check_number
from dist_escape.errors import InputError
from dist_escape.regression.api.result import MCPSurface
from dist_escape.reporting import factorization_plots, regression_plots

_USUAL_GAMMA = 3.0


def plot_history(model: Any, ax: Any = None) -> Any:
    """A factorization's objective and validation error by step, marked by the search that ran."""
    if not hasattr(model, "history_"):
        raise _unsuitable("plot_history", "a fitted MatrixFactorization or MatrixFactorizationCV", model)
    return factorization_plots.draw_history(model.history_, ax)


def plot_cv(model: Any, ax: Any = None) -> Any:
    """The error against lambda, for each rank or gamma, with the choice and one standard error around it.

    For an `MCPRegressorCV` that chose by BIC, it is that criterion.
    """
    if hasattr(model, "cv_results_") and hasattr(model, "lam_"):
        return factorization_plots.draw_cv(model, ax)
    if hasattr(model, "cv_error_") or hasattr(model, "bic_"):
        return regression_plots.draw_cv(model, ax)
    raise _unsuitable("plot_cv", "a fitted MatrixFactorizationCV or MCPRegressorCV", model)


def plot_paths(model: Any, gamma: float | None = None, ax: Any = None) -> Any:
    """Standardized MC+ coefficients against lambda, at the grid's nearest value to `gamma`.

    The default is an estimator's own gamma, and 3 for a surface.
    """
    surface = _surface_of(model, "plot_paths")
    if gamma is None:
        gamma = getattr(model, "gamma_", _USUAL_GAMMA)
    elif gamma != math.inf:
        gamma = check_number("gamma", gamma, above=1)
    # The penalty's curvature is 1 / gamma, which also gives the lasso a finite distance.
    nearest = int(np.abs(1 / surface.gammas - 1 / gamma).argmin())
    return regression_plots.draw_paths(surface, nearest, getattr(model, "index_", None), ax)


def plot_gain(model: Any, ax: Any = None) -> Any:
    """A map over lambda and gamma of how far the searches took the objective below plain descent."""
    surface = _surface_of(model, "plot_gain")
    if surface.escape is None or not surface.surfaces:
        raise InputError('This surface has no searches to compare with. Use one fitted with escape="auto".')
    return regression_plots.draw_gain(surface, getattr(model, "index_", None), ax)


def _surface_of(model: Any, plot: str) -> MCPSurface:
    surface = getattr(model, "surface_", model)
    if not isinstance(surface, MCPSurface):
        raise _unsuitable(plot, "an MCPSurface, or a fitted MCPRegressor or MCPRegressorCV", model)
    return surface


def _unsuitable(plot: str, expected: str, model: Any) -> InputError:
    is_fitted = getattr(model, "__sklearn_is_fitted__", lambda: True)()
    return InputError(
        f"{plot} needs {expected}, but got {'' if is_fitted else 'an unfitted '}{type(model).__name__}."
    )
