"""What the plots share: matplotlib on demand, one look, and labels that stay plain text."""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

from dist_escape.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes as _Axes
    from matplotlib.axis import Axis

Axes: TypeAlias = "_Axes"  # matplotlib is an extra

SIZE = (8.4, 4.2)
# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#000000")
MARKERS = "o^sDvPX*"
GREY = "#9aa0a6"
INK = "#202124"


class MissingExtra(InputError, ImportError):
    """An optional dependency is not installed."""


def matplotlib(module: str) -> Any:
    try:
        return import_module(f"matplotlib.{module}")
    except ImportError:
        raise MissingExtra("Plots and reports need matplotlib. Install it, or dist-escape[plot].") from None


def prepared(ax: "Axes | None", x_label: str, y_label: str) -> Axes:
    """`ax`, or new axes on a pyplot figure, labelled."""
    if ax is None:
        _, ax = matplotlib("pyplot").subplots(figsize=SIZE, layout="constrained")
    ax.set(xlabel=x_label, ylabel=y_label, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#eceef0")
    return ax


def printable(name: object) -> str:
    """A name from a user's file, with control characters spelled out."""
    return "".join(each if each.isprintable() else repr(each)[1:-1] for each in str(name))


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], *, above: bool = False) -> None:
    """Outside the axes, where it hides nothing, if the figure makes room for that."""
    if ax.figure.get_layout_engine() is None:
        place: dict[str, Any] = {"loc": "best", "frameon": True}
    elif above:
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 4, "frameon": False}
    else:
        place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1), "frameon": False}
    drawn = ax.legend([handle for handle, _ in entries], ["x"] * len(entries), fontsize=9, **place)
    # Set afterwards, because matplotlib drops labels that start with "_" and typesets those with "$".
    for text, (_, label) in zip(drawn.get_texts(), entries, strict=True):
        label = printable(label)
        short = label if len(label) <= 28 else f"{label[:16]}…{label[-11:]}"
        text.set(text=short, parse_math=False, usetex=False)


def mark_choice(ax: Axes, x: float, y: float) -> Any:
    style: dict = {
        "marker": "*",
        "markersize": 15,
        "color": "#ffd21f",
        "markeredgecolor": INK,
        "linestyle": "",
    }
    return ax.plot([x], [y], zorder=5, clip_on=False, **style)[0]


def plain_log_axis(axis: "Axis", low: float, high: float) -> None:
    """Ticks such as 0.02, 0.05 and 0.1 on a logarithmic axis."""
    ticker = matplotlib("ticker")
    steps = (1,) if high > 1e3 * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(ticker.LogLocator(subs=steps) if high > 2.5 * low else ticker.MaxNLocator(6))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())
