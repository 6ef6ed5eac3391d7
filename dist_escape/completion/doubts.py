"""What a table cannot determine, and what would spoil its filling. Each is named in a warning."""

import numpy as np
import pandas as pd

from dist_escape.completion.census import Census
from dist_escape.tables.table import listed, shown
from dist_escape.warning import warn

_WILD_SPREAD = 30  # a column's standard deviation over the width of its middle half


def undetermined_rows(census: Census, n_factors: int) -> pd.Index:
    labels = census.row_labels[census.row_counts < min(max(n_factors, 1), len(census.varying))]
    _warn_of_few_cells("row", labels)
    return labels


def undetermined_columns(census: Census, columns: pd.Index, n_factors: int) -> pd.Index:
    # A column has its level to find too.
    is_thin, is_empty = census.counts < min(max(n_factors + 1, 2), len(census.row_labels)), census.counts == 0
    _warn_of_few_cells("column", columns[is_thin & ~is_empty])
    if is_empty.any():
        names = listed(columns[is_empty].to_list())
        warn(f"{is_empty.sum():,} column(s) have no observed cell, and stay empty: {names}. Drop them.")
    return columns[is_thin]


def _warn_of_few_cells(kind: str, labels: pd.Index) -> None:
    if len(labels):
        warn(
            f"{len(labels):,} {kind}(s) have too few observed cells to determine their gaps, which get little more "
            f"than a guess: {listed(labels.to_list())}. Drop them, or measure more of them."
        )


def disconnected_parts(census: Census, columns: pd.Index) -> list[list[object]]:
    linked = census.parts[census.varying]
    parts = [columns[census.varying[linked == part]].to_list() for part in pd.unique(linked)]
    if len(parts) > 1:
        warn(
            f"The columns fall into {len(parts):,} disconnected parts, which share no row. They begin with "
            f"{listed([part[0] for part in parts])}. Where a row has no cell in a part, its gaps there get the "
            "columns' means. Rows that are measured in both parts would link them."
        )
    return parts


def warn_of_wild_cells(census: Census, columns: pd.Index, sample: pd.DataFrame) -> None:
    """`sample` is in standard units, in which a few wild cells squeeze all the others together."""
    by_column = sample.groupby("item")["rating"]
    widths = by_column.quantile(0.75) - by_column.quantile(0.25)
    if (wild := census.varying[widths.index[(widths > 0) & (widths < 1 / _WILD_SPREAD)]]).size:
        middle = (
            census.means[wild[0]]
            + census.spreads[wild[0]] * by_column.median()[np.searchsorted(census.varying, wild[0])]
        )
        farthest = max(census.ranges[wild[0]].tolist(), key=lambda end: abs(end - middle))
        names = columns[wild].to_list()
        warn(
            f"A few cells far from all others rule the fit of {listed(names)}, such as {farthest:g} in "
            f"{shown(names[0])}, whose median is {middle:.3g}. Write NaN for a slip or for a code that means a gap. "
            "If they are real, take logarithms."
        )
