"""Fills rows from what a fit has learned of the columns."""

from dataclasses import dataclass

import numpy as np

from dist_escape.completion.cells import Units
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.models.base import RowModel
from dist_escape.ratings.shard import USERS, Shard, offsets_of
from dist_escape.runtime.blas import single_threaded_blas


@dataclass(frozen=True)
class Part:
    """Columns that rows link to each other, and to no others."""

    units: Units
    factors: FactorBlock
    model: RowModel

    def factors_above(self, error: float) -> int:
        """How many factors add more to a typical cell than this, in standard deviations."""
        # The penalty balances the two sides, so the columns' factors alone tell the sizes.
        sizes = np.linalg.svd(self.factors.factors, compute_uv=False) ** 2 / len(self.factors)
        return int((sizes > error).sum())

    def estimates(self, values: np.ndarray) -> np.ndarray:
        """Of all its cells in these rows, each of which is solved from those that it has."""
        seen, units = ~np.isnan(values), self.units
        columns = np.nonzero(seen)[1]
        scaled = (values[seen] - units.centres[columns]) / units.scales[columns]
        shard = Shard(0, offsets_of(seen.sum(axis=1)), columns.astype(np.uint32), scaled)
        rows = self.model.solve_shard(shard, FactorTable([self.factors]), USERS, with_moments=False)
        left = np.column_stack([rows.factors, np.ones(len(rows))])
        right = np.column_stack([self.factors.factors, self.factors.bias + self.model.mean])
        right *= units.scales[:, None]
        right[:, -1] += units.centres
        return left @ right.T


@dataclass(frozen=True)
class Filler:
    means: np.ndarray  # for a gap on which no cell of its row bears
    parts: list[Part]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """A copy without gaps, but for those in columns of which nothing is known."""
        gaps = np.isnan(values)
        filled = np.where(gaps, self.means, values)
        with single_threaded_blas():
            for part in self.parts:
                own = gaps[:, part.units.columns]
                if (rows := np.flatnonzero(own.any(axis=1) & ~own.all(axis=1))).size:
                    is_whole = (len(rows), own.shape[1]) == values.shape  # which spares two copies
                    place = np.s_[:, :] if is_whole else np.ix_(rows, part.units.columns)
                    filled[place] = np.where(gaps[place], part.estimates(values[place]), values[place])
        return filled
