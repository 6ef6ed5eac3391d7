"""What the report says about a factorization."""

from functools import partial

import numpy as np
import pandas as pd

from dist_escape.factorization.api.base import FactorModel
from dist_escape.factorization.api.selection import CrossValidated
from dist_escape.reporting.factorization_plots import search_label
from dist_escape.reporting.page import Report, Section, readable
from dist_escape.reporting.plots import plot_cv, plot_history

_ENDINGS = {
    "converged": "converged",
    "max_sweeps": "reached its limit",
    "early_stopping": "stopped improving on the validation ratings",
    "callback": "was stopped by its callback",
}
_MOST_ROWS = 10


def factorization_report(model: FactorModel, settings: Section) -> Report:
    facts, history = model.describe(), model.history_
    summary = (
        f"Fitted to {facts['n_ratings']:,} ratings by {facts['n_users']:,} users of {facts['n_items']:,} items. "
        f"The fit {_ENDINGS.get(model.stop_reason_, model.stop_reason_)} after {model.n_sweeps_:,} "
        f"sweep{'s' * (model.n_sweeps_ != 1)} and {_duration(facts['seconds'])}."
    )
    figures = {"rank": model.rank_, "lam": model.lam_, "objective": model.objective_}
    # Early stopping keeps the model of an earlier step than the last.
    kept = history.loc[(history["objective"] - model.objective_).abs().idxmin()]
    if pd.notna(kept["validation_rmse"]):
        figures |= {"validation RMSE": kept["validation_rmse"], "validation MAE": kept["validation_mae"]}

    warnings, sections = [], [_course(model)]
    if model.stop_reason_ == "max_sweeps" and model.tol > 0:
        warnings.append("The fit had not converged. A larger max_sweeps may lower the objective further.")
    if isinstance(model, CrossValidated):
        figures[f"CV {model.metric.upper()}"] = model.best_score_
        sections.insert(0, _selection(model))
        lams = model.cv_results_["lam"]
        if lams.nunique() > 1 and model.lam_ in (lams.min(), lams.max()):
            warnings.append("The best lam is at the edge of the grid. A wider grid may do better.")
    if facts["biases"]:
        sections.append(_favourites(model))
    return Report("Matrix factorization", summary, figures, [*sections, settings], warnings)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2g} seconds" if seconds < 10 else f"{seconds:.0f} seconds"
    return f"{seconds / 60:.1f} minutes" if seconds < 6000 else f"{seconds / 3600:.1f} hours"


def _course(model: FactorModel) -> Section:
    history = model.history_
    steps = pd.DataFrame(
        {
            "step": history["search"].map(search_label),
            "runs": 1,
            "accepted": history["accepted"].astype(int),
            "objective lowered by": history["objective"].shift() - history["objective"],
            "seconds": np.diff(history["seconds"], prepend=0),
        }
    )
    text = "Each mark is one step. The table adds up what each kind of step gained, from step 2 on."
    table = steps.groupby("step", sort=False, as_index=False).sum()
    table["seconds"] = table["seconds"].map("{:,.2f}".format)
    return Section("Course of the fit", text, partial(plot_history, model), table)


def _selection(model: CrossValidated) -> Section:
    results = model.cv_results_
    means = results.groupby(["rank", "lam"], as_index=False)[["rmse", "mae"]].mean()
    best = means.loc[means.groupby("rank")[model.metric].idxmin()]
    text = (
        f"The mean error over {results['fold'].nunique()} folds, with a band of one standard error. "
        "The table has the best lam for each rank."
    )
    table = best.rename(columns={"rmse": "RMSE", "mae": "MAE"})
    return Section("Choice of rank and lam", text, partial(plot_cv, model), table)


def _favourites(model: FactorModel) -> Section:
    biases = np.asarray(model.item_biases_, dtype=float)
    top = np.argsort(-biases, kind="stable")[:_MOST_ROWS]
    # Ids are text here, so that 1234 is not shown as 1,234.
    table = pd.DataFrame({"item": list(map(str, model.item_ids_[top])), "bias": biases[top]})
    text = f"What a user without ratings is recommended. A bias adds to the mean rating, {readable(model.mean_)}."
    return Section("Items with the largest biases", text, table=table)
