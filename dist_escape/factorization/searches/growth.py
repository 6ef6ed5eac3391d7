"""A start that grows outwards from a few columns, as a panorama is stitched.

Along a band, a start that is made everywhere at once settles into stretches that are mirror images of each other, and
no small step can turn one round. Here a row joins once enough of its columns are known, and a column once enough of
its rows are, so every stretch inherits the first one's frame. "Columns" are the rows of the side that is kept.
"""

import numpy as np
from scipy.sparse import csr_array

from dist_escape.factorization.kernels.elimination import Cells, Eliminated, eliminate
from dist_escape.factorization.searches.reduced_problem import ReducedProblem, parts_of
from dist_escape.ratings.shard import Shard, ShardSource

_SPARE_CELLS = 2  # beyond its unknowns, before a row joins
_CORE_SWEEPS, _MOST_PASSES = 12, 1000
_RIDGE = 1e-6  # of a typical curvature. Any real penalty would shrink each stretch more than the one before.


def grown_points(reduced: ReducedProblem, points: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """From random `points`. None if the ratings are too scattered for a few columns to determine the next."""
    size, counts, rank, model = reduced.size, reduced.counts, reduced.whole.rank, reduced.whole.model
    shared = reduced.add_up(_shared_rows, int(rng.choice(len(counts), p=counts / counts.sum())), len(counts))
    known, points = np.zeros(len(counts), bool), points.copy()
    # So few that only rows with all of them join. Sweeps over a full block cannot stick.
    known[np.argsort(-shared, kind="stable")[: size + _SPARE_CELLS]] = True
    for passes in range(_MOST_PASSES):
        sums = reduced.add_up(
            _column_equations, points, known, rank, model.mean, model.bias_lam(1 - reduced.side)
        )
        support = sums[:, -1, -1]
        shares = np.where(known | (support < size), 0.0, support / counts)
        if passes >= _CORE_SWEEPS:
            if not shares.any():
                break
            known = known | (shares >= shares.max() / 2)
        if not (solved := known & (support > 0)).any():
            break
        matrices = sums[solved, :size, :size]
        ridges = _RIDGE * np.trace(matrices, axis1=1, axis2=2) / size + np.finfo(float).tiny
        matrices[:, rank:, rank:] += model.bias_lam(reduced.side)
        points[solved] = np.linalg.solve(
            matrices + ridges[:, None, None] * np.eye(size), sums[solved, :size, size:]
        )[..., 0]
    return points if 2 * counts[known].sum() > counts.sum() else None


def _pattern(shard: Shard, values: np.ndarray, n_columns: int) -> csr_array:
    return csr_array((values, shard.columns, shard.indptr), shape=(shard.n_rows, n_columns))


def _shared_rows(source: ShardSource, column: int, n_columns: int) -> np.ndarray:
    """How many rows each column has in common with this one."""
    shard = source.load()
    own = shard.take(np.unique(shard.rows()[shard.columns == column]).astype(np.int64) - shard.first_row)
    return np.bincount(own.columns, minlength=n_columns)


def _column_equations(
    source: ShardSource, points: np.ndarray, known: np.ndarray, rank: int, mean: float, lam_bias: float
) -> np.ndarray:
    """For each column, the matrix [D'D, D't; unused, their count] over the rows that its `known` columns determine."""
    (n_columns, size), designs = points.shape, points.copy(order="C")
    designs[:, rank:], offsets = 1.0, mean + points[:, rank:].sum(axis=1)
    prior = _RIDGE * np.diag(np.mean(designs[known] ** 2, axis=0))
    prior[rank:, rank:] += lam_bias
    sums = np.zeros((n_columns, size + 1, size + 1))
    for part in parts_of(source.load(), size):
        n_known = part.where(known[part.columns]).counts
        ready = part.take(np.flatnonzero(n_known >= np.clip(part.counts, size, size + _SPARE_CELLS)))
        used, rows = ready.where(known[ready.columns]), Eliminated.empty(ready.n_rows, size)
        cells = Cells(
            used.indptr, used.columns, used.values - offsets[used.columns], np.ones(len(used.values)), designs
        )
        eliminate(cells, np.zeros(ready.n_rows), rank, prior, rows, np.zeros_like(designs))
        targets = ready.values - (mean + rows.roots[:, size, rank:size].sum(axis=1)).repeat(ready.counts)
        squares = (rows.designs[:, :, None] * rows.designs[:, None]).reshape(-1, size * size)
        sums[:, :size, :size] += (_pattern(ready, np.ones(len(targets)), n_columns).T @ squares).reshape(
            -1, size, size
        )
        sums[:, :size, size] += _pattern(ready, targets, n_columns).T @ rows.designs
        sums[:, size, size] += np.bincount(ready.columns, minlength=n_columns)
    return sums
