"""Views of an MC+ surface. `chosen` is the place of an estimator's point in it, or None."""

import numpy as np

from dist_escape.regression.api.result import MCPSurface
from dist_escape.regression.api.selection import AtTheBestPoint
from dist_escape.reporting.canvas import (
    COLOURS,
    GREY,
    INK,
    Axes,
    legend,
    mark_choice,
    matplotlib,
    plain_log_axis,
    prepared,
)

Point = tuple[int, int]

# Smaller gains are the same minimum, converged more closely.
SMALLEST_GAIN = 1e-6
_MOST_IN_LEGEND = 10


def gamma_label(gamma: float) -> str:
    if np.isinf(gamma):
        return "inf (lasso)"
    # The paper's smallest gamma, 1.000001, must not read as the forbidden 1.
    return f"{gamma:.3g}" if 1.01 <= gamma < 1000 else f"{gamma:.10g}"


def _lambda_axis(ax: Axes, lambdas: np.ndarray) -> None:
    """From the sparsest model on the left, in the order of fitting."""
    if lambdas.min() > 0:
        ax.set_xscale("log")
        plain_log_axis(ax.xaxis, *ax.get_xlim())
    ax.xaxis.set_inverted(True)


def _error_name(model: AtTheBestPoint) -> str:
    names = {"auc": "1 - AUC", "concordance": "1 - concordance"}
    return names.get(model.scoring, "mean squared error" if model.family == "gaussian" else "deviance")


def draw_cv(model: AtTheBestPoint, ax: "Axes | None") -> Axes:
    surface, (g, k) = model.surface_, model.index_
    by_folds = hasattr(model, "cv_error_")
    scores = model.cv_error_ if by_folds else model.bic_
    scores = np.where(np.isfinite(scores) & ~surface.separated, scores, np.nan)
    ax = prepared(
        ax, "lambda", f"cross-validated {_error_name(model)}" if by_folds else model.criterion.upper()
    )
    colours = matplotlib("colors").LinearSegmentedColormap.from_list("", ["#30216b", "#2a8fbd", "#7cc96b"])(
        np.linspace(0, 1, len(scores))
    )
    named = {g, *np.linspace(0, len(scores) - 1, _MOST_IN_LEGEND).round().astype(int)}
    entries: list[tuple[object, str]] = []
    for index, (gamma, curve) in enumerate(zip(surface.gammas, scores, strict=True)):
        highlight = {"color": COLOURS[1], "linewidth": 2.2, "zorder": 3}
        style: dict = highlight if index == g else {"color": colours[index], "linewidth": 1}
        (line,) = ax.plot(surface.lambdas, curve, marker="." if len(curve) < 10 else "", **style)
        if index in named:
            entries.append((line, f"gamma {gamma_label(gamma)}"))
    if by_folds:
        low, high = scores[g] - model.cv_standard_error_[g], scores[g] + model.cv_standard_error_[g]
        band = ax.fill_between(surface.lambdas, low, high, color=COLOURS[1], alpha=0.14, linewidth=0)
        entries.append((band, "± one standard error"))
        # Errors often span orders of magnitude, which would hide the region of the minimum.
        least, most = np.nanmin(scores), np.nanmax(scores)
        if most > 8 * least > 0:
            ax.set_yscale("log")
            ax.set_ylim(
                max(np.nanmin(low), least / 2) / 1.1, min(max(np.nanmax(high), most), 1e4 * least) * 1.1
            )
            plain_log_axis(ax.yaxis, *ax.get_ylim())
    entries.append((mark_choice(ax, surface.lambdas[k], scores[g, k]), "chosen"))
    _lambda_axis(ax, surface.lambdas)
    legend(ax, entries)
    return ax


def draw_paths(surface: MCPSurface, g: int, chosen: Point | None, ax: "Axes | None") -> Axes:
    ax = prepared(ax, "lambda", "standardized coefficient")
    ax.set_title(f"gamma = {gamma_label(surface.gammas[g])}", fontsize=10, loc="left")
    lambdas, n = surface.lambdas, len(surface.lambdas)
    rows = surface.coef.sparse[g * n : (g + 1) * n]
    active = np.unique(rows.indices)
    paths = (rows[:, active].toarray() * surface.x_norm[active] / (surface.y_norm or 1)).T
    # Name the variables that matter at the chosen lambda, and then those that matter along the way.
    at_choice = np.abs(paths[:, chosen[1]]) if chosen else np.zeros(len(paths))
    order = np.lexsort((-np.abs(paths).sum(axis=1), -at_choice))
    named, others = order[: len(COLOURS)], order[len(COLOURS) :]

    ax.plot(lambdas, np.zeros(n), color=GREY, linewidth=0.6)
    entries = []
    for place, (index, colour) in enumerate(zip(named, COLOURS, strict=False)):
        marker = "." if n < 10 else ""
        (line,) = ax.plot(lambdas, paths[index], color=colour, marker=marker, zorder=4 - place / 10)
        entries.append((line, surface.feature_names[active[index]]))
    if len(others):
        # One line with gaps, because thousands of separate ones draw slowly.
        gapped = np.column_stack([paths[others], np.full(len(others), np.nan)]).ravel()
        (line,) = ax.plot(np.tile([*lambdas, np.nan], len(others)), gapped, color=GREY, lw=0.6, alpha=0.7)
        entries.append((line, f"{len(others):,} more"))
    if chosen and chosen[0] == g:
        entries.append((ax.axvline(lambdas[chosen[1]], color=INK, linestyle=":"), "the model's lambda"))
    if not len(active):
        _note(ax, "Every coefficient is zero.")
    _lambda_axis(ax, lambdas)
    if entries:
        legend(ax, entries)
    return ax


def draw_gain(surface: MCPSurface, chosen: Point | None, ax: "Axes | None") -> Axes:
    ax = prepared(ax, "lambda", "gamma")
    ax.grid(False)
    percent = 100 * np.ma.masked_less_equal(surface.gain, SMALLEST_GAIN)
    colours = matplotlib("colors").LinearSegmentedColormap.from_list(
        "gain", ["#cfe8f3", "#2a8fbd", "#1b1464"]
    )
    # Cells are placed by position, because a grid may be uneven or hold an infinite gamma.
    edges = [np.arange(size + 1) - 0.5 for size in reversed(percent.shape)]
    top = percent.max() if percent.count() else 1
    mesh = ax.pcolormesh(*edges, percent, cmap=colours, vmin=0, vmax=top, edgecolors="face", linewidth=0.3)
    ax.set_facecolor("#f6f7f8")
    ax.invert_yaxis()
    columns, rows = _spread(len(surface.lambdas), 8), _spread(len(surface.gammas), 12)
    ax.set_xticks(columns, [f"{value:.2g}" for value in surface.lambdas[columns]])
    ax.set_yticks(rows, [gamma_label(value) for value in surface.gammas[rows]])
    if percent.count():
        bar = ax.inset_axes((1.02, 0, 0.025, 1))
        ax.figure.colorbar(mesh, cax=bar, label="objective below plain descent (%)")
    else:
        _note(ax, "The searches found no lower minimum than plain descent.")
    if chosen:
        mark_choice(ax, chosen[1], chosen[0])
    return ax


def _spread(size: int, most: int) -> np.ndarray:
    return np.arange(0, size, -(-size // most))


def _note(ax: Axes, text: str) -> None:
    ax.text(0.5, 0.7, text, transform=ax.transAxes, ha="center", color=INK)
