"""The course of a factorization's fit, and its cross-validation."""

import math
from itertools import cycle

import numpy as np
import pandas as pd

from dist_escape.factorization.api.selection import CrossValidated
from dist_escape.reporting.canvas import (
    COLOURS,
    GREY,
    INK,
    MARKERS,
    Axes,
    legend,
    mark_choice,
    matplotlib,
    plain_log_axis,
    prepared,
)

_VALIDATION = "#8c510a"


def search_label(name: str) -> str:
    return "plain sweep" if name == "ao" else name


def draw_history(history: pd.DataFrame, ax: "Axes | None") -> Axes:
    ax = prepared(ax, "step", "objective")
    steps, objective = np.arange(1, len(history) + 1), history["objective"].to_numpy()
    ax.plot(steps, objective, color=GREY, linewidth=1)
    ax.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator(integer=True, min_n_ticks=1))
    _magnify_the_end(ax, objective)

    entries = []
    accepted, size = history["accepted"].to_numpy(), 5.5 if len(history) <= 100 else 3.5
    for name, colour, marker in zip(history["search"].unique(), cycle(COLOURS), cycle(MARKERS)):
        own = (history["search"] == name).to_numpy()
        style: dict = {"color": colour, "marker": marker, "markersize": size, "linestyle": ""}
        (line,) = ax.plot(steps[own & accepted], objective[own & accepted], **style)
        ax.plot(steps[own & ~accepted], objective[own & ~accepted], markerfacecolor="white", **style)
        entries.append((line, search_label(name)))
    if not accepted.all():
        (hollow,) = ax.plot([], [], "o", color=INK, markerfacecolor="white", markersize=size)
        entries.append((hollow, "hollow: no better point"))

    scores = history.filter(like="validation_").iloc[:, 0]
    if scores.notna().any():
        label = f"validation {str(scores.name).removeprefix('validation_').upper()}"
        right = ax.twinx()
        (line,) = right.plot(steps, scores, "--", color=_VALIDATION, linewidth=1.4)
        right.set_ylabel(label, color=_VALIDATION)
        right.tick_params(axis="y", labelcolor=_VALIDATION)
        right.margins(y=0.15)  # or its flat end would lie on the objective's
        right.spines["top"].set_visible(False)
        entries.append((line, label))
    legend(ax, entries, above=True)
    return ax


def _magnify_the_end(ax: Axes, objective: np.ndarray) -> None:
    """The first sweeps gain most, and on an even scale would flatten all that the searches do."""
    finite = objective[np.isfinite(objective)]
    if len(finite) < 8 or not (span := np.ptp(finite)) > 1e-6 * abs(finite).max():
        return
    if (np.diff(finite) > 0).any():  # a sampler's trace
        return
    lowest = finite.min()
    unit = max(span / 2000, 1e-7 * abs(lowest))
    functions = (lambda y: np.arcsinh((y - lowest) / unit), lambda t: lowest + unit * np.sinh(t))
    ax.set_yscale("function", functions=functions)
    ax.set_ylim(lowest - 0.4 * unit, lowest + 1.4 * span)
    ticks = []
    for height in unit * np.sinh(np.linspace(0, math.asinh(span / unit), 6)):
        digits = -math.floor(math.log10(max(height, unit) / 3))
        ticks.append((round(lowest + height, digits), max(digits, 0)))
    ax.set_yticks([tick for tick, _ in ticks], [f"{tick:,.{digits}f}" for tick, digits in ticks])
    ax.set_ylabel("objective (scale magnified towards the end)")


def draw_cv(model: CrossValidated, ax: "Axes | None") -> Axes:
    ax = prepared(ax, "lam", f"cross-validated {model.metric.upper()}")
    entries, results = [], model.cv_results_
    if "unobserved_weight" in results:  # only the curves through the choice
        results = results[results["unobserved_weight"] == model._fitted.model.unobserved_weight]
    for (rank, rows), colour, marker in zip(results.groupby("rank"), cycle(COLOURS), cycle(MARKERS)):
        errors = rows.groupby("lam")[model.metric]
        mean, spread = errors.mean(), errors.sem()
        (line,) = ax.plot(mean.index, mean, color=colour, marker=marker, markersize=4)
        ax.fill_between(mean.index, mean - spread, mean + spread, color=colour, alpha=0.12, linewidth=0)
        entries.append((line, f"rank {rank}"))
    entries.append((mark_choice(ax, model.lam_, model.best_score_), "chosen"))
    ax.set_xscale("log")
    plain_log_axis(ax.xaxis, *ax.get_xlim())
    legend(ax, entries)
    return ax
