"""The best few columns of each row of a score matrix that is never held whole."""

import numpy as np

from dist_escape.numerics.jit import kernel
from dist_escape.ratings.shard import Shard

_SCORES_AT_ONCE = 2_000_000
_STRETCH = 64  # scores that one vector comparison rules out together


def top_n(
    queries: np.ndarray, candidates: np.ndarray, offsets: np.ndarray, n: int, excluded: Shard
) -> tuple[np.ndarray, np.ndarray]:
    """Columns and scores of the `n` largest in each row of queries @ candidates.T + offsets, best first.

    Ties go to the earlier column, and an offset of minus infinity rules one out.
    Where too few columns are left, the rest are -1.
    """
    columns = np.full((len(queries), n), -1, np.int64)
    best = np.full((len(queries), n), -np.inf, queries.dtype)
    step = max(1, _SCORES_AT_ONCE // len(candidates))
    scores = np.empty((min(step, len(queries)), len(candidates)), queries.dtype)
    for start in range(0, len(queries), step):
        rows = slice(start, start + step)
        block = np.matmul(queries[rows], candidates.T, out=scores[: len(queries[rows])])
        _select(block, offsets, excluded.indptr[start:], excluded.columns, columns[rows], best[rows])
    return columns, best


@kernel
def _select(
    scores: np.ndarray,
    offsets: np.ndarray,
    indptr: np.ndarray,
    excluded: np.ndarray,
    columns: np.ndarray,
    best: np.ndarray,
) -> None:
    last = best.shape[1] - 1
    for row in range(len(scores)):
        for position in range(indptr[row], indptr[row + 1]):
            if excluded[position] < scores.shape[1]:
                scores[row, excluded[position]] = -np.inf
        for start in range(0, scores.shape[1], _STRETCH):
            stretch = range(np.uint64(start), np.uint64(min(start + _STRETCH, scores.shape[1])))
            threshold, above = best[row, last], False
            for column in stretch:
                above |= scores[row, column] + offsets[column] > threshold
            if not above:
                continue
            for column in stretch:
                score, place = scores[row, column] + offsets[column], last
                if score > best[row, last]:
                    while place > 0 and best[row, place - 1] < score:
                        best[row, place], columns[row, place] = best[row, place - 1], columns[row, place - 1]
                        place -= 1
                    best[row, place], columns[row, place] = score, column
