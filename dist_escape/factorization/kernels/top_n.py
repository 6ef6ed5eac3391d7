"""The best few columns of each row of a score matrix that is never held whole.

A score p . q + offset is at most |p| |q| + offset. A sorted catalog has its most promising items first, in buckets,
and a query passes over every bucket whose bound is below its n-th score so far. The lists stay exact.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dist_escape.numerics.jit import kernel
from dist_escape.ratings.shard import Shard

_SCORES_AT_ONCE = 2_000_000
_STRETCH = 64  # scores that one vector comparison rules out together
_FIRST_BUCKET, _LARGEST_BUCKET = 256, 4096
_ROUNDING = 1e-4  # by which a computed score may pass its bound, relative to its terms


class Lists(NamedTuple):
    """A row for each query, best first. Where too few columns are left, the rest are -1."""

    columns: np.ndarray
    scores: np.ndarray


@dataclass(frozen=True, eq=False)
class Catalog:
    """Consecutive columns, in the order in which they are scored."""

    first_column: int
    columns: np.ndarray
    places: np.ndarray  # of each of the consecutive columns among `columns`, or -1
    factors: np.ndarray
    offsets: np.ndarray
    edges: np.ndarray  # of the buckets
    lengths: np.ndarray  # of queries, increasing from 0
    # For each bucket, the largest score at each of `lengths`, and then how fast it may grow beyond them.
    bounds: np.ndarray | None

    @staticmethod
    def of(
        factors: np.ndarray, offsets: np.ndarray, first_column: int, queries: np.ndarray | None
    ) -> "Catalog":
        """An offset of minus infinity rules a column out. Sorting suits a sample of `queries`, and pays for many."""
        if queries is None:
            places, edges = np.arange(len(offsets), dtype=np.int32), np.array([0, len(offsets)])
            return Catalog(
                first_column, first_column + places, places, factors, offsets, edges, np.zeros(1), None
            )
        sample, norms = _norms(queries), _norms(factors) * (1 + _ROUNDING)
        lengths = np.unique(np.append(np.quantile(sample, np.linspace(0, 1, 9)), 0.0))
        order = np.argsort(-np.median(sample) * norms - offsets)[: np.count_nonzero(offsets > -np.inf)]
        places, sizes = np.full(len(offsets), -1, np.int32), [0]
        places[order] = np.arange(len(order))
        while sizes[-1] < len(order):
            sizes.append(min(sizes[-1] + min(max(sizes[-1], _FIRST_BUCKET), _LARGEST_BUCKET), len(order)))
        norms, offsets, edges = norms[order], offsets[order], np.array(sizes)
        raised = offsets + _ROUNDING * np.abs(offsets)
        bounds = [np.maximum.reduceat(length * norms + raised, edges[:-1]) for length in lengths]
        table = np.column_stack([*bounds, np.maximum.reduceat(norms, edges[:-1])])
        columns = (first_column + order).astype(np.int32)
        return Catalog(first_column, columns, places, factors[order], offsets, edges, lengths, table)

    def __sizeof__(self) -> int:
        return sum(array.nbytes for array in (self.columns, self.places, self.factors, self.offsets))


def top_n(
    queries: np.ndarray, catalog: Catalog, n: int, excluded: Shard, earlier: Lists | None = None
) -> Lists:
    """The `n` largest in each row of queries @ factors.T + offsets and of the `earlier` lists.

    Ties go to the earlier column.
    """
    shape, active = (len(queries), n), np.arange(len(queries))
    empty = np.full(shape, -1, np.int64), np.full(shape, -np.inf, queries.dtype)
    lists = Lists(*(map(np.copy, earlier) if earlier else empty))
    bounds = catalog.bounds
    if bounds is not None:
        norms, later_bounds = _norms(queries), np.maximum.accumulate(bounds[::-1])[::-1]
        levels = catalog.lengths.searchsorted(norms, "right") - 1
        beyond = norms - catalog.lengths[levels]

        def may_reach(bound: np.ndarray) -> np.ndarray:
            # A bound is convex in the length, so a chord lies above it.
            slopes, own = np.append(np.diff(bound[:-1]) / np.diff(catalog.lengths), bound[-1]), levels[active]
            return active[bound[own] + slopes[own] * beyond[active] >= lists.scores[active, -1]]

    seen = excluded.indptr, excluded.columns, catalog.first_column, catalog.places
    room = np.empty(
        max(min(_SCORES_AT_ONCE, len(queries) * len(catalog.offsets)), *np.diff(catalog.edges), 0),
        queries.dtype,
    )
    for bucket, (start, stop) in enumerate(pairwise(catalog.edges.tolist())):
        if bounds is not None and not len(active := may_reach(later_bounds[bucket])):
            break
        chosen, step = active if bounds is None else may_reach(bounds[bucket]), len(room) // (stop - start)
        for rows in (chosen[first : first + step] for first in range(0, len(chosen), step)):
            scores = room[: len(rows) * (stop - start)].reshape(len(rows), -1)
            np.matmul(queries[rows], catalog.factors[start:stop].T, out=scores)
            _exclude(scores, rows, start, *seen)
            _select(scores, rows, catalog.offsets[start:stop], catalog.columns[start:stop], *lists)
    return lists


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))


@kernel
def _exclude(
    scores: np.ndarray,
    rows: np.ndarray,
    start: int,
    indptr: np.ndarray,
    excluded: np.ndarray,
    first: int,
    places: np.ndarray,
) -> None:
    for index, row in enumerate(rows):
        for position in range(indptr[row], indptr[row + 1]):
            column = np.int64(excluded[position]) - first
            if 0 <= column < len(places) and 0 <= places[column] - start < scores.shape[1]:
                scores[index, places[column] - start] = -np.inf


@kernel
def _select(
    scores: np.ndarray,
    rows: np.ndarray,
    offsets: np.ndarray,
    names: np.ndarray,
    columns: np.ndarray,
    best: np.ndarray,
) -> None:
    last = best.shape[1] - 1
    for index, row in enumerate(rows):
        for start in range(0, scores.shape[1], _STRETCH):
            stretch = range(np.uint64(start), np.uint64(min(start + _STRETCH, scores.shape[1])))
            threshold, reached = best[row, last], False
            for k in stretch:
                reached |= scores[index, k] + offsets[k] >= threshold
            if not reached:
                continue
            for k in stretch:
                score, place = scores[index, k] + offsets[k], last + 1
                if score < best[row, last]:
                    continue
                while place > 0 and (
                    best[row, place - 1] < score
                    or (best[row, place - 1] == score and columns[row, place - 1] > names[k])
                ):
                    place -= 1
                for later in range(last, place, -1):
                    best[row, later], columns[row, later] = best[row, later - 1], columns[row, later - 1]
                if place <= last:
                    best[row, place], columns[row, place] = score, names[k]
