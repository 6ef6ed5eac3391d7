"""The public plots. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

import math

import numpy as np

from dist_escape.checks import check_number
from dist_escape.errors import InputError
from dist_escape.factorization.api.base import FactorModel
from dist_escape.factorization.api.selection import CrossValidated
from dist_escape.regression.api.estimator import MCPModel
from dist_escape.regression.api.result import MCPSurface
from dist_escape.regression.api.selection import AtTheBestPoint
from dist_escape.reporting import factorization_plots, regression_plots
from dist_escape.reporting.canvas import Axes

_USUAL_GAMMA = 3.0


def plot_history(model: FactorModel, ax: "Axes | None" = None) -> Axes:
    """A factorization's objective and validation error by step, marked by the search that ran.

    Parameters
    ----------
    model : a fitted model.
    ax : the matplotlib axes to draw on. By default, those of a new figure. They are returned.
    """
    if not (isinstance(model, FactorModel) and _is_fitted(model)):
        raise _unsuitable("plot_history", "a fitted MatrixFactorization or MatrixFactorizationCV", model)
    return factorization_plots.draw_history(model.history_, ax)


def plot_cv(model: CrossValidated | AtTheBestPoint, ax: "Axes | None" = None) -> Axes:
    """The error against lambda, for each rank or gamma, with the choice and one standard error around it.

    For an MC+ estimator that chose by BIC, it is that criterion.

    Parameters
    ----------
    They are those of `plot_history`.
    """
    if isinstance(model, CrossValidated) and _is_fitted(model):
        return factorization_plots.draw_cv(model, ax)
    if isinstance(model, AtTheBestPoint) and _is_fitted(model):
        return regression_plots.draw_cv(model, ax)
    raise _unsuitable(
        "plot_cv", "a fitted CV estimator, such as MatrixFactorizationCV or MCPRegressorCV", model
    )


def plot_paths(model: MCPModel | MCPSurface, gamma: float | None = None, ax: "Axes | None" = None) -> Axes:
    """Standardized MC+ coefficients against lambda.

    Parameters
    ----------
    gamma : the grid's nearest value is shown. The default is an estimator's own gamma, and 3 for a surface.

    The others are those of `plot_history`.
    """
    surface, point = _surface_of(model, "plot_paths")
    if gamma is None:
        gamma = model.gamma_ if isinstance(model, MCPModel) else _USUAL_GAMMA
    elif gamma != math.inf:
        gamma = check_number("gamma", gamma, above=1)
    # The penalty's curvature is 1 / gamma, which also gives the lasso a finite distance.
    nearest = int(np.abs(1 / surface.gammas - 1 / gamma).argmin())
    return regression_plots.draw_paths(surface, nearest, point, ax)


def plot_gain(model: MCPModel | MCPSurface, ax: "Axes | None" = None) -> Axes:
    """A map over lambda and gamma of how far the searches took the objective below plain descent.

    Parameters
    ----------
    They are those of `plot_history`.
    """
    surface, point = _surface_of(model, "plot_gain")
    if surface.escape is None or not surface.surfaces:
        raise InputError('This surface has no searches to compare with. Use one fitted with escape="auto".')
    return regression_plots.draw_gain(surface, point, ax)


def _surface_of(model: MCPModel | MCPSurface, plot: str) -> tuple[MCPSurface, tuple[int, int] | None]:
    """The surface, and an estimator's own point on it."""
    if isinstance(model, MCPSurface):
        return model, None
    if isinstance(model, MCPModel) and _is_fitted(model):
        return model.surface_, model.index_
    raise _unsuitable(plot, "an MCPSurface, or a fitted MCPRegressor or MCPRegressorCV", model)


def _is_fitted(model: object) -> bool:
    return not isinstance(model, FactorModel | MCPModel) or model.__sklearn_is_fitted__()


def _unsuitable(plot: str, expected: str, model: object) -> InputError:
    unfitted = "" if _is_fitted(model) else "an unfitted "
    return InputError(f"{plot} needs {expected}, but got {unfitted}{type(model).__name__}.")
