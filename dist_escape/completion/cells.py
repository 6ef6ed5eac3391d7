"""The observed cells as ratings, with each column centred and scaled; a sample of them; and those to hold out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dist_escape.completion.census import Census
from dist_escape.completion.containers import Block, Container, numbers_in
from dist_escape.factorization.kernels.products import row_noise

# A choice rests on about this many cells, and on at least so many of each column that has them.
_SAMPLE_CELLS, _SAMPLE_OF_A_COLUMN = 200_000, 500
_SCATTERED_SHARE, _SMALL_TABLE_SHARE, _SMALL_TABLE = 0.1, 0.2, 5_000
_THINNEST_ROWS, _ENOUGH_ROWS = 0.02, 0.3  # shares of the rows
_CLUMPED = 3  # the variance of the overlap of two rows, over its mean. With scattered gaps it is at most 1.
_LEAST_LEFT = 3  # cells of a column from which any are held out


@dataclass(frozen=True)
class Units:
    """The cell x of the k-th factorized column enters as (x - centres[k]) / scales[k]."""

    columns: np.ndarray  # their places in the table
    centres: np.ndarray
    scales: np.ndarray

    @staticmethod
    def standard(census: Census) -> "Units":
        return Units(census.varying, census.means[census.varying], census.spreads[census.varying])


def cells_of(
    block: Block, first_row: int, units: Units, chances: np.ndarray | None = None, seed: int = 0
) -> pd.DataFrame:
    """With `chances` for the columns, each row is kept with the highest one among its cells."""
    values = numbers_in(block)
    rows, columns = np.nonzero(~np.isnan(values)[:, units.columns])
    if chances is not None:
        draws = row_noise(seed, first_row, len(values), 1)[:, 0] / 12**0.5 + 0.5
        is_kept = np.bincount(rows[draws[rows] <= chances[columns]], minlength=len(values))[rows] > 0
        rows, columns = rows[is_kept], columns[is_kept]
    scaled = (values[rows, units.columns[columns]] - units.centres[columns]) / units.scales[columns]
    return pd.DataFrame({"user": first_row + rows, "item": columns.astype(np.int32), "rating": scaled})


def sample_of(table: Container, census: Census, seed: int) -> pd.DataFrame:
    """Whole rows, numbered from 0, in standard units. Rows with a cell of a rare column are the likeliest."""
    counts = census.counts[census.varying]
    chances = max(_SAMPLE_CELLS / len(counts), _SAMPLE_OF_A_COLUMN) / counts
    if counts.sum() <= _SAMPLE_CELLS:
        chances[:] = 1.0
    cells = pd.concat(
        table.each_block(cells_of, census.firsts, Units.standard(census), chances, seed), ignore_index=True
    )
    return cells.assign(user=pd.factorize(cells["user"])[0])


def held_out(cells: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Marks cells to score on. Every row and every column keeps some.

    Gaps that come in runs are harder to fill than scattered ones. So half of the rows take on the gaps of another
    row, where that leaves them most of their cells.
    """
    rows, columns = cells["user"].to_numpy(), cells["item"].to_numpy()
    row_counts, is_donors_gap = np.bincount(rows), ~_is_in_another_row(cells, rng)
    taken = np.bincount(rows, is_donors_gap)
    follows = (rng.random(len(row_counts)) < 0.5) & (taken > 0) & (2 * taken <= row_counts)
    share = _SMALL_TABLE_SHARE if len(rows) < _SMALL_TABLE else _SCATTERED_SHARE
    is_held = np.where(follows[rows], is_donors_gap, rng.random(len(rows)) < share)
    # No row is left with fewer cells than real rows have, unless nearly all have the same number.
    spare = row_counts - np.quantile(row_counts, _THINNEST_ROWS, method="lower")
    if np.mean(spare > 0) >= _ENOUGH_ROWS:
        order = rng.permutation(np.flatnonzero(is_held))
        is_held[order] = pd.Series(order).groupby(rows[order]).cumcount().to_numpy() < spare[rows[order]]
    is_held &= np.bincount(columns, ~is_held)[columns] >= _LEAST_LEFT
    return is_held & (np.bincount(rows, ~is_held)[rows] > 0)


def come_in_runs(cells: pd.DataFrame, rng: np.random.Generator) -> bool:
    """Whether two rows share either many columns or few, as in a band or in blocks."""
    overlaps = np.bincount(cells["user"], _is_in_another_row(cells, rng))
    return bool(overlaps.var() > _CLUMPED * overlaps.mean())


def _is_in_another_row(cells: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """For each cell, whether a row that is drawn for its own has a cell in the same column."""
    rows, columns = cells["user"].to_numpy(), cells["item"].to_numpy()
    n_rows, width = int(rows.max()) + 1, int(columns.max()) + 1
    return np.isin(rng.integers(n_rows, size=n_rows)[rows] * width + columns, rows * width + columns)
