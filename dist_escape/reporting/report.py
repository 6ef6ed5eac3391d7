"""The report of any model."""

from typing import Any

from dist_escape.regression.api.result import MCPSurface
from dist_escape.reporting.factorization_report import factorization_report
from dist_escape.reporting.page import Section, render
from dist_escape.reporting.regression_report import estimator_report, surface_report

# These may hold credentials, and a report gets passed around.
_PRIVATE = ("checkpoint", "storage_options")


def report_html(model: Any, name: str) -> str:
    """A page headed `name`, for anything that `load` returns."""
    if isinstance(model, MCPSurface):
        return render(surface_report(model), name)
    parameters = model.get_params(deep=False).items()
    settings = Section("Settings", table={key: value for key, value in parameters if key not in _PRIVATE})
    describe = estimator_report if hasattr(model, "surface_") else factorization_report
    return render(describe(model, settings), name)
