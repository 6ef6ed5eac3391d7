"""What the report says about an MC+ surface, or an estimator that is one point of it."""

from functools import partial

import numpy as np
import pandas as pd

from dist_escape.regression.api.estimator import MCPModel
from dist_escape.regression.api.result import SOURCE_WORDS, MCPSurface
from dist_escape.regression.api.selection import AtTheBestPoint
from dist_escape.regression.data.record import spelling_words
from dist_escape.reporting.page import Report, Section
from dist_escape.reporting.plots import plot_cv, plot_gain, plot_paths
from dist_escape.reporting.regression_plots import SMALLEST_GAIN, gamma_label

_CRITERIA = {
    "best": "the lowest cross-validated error",
    "1se": "the fewest variables within one standard error of the lowest cross-validated error",
    "bic": "the lowest BIC",
    "ebic": "the lowest extended BIC",
}
_CV_SCORES = {
    "cv_rmse": "CV RMSE",
    "cv_deviance": "CV deviance",
    "cv_auc": "CV AUC",
    "cv_concordance": "CV concordance",
}
_FAMILIES = {"gaussian": "", "binomial": " logistic", "poisson": " Poisson", "cox": " Cox"}
_UNITS = {
    "binomial": "Coefficients add to the log odds of the class {modelled_class!r}. ",
    "poisson": "Coefficients add to the logarithm of the expected count. ",
    "cox": "Coefficients add to the logarithm of the hazard. ",
}
_MOST_COEFFICIENTS = 50


def surface_report(surface: MCPSurface) -> Report:
    figures = {"gammas": len(surface.gammas), "lambdas": len(surface.lambdas)}
    settings = {"escape": surface.escape, "ridge": surface.ridge, "tol": surface.tol}
    sections = [*_views(surface, surface), *_columns(surface), Section("Settings", table=settings)]
    figures["most variables"] = int(surface.n_nonzero.max())
    return Report(
        f"{_title(surface)} surface",
        _data(surface),
        figures,
        sections,
        [*surface._record.doubts, *_convergence(surface)],
    )


def estimator_report(model: MCPModel, settings: Section) -> Report:
    surface, point = model.surface_, model.index_
    count = int(surface.n_nonzero[point])
    summary = f"{_data(surface)} The model keeps {count:,} of them."
    figures = {"lambda": model.lam_, "gamma": gamma_label(model.gamma_), "variables": count}
    figures |= {"ridge": model.ridge_} if model.ridge_ else {}
    figures["training R²" if surface.family == "gaussian" else "deviance explained"] = (
        1 - surface.unexplained[point]
    )
    warnings, sections = [*surface._record.doubts, *_convergence(surface)], [_coefficients(model)]
    if surface.separated[point]:
        warnings.append(
            "The model's own point has no minimum. Give a ridge, or use a larger lambda or gamma."
        )
    elif not surface.converged[point]:
        warnings.append("The model's own point is one of those that did not converge.")
    if isinstance(model, AtTheBestPoint):
        figures |= {_CV_SCORES[name]: value for name, value in model._choice().items()}
        text = f"The star marks {_CRITERIA[model.criterion]}."
        sections.append(Section("Choice of lambda and gamma", text, partial(plot_cv, model)))
        if 0 < point[1] == len(surface.lambdas) - 1:
            warnings.append("The chosen lambda is the smallest of the grid. A longer grid may do better.")
    sections += [*_views(model, surface), *_columns(surface), settings]
    return Report(f"{_title(surface)} regression", summary, figures, sections, warnings)


def _title(surface: MCPSurface) -> str:
    return ("SCAD" if surface.penalty == "scad" else "MC+") + _FAMILIES[surface.family]


def _data(surface: MCPSurface) -> str:
    label = surface._record.modelled(surface.family).get("modelled_class")
    modelled = "" if label is None else f", for the probability of the class {label!r}"
    return f"Fitted to {surface.n_samples:,} rows of {surface.coef.shape[2]:,} variables{modelled}."


def _columns(surface: MCPSurface) -> list[Section]:
    summary, changes = surface._record.summary(), dict[str, list[str]]()
    for part, wording in {
        "left_out": "left out: {}",
        "encoded": "{}",
        "imputed": "{:,} gaps filled with the mean",
    }.items():
        for name, what in summary.get(part, {}).items():
            changes.setdefault(name, []).append(wording.format(what))
    for name, pairs in summary.get("respelled", {}).items():
        changes.setdefault(name, []).extend(spelling_words(*pair) for pair in pairs.items())
    text = (
        f"{summary['rows_skipped']:,} rows had no outcome, and were skipped. "
        if "rows_skipped" in summary
        else ""
    )
    if rows := summary.get("summary_rows"):
        text += f"Left out as totals or averages of other rows, counting from 0: {'; '.join(rows)}. "
    text += "All columns that are not listed were taken as numbers."
    table = pd.DataFrame({"column": list(changes), "became": list(map("; ".join, changes.values()))})
    return [Section("How the table was read", text, table=table if changes else None)] if summary else []


def _convergence(surface: MCPSurface) -> list[str]:
    failed, separated = ~surface.converged & ~surface.separated, int(surface.separated.sum())
    no_minimum = (
        f"{separated:,} of {failed.size:,} grid points have no minimum, as some rows are fitted perfectly."
    )
    warnings, count = (
        [f"{no_minimum} They show the fit with a small ridge."] if separated else [],
        int(failed.sum()),
    )
    if not count:
        return warnings
    return [
        *warnings,
        f"{count:,} of {surface.converged.size:,} grid points did not converge: the largest stationarity error "
        f"is {surface.stationarity_error[failed].max():.2g} and tol is {surface.tol:.2g}. Raise max_sweeps.",
    ]


def _coefficients(model: MCPModel) -> Section:
    surface = model.surface_
    standardized = model.coef_ * surface.x_norm / (surface.y_norm or 1)
    active = np.flatnonzero(model.coef_)
    top = active[np.argsort(-np.abs(standardized[active]), kind="stable")][:_MOST_COEFFICIENTS]
    modelled = surface._record.modelled(surface.family)
    text = _UNITS.get(surface.family, "").format(**modelled)
    text += f"The event is {modelled['modelled_event']}. " if "modelled_event" in modelled else ""
    text += f"The intercept is {model.intercept_:.8g}. " * (surface.family != "cox")
    if not len(active):
        return Section("Coefficients", text + "Every coefficient is zero.")
    text += (
        "Standardized coefficients can be compared with each other, whatever the units of their variables."
    )
    if len(active) > len(top):
        text += f" These are the {len(top)} largest of {len(active):,}; model.coefficients() gives all."
    names = [surface.feature_names[index] for index in top]
    columns = {"variable": names, "coefficient": model.coef_[top], "standardized": standardized[top]}
    table = pd.DataFrame(columns)
    if hasattr(model, "selection_frequency_"):
        table["share of folds"] = [f"{share:.0%}" for share in model.selection_frequency_[top]]
        text += " The share of the folds that also chose a variable says how firm its selection is."
    return Section("Coefficients", text, table=table)


def _views(model: MCPModel | MCPSurface, surface: MCPSurface) -> list[Section]:
    paths = Section("Coefficient paths", "Variables enter as lambda falls.", partial(plot_paths, model))
    if surface.escape is None or not surface.surfaces:
        return [paths]
    gain = surface.gain
    improved = gain > SMALLEST_GAIN
    if not improved.any():
        text = "The searches found no lower minimum than plain coordinate descent at any grid point."
        return [paths, Section("What escaping gained", text)]
    text = (
        f"The searches lowered the objective below that of plain coordinate descent at {improved.sum():,} of "
        f"{gain.size:,} grid points, by up to {_percent(gain.max())}."
    )
    if isinstance(model, MCPModel):
        own = _percent(gain[model.index_]) if improved[model.index_] else "nothing"
        text += f" At the model's point, the star, they gained {own}."
    found = pd.Series(gain[improved]).groupby(surface.source[improved]).agg(["size", "mean", "max"])
    table = pd.DataFrame(
        {
            "found by": [SOURCE_WORDS.get(source, source) for source in found.index],
            "points": found["size"],
            "mean gain": found["mean"].map(_percent),
            "largest gain": found["max"].map(_percent),
        }
    )
    return [paths, Section("What escaping gained", text, partial(plot_gain, model), table)]


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
