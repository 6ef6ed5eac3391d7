"""Expanded alternating optimization on Dask.

The names in `__all__` are the public interface. Every submodule is private.
"""

from functools import cache, partial
from importlib import import_module
from types import ModuleType
from typing import Any

from dist_escape.numerics.call_stack import with_deep_stack

__version__ = "0.3.0"

# Loaded on first use: the command line must start without numba, Dask or scikit-learn.
_HOMES = {
    "InputError": "errors",
    "ResourceError": "errors",
    "StoreError": "errors",
    "TransientError": "errors",
    "Problem": "core.protocols",
    "Search": "core.protocols",
    "Step": "core.protocols",
    "minimize": "function.minimize",
    "Ratings": "ratings.dataset",
    "ingest": "ratings.ingest.pipeline",
    "open_ratings": "ratings.dataset",
    "synthetic_ratings": "ratings.synthetic",
    "MatrixFactorization": "factorization.api.explicit",
    "MatrixFactorizationCV": "factorization.api.explicit",
    "ImplicitFactorization": "factorization.api.implicit",
    "ImplicitFactorizationCV": "factorization.api.implicit",
    "BayesianFactorization": "factorization.api.bayesian",
    "MatrixCompletion": "completion.estimator",
    "mcp_surface": "regression.api.surface",
    "MCPSurface": "regression.api.result",
    "MCPRegressor": "regression.api.regressors",
    "MCPRegressorCV": "regression.api.regressors",
    "MCPClassifier": "regression.api.classifiers",
    "MCPClassifierCV": "regression.api.classifiers",
    "load": "loading",
    "plot_cv": "reporting.plots",
    "plot_gain": "reporting.plots",
    "plot_history": "reporting.plots",
    "plot_paths": "reporting.plots",
}

__all__ = sorted(_HOMES)


@cache
def _imported(home: str) -> ModuleType:
    return with_deep_stack(partial(import_module, f"{__name__}.{home}"))


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_imported(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
