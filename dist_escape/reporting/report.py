"""The report of any model."""

from dist_escape.factorization.api.base import FactorModel
from dist_escape.regression.api.estimator import MCPModel
from dist_escape.regression.api.result import MCPSurface
from dist_escape.reporting.factorization_report import factorization_report
from dist_escape.reporting.page import Section, render
from dist_escape.reporting.regression_report import estimator_report, surface_report
from dist_escape.storage.parameters import without_secrets


def report_html(model: FactorModel | MCPModel | MCPSurface, name: str) -> str:
    """A page headed `name`, for anything that `load` returns."""
    if isinstance(model, MCPSurface):
        return render(surface_report(model), name)
    settings = Section("Settings", table=without_secrets(model.get_params(deep=False)))
    if isinstance(model, MCPModel):
        return render(estimator_report(model, settings), name)
    return render(factorization_report(model, settings), name)
