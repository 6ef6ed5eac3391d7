"""One self-contained HTML page. Every text passes through `_text`, so a name is never markup."""

import base64
import html
import io
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from numbers import Integral, Real
from typing import Any

import pandas as pd

from dist_escape import __version__
from dist_escape.reporting.canvas import SIZE, matplotlib, printable

# A second guard: the browser runs no script and fetches nothing, whatever the page holds.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    plot: Callable[..., Any] | None = None  # called with ax=
    table: pd.DataFrame | Mapping[str, Any] | None = None


@dataclass(frozen=True)
class Report:
    kind: str
    summary: str
    figures: Mapping[str, Any]
    sections: Sequence[Section]
    warnings: Sequence[str] = field(default_factory=list)


def render(report: Report, name: str) -> str:
    figures = _definitions(report.figures)
    lines = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_text(name)}: {_text(report.kind)}</title>",
        f"<style>\n{files('dist_escape.reporting').joinpath('report.css').read_text('utf-8')}</style>",
        "</head>\n<body>\n<header>",
        f'<p class="kind">{_text(report.kind)}</p>\n<h1>{_text(name)}</h1>\n<p>{_text(report.summary)}</p>',
        *(f'<p class="warning">{_text(warning)}</p>' for warning in report.warnings),
        f'<dl class="figures">{figures}</dl>\n</header>\n<main>',
        *map(_section, report.sections),
        f"</main>\n<footer>Written by dist-escape {__version__}</footer>\n</body>\n</html>\n",
    ]
    return "\n".join(lines)


def readable(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{int(value):,}"
    if isinstance(value, Real):
        number = float(value)
        if math.isnan(number):
            return "n/a"
        return f"{number:,.0f}" if 1e3 <= abs(number) < 1e15 else f"{number:.4g}"
    if isinstance(value, Mapping):
        return readable([f"{name}: {readable(entry)}" for name, entry in value.items()])
    if isinstance(value, list | tuple):
        more = f" and {len(value) - 12:,} more" if len(value) > 12 else ""
        return ", ".join(map(readable, value[:12])) + more
    return printable(value)


def _text(value: object) -> str:
    return html.escape(readable(value))


def _section(section: Section) -> str:
    parts = [f"<h2>{_text(section.title)}</h2>"]
    if section.text:
        parts.append(f"<p>{_text(section.text)}</p>")
    if section.plot:
        source = f"data:image/svg+xml;base64,{_svg(section.plot)}"
        image = f'<img alt="Plot: {_text(section.title)}" src="{source}">'
        parts.append(f'<div class="wide">{image}</div>')
    if isinstance(section.table, pd.DataFrame):
        parts.append(_table(section.table))
    elif section.table:
        parts.append(f'<dl class="pairs">{_definitions(section.table)}</dl>')
    return "\n".join(["<section>", *parts, "</section>"])


def _definitions(values: Mapping[str, object]) -> str:
    return "".join(f"<div><dt>{_text(name)}</dt><dd>{_text(x)}</dd></div>" for name, x in values.items())


def _table(frame: pd.DataFrame) -> str:
    header = "".join(f'<th scope="col">{_text(name)}</th>' for name in frame.columns)
    rows = ("".join(f"<td>{_text(cell)}</td>" for cell in row) for row in frame.itertuples(index=False))
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div class="wide"><table>\n<thead><tr>{header}</tr></thead>\n<tbody>\n{body}\n</tbody></table></div>'


def _svg(plot: Callable[..., Any]) -> str:
    """Drawn without pyplot, so that it needs no screen and leaves no figure open."""
    # The browser draws the text, and has fonts for the scripts that matplotlib lacks.
    style = ["default", {"svg.fonttype": "none", "svg.hashsalt": "report"}]
    with matplotlib("style").context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = matplotlib("figure").Figure(SIZE, layout="constrained")
        plot(ax=figure.add_subplot())
        content = io.BytesIO()
        figure.savefig(content, format="svg", metadata={"Date": None})
    return base64.b64encode(content.getvalue()).decode()
