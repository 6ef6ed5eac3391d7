"""A half-step that moves each row towards its solution by a few conjugate gradient steps. The loss never rises.

Each row's residual is divided by the diagonal of its matrix. A fit of events starts from singular vectors, so
that matrix is nearly diagonal, and two steps then do about as well as an exact solution. There are no biases.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from dist_escape.factorization.kernels.equations import Observations
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.half_step import RowProblem
from dist_escape.factorization.kernels.quadratic_terms import quadratic_terms
from dist_escape.factorization.kernels.sums import normal_equations
from dist_escape.ratings.shard import SummedShard

_STEPS = 2
# Rows go through all steps in groups whose opposite rows stay in the processor's cache.
_GROUP_BYTES, _VECTORS_A_ROW = 2**25, 32


class RatingTerms(Protocol):
    """For each row of a group, the ratings' part of its loss: x' A x - 2 b' x, and a constant."""

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those values with the constant, b - A x, and the diagonal of A."""

    def along(self, directions: np.ndarray, with_product: bool) -> tuple[np.ndarray, np.ndarray]:
        """d' A d, and if asked -A d."""


def descend_rows(problem: RowProblem, own: FactorBlock, opposite: FactorTable) -> tuple[FactorBlock, float]:
    """Better factors than `own`, and the value that they reach."""
    assert problem.shared is not None and problem.lam_bias is None
    rows, value = FactorBlock.of(own.factors, 0.0, own.dtype), 0.0
    shared = np.pad(problem.shared, (0, rows.padded.shape[1] - rows.rank)).astype(own.dtype)
    for group, terms in _groups(problem, opposite, rows):
        value += _descend(terms, shared, problem.lam[group, None].astype(own.dtype), rows.padded[group])
    return rows, value


def _descend(terms: RatingTerms, shared: np.ndarray, lam: np.ndarray, points: np.ndarray) -> float:
    def prior_times(vectors: np.ndarray) -> np.ndarray:
        product = vectors @ shared
        product += lam * vectors
        return product

    values, residuals, diagonal = terms.at(points)
    pull = prior_times(points)
    value = values.sum() + np.vecdot(points, pull).sum(dtype=float)
    residuals -= pull
    diagonal += shared.diagonal() + np.finfo(points.dtype).tiny
    diagonal += lam
    directions = residuals / diagonal
    slopes = np.vecdot(residuals, directions)
    for steps_left in reversed(range(_STEPS)):
        (curvatures, change), pull = terms.along(directions, steps_left > 0), prior_times(directions)
        lengths = _ratios(slopes, curvatures + np.vecdot(directions, pull))
        points += lengths * directions
        value -= slopes.astype(float) @ lengths[:, 0]
        if steps_left:
            change -= pull
            change *= lengths
            residuals += change
            scaled = np.divide(residuals, diagonal, out=change)
            directions *= _ratios(np.vecdot(residuals, scaled), slopes)
            directions += scaled
            slopes = np.vecdot(residuals, directions)
    return float(value)


def _ratios(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """As a column, with 0 for a row that is solved already."""
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)[:, None]


def _groups(
    problem: RowProblem, opposite: FactorTable, rows: FactorBlock
) -> Iterator[tuple[slice, RatingTerms]]:
    shard, width = problem.shard, rows.padded.shape[1]
    if isinstance(shard, SummedShard):
        for group, systems in normal_equations(shard.sums, rows.rank):
            yield group, _Summed(systems, width, rows.dtype)
        return
    observed = problem.observations(opposite)
    costs = (shard.indptr + _VECTORS_A_ROW * np.arange(len(rows) + 1)) * (width * rows.dtype.itemsize)
    firsts = np.unique(costs[:-1] // _GROUP_BYTES, return_index=True)[1]
    for first, stop in pairwise([*firsts, len(rows)]):
        yield slice(first, stop), _Listed(observed._replace(indptr=shard.indptr[first : stop + 1]))


@dataclass(frozen=True)
class _Listed:
    """Worked out from the ratings in each pass."""

    observed: Observations

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return quadratic_terms(self.observed, points, with_product=True, is_point=True)

    def along(self, directions: np.ndarray, with_product: bool) -> tuple[np.ndarray, np.ndarray]:
        return quadratic_terms(self.observed, directions, with_product, is_point=False)[:2]


@dataclass(frozen=True)
class _Summed:
    """From the matrices [A, b; b', the constant]."""

    systems: np.ndarray
    width: int
    dtype: np.dtype

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        squares, change = self.along(points, True)
        last, diagonal = self.systems[:, -1], self.systems.diagonal(0, 1, 2)
        values = squares - 2 * np.vecdot(last[:, :-1], points[:, : last.shape[1] - 1]) + last[:, -1]
        return values, self._padded(last[:, :-1]) + change, self._padded(diagonal[:, :-1])

    def along(self, directions: np.ndarray, with_product: bool) -> tuple[np.ndarray, np.ndarray]:
        used = directions[:, : self.systems.shape[1] - 1]
        product = np.vecdot(self.systems[:, :-1, :-1], used[:, None])
        return np.vecdot(product, used), self._padded(-product)

    def _padded(self, vectors: np.ndarray) -> np.ndarray:
        return np.pad(vectors, ((0, 0), (0, self.width - vectors.shape[1]))).astype(self.dtype)
