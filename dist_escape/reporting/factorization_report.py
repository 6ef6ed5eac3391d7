"""What the report says about a factorization."""

from functools import partial

import numpy as np
import pandas as pd

from dist_escape.factorization.api.base import FactorModel
from dist_escape.factorization.api.bayesian import BayesianFactorization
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
_HEADLINES = {"rmse": "RMSE", "mae": "MAE", "ndcg": "NDCG"}
_SCORES = _HEADLINES | {"recall": "recall", "precision": "precision", "coverage": "coverage"}
_FIGURES = ("rank", "lam", "unobserved_weight", "noise_std", "objective")
_MOST_ROWS = 10


def factorization_report(model: FactorModel, settings: Section) -> Report:
    facts, what = model.describe(), "pairs" if model._IS_OF_EVENTS else "ratings"
    is_sampled = isinstance(model, BayesianFactorization)
    # A sampler always runs all its sweeps.
    ending = "ended" if is_sampled else _ENDINGS.get(model.stop_reason_, model.stop_reason_)
    summary = (
        f"Fitted to {facts['n_ratings']:,} {what} by {facts['n_users']:,} users of {facts['n_items']:,} items. "
        f"The fit {ending} after {model.n_sweeps_:,} "
        f"sweep{'s' * (model.n_sweeps_ != 1)} and {_duration(facts['seconds'])}."
    )
    figures = {name.replace("_", " "): facts[name] for name in _FIGURES if name in facts}
    held_out = model._outcome.held_out or _last_validation(model)
    for part, scores in held_out.items():
        figures |= {f"{part} {label}": scores[name] for name, label in _HEADLINES.items() if name in scores}

    warnings, sections = (
        [],
        [*([_held_out(model, held_out)] if model._outcome.held_out else []), _course(model)],
    )
    if model.stop_reason_ == "max_sweeps" and model.get_params().get("tol"):
        warnings.append("The fit had not converged. A larger max_sweeps may lower the objective further.")
    if is_sampled:
        sections[-1], is_settled = _trace(model, facts["n_ratings"])
        warnings += (
            [] if is_settled else ["The chain had not settled. A larger max_sweeps may lower the error."]
        )
        names = ("user_features", "item_features")
        sections += [
            Section(name.replace("_", " ").capitalize(), table=facts[name]) for name in names if name in facts
        ]
    if isinstance(model, CrossValidated):
        figures[f"CV {model.metric.upper()}"] = model.best_score_
        sections.insert(0, _selection(model))
        lams = model.cv_results_["lam"]
        if lams.nunique() > 1 and model.lam_ in (lams.min(), lams.max()):
            warnings.append("The best lam is at the edge of the grid. A wider grid may do better.")
    if model._IS_OF_EVENTS:
        sections.append(_most_popular(model))
    elif facts.get("biases") or is_sampled:
        sections.append(_favourites(model))
    return Report(model._TITLE, summary, figures, [*sections, settings], warnings)


def _last_validation(model: FactorModel) -> dict[str, dict[str, float]]:
    """For a model of format version 1, which has these scores only in its history."""
    history = model.history_
    # Early stopping keeps the model of an earlier step than the last.
    kept = (
        history.loc[(history["objective"] - model.objective_).abs().idxmin()]
        .filter(like="validation_")
        .dropna()
    )
    return {"validation": {name.removeprefix("validation_"): value for name, value in kept.items()}}


def _held_out(model: FactorModel, held_out: dict[str, dict[str, float]]) -> Section:
    prefix, baseline = (
        ("popular_", "the most popular items") if model._IS_OF_EVENTS else ("biases_only_", "biases only")
    )
    rows = [
        {"held out for": part, "model": who}
        | {label: scores[key + name] for name, label in _SCORES.items() if key + name in scores}
        for part, scores in held_out.items()
        for who, key in (("this one", ""), (baseline, prefix))
    ]
    text = (
        "Scores of lists of 10 items, where higher is better. Coverage is the share of all items that is in some list."
        if model._IS_OF_EVENTS
        else "Errors on ratings that the fit did not see, beside those of a model without factors. Lower is better."
    )
    for part, scores in held_out.items():
        if unknown := scores.get("n_unknown_users"):
            text += (
                f" Of the {scores['n_users']:,} {part} users, {unknown:,} are unknown to the model, "
                "and got the most popular items."
            )
    return Section("Held-out results", text, table=pd.DataFrame(rows))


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


def _trace(model: FactorModel, n_ratings: int) -> tuple[Section, bool]:
    """The chain counts as settled if its last two quarters agree to a percent, or within their own scatter."""
    errors = np.sqrt(model.history_["objective"].to_numpy() / n_ratings)
    quarters = np.array_split(errors, 4)[2:] if len(errors) >= 8 else [errors[:1], errors[-1:]]
    earlier, later = (quarter.mean() for quarter in quarters)
    is_settled = len(errors) >= 8 and abs(earlier - later) <= max(0.01 * later, 2 * quarters[1].std())
    text = (
        "Each mark is the squared error of one draw on the training data. They level off as the chain settles. "
        f"The draws' RMSE was {readable(earlier)} in the third quarter of all sweeps and {readable(later)} in the last."
    )
    return Section("Trace of the sampler", text, partial(plot_history, model)), bool(is_settled)


def _selection(model: CrossValidated) -> Section:
    means = model._mean_scores()
    best = means.loc[(model._SCORES[model.metric] * means[model.metric]).groupby(means["rank"]).idxmin()]
    text = (
        f"The mean score over {model.cv_results_['fold'].nunique()} folds, with a band of one standard error. "
        "The table has the best choice for each rank."
    )
    return Section("Choice of rank and lam", text, partial(plot_cv, model), best.rename(columns=_HEADLINES))


def _most_popular(model: FactorModel) -> Section:
    top = np.asarray(model._embedding.popularity)
    order = np.argsort(-top, kind="stable")[:_MOST_ROWS]
    table = pd.DataFrame({"item": list(map(str, model.item_ids_[order])), "share of users": top[order]})
    return Section("The most popular items", "What a user without events is recommended.", table=table)


def _favourites(model: FactorModel) -> Section:
    biases = np.asarray(model.item_biases_, dtype=float)
    top = np.argsort(-biases, kind="stable")[:_MOST_ROWS]
    # Ids are text here, so that 1234 is not shown as 1,234.
    table = pd.DataFrame({"item": list(map(str, model.item_ids_[top])), "bias": biases[top]})
    text = f"What a user without ratings is recommended. A bias adds to the mean rating, {readable(model.mean_)}."
    return Section("Items with the largest biases", text, table=table)
