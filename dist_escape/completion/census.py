"""What one pass over a table finds: each column's level and spread, and which cells hold the table together."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dist_escape.completion.containers import Block, Container, numbers_in
from dist_escape.errors import InputError
from dist_escape.tables.table import shown


@dataclass(frozen=True)
class Census:
    """All but the first three have an entry for each column."""

    firsts: list[int]  # the first row of each block
    row_labels: pd.Index
    row_counts: np.ndarray  # of observed cells, in the columns that vary
    counts: np.ndarray
    means: np.ndarray  # NaN for an empty column
    spreads: np.ndarray  # the standard deviation, which is 0 only if all cells are equal
    ranges: np.ndarray  # the lowest and the highest cell
    parts: np.ndarray  # the same number for columns that a chain of rows links

    @property
    def varying(self) -> np.ndarray:
        """The columns that are factorized. The others say nothing about a row."""
        return np.flatnonzero(self.spreads > 0)


@dataclass(frozen=True)
class _BlockCensus:
    labels: pd.Index | None
    row_counts: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    squares: np.ndarray  # around those means
    lowest: np.ndarray
    highest: np.ndarray


def census_of(table: Container) -> Census:
    blocks = table.each_block(_count, None)
    row_counts = np.concatenate([block.row_counts for block in blocks])
    if not row_counts.any():
        raise InputError("The table has no numbers to learn from. Give one in which some cells are observed.")
    counts, means, squares, lowest, highest = (
        np.array([getattr(block, name) for block in blocks])
        for name in ("counts", "means", "squares", "lowest", "highest")
    )
    total, varies = counts.sum(axis=0), lowest.min(axis=0) < highest.max(axis=0)
    with np.errstate(all="ignore"):
        mean = (counts / total * means).sum(axis=0)
        spreads = np.sqrt((squares + counts * (means - mean) ** 2 * (counts > 0)).sum(axis=0) / total)
    if (extreme := np.flatnonzero(varies & ~((spreads > 0) & (spreads < np.inf)))).size:
        name = shown(table.columns[extreme[0]])
        raise InputError(f"The squares of the column {name} are beyond the range of float64. Rescale it.")
    mean = np.where(varies | (total == 0), mean, lowest.min(axis=0))
    firsts = np.cumsum([0, *(len(block.row_counts) for block in blocks[:-1])]).tolist()
    first, *others = (block.labels for block in blocks)
    labels = pd.RangeIndex(len(row_counts)) if first is None else first.append(others)
    # Mostly some row has a cell in every column, and so links them all.
    parts = np.zeros(len(total), int)
    if row_counts.max() < np.count_nonzero(total) or (~varies & (total > 0)).any():
        links, counts_by_block = zip(*table.each_block(_links, firsts, varies), strict=True)
        parts = _joined(np.tile(np.arange(len(total)), len(links)), np.concatenate(links), len(total))
        row_counts = np.concatenate(counts_by_block)
    ranges = np.column_stack([lowest.min(axis=0), highest.max(axis=0)])
    return Census(firsts, labels, row_counts, total, mean, np.where(varies, spreads, 0.0), ranges, parts)


def _count(block: Block, _: int | None) -> _BlockCensus:
    values = numbers_in(block)
    seen = ~np.isnan(values)
    counts = seen.sum(axis=0)
    with np.errstate(all="ignore"):
        means = values.sum(axis=0, where=seen) / np.maximum(counts, 1)
        squares = np.square(values - means).sum(axis=0, where=seen)
    ends = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    labels = block.index if isinstance(block, pd.DataFrame) else None
    return _BlockCensus(labels, seen.sum(axis=1, dtype=np.int32), counts, means, squares, *ends)


def _links(block: Block, _: int, varies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Among the columns that vary: for each, the first that these rows link it to; and each row's count."""
    rows, columns = np.nonzero(~np.isnan(numbers_in(block)) & varies)
    same_row = rows[1:] == rows[:-1]
    parts = _joined(columns[:-1][same_row], columns[1:][same_row], len(varies))
    return np.unique(parts, return_index=True)[1][parts], np.bincount(rows, minlength=len(block)).astype(
        np.int32
    )


def _joined(left: np.ndarray, right: np.ndarray, size: int) -> np.ndarray:
    graph = coo_array((np.ones(len(left), bool), (left, right)), shape=(size, size))
    return connected_components(graph, directed=False)[1]
