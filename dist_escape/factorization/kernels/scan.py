"""What a single request needs: the rows of a few ids, and the best few columns for a few queries.

No row of scores is held, and a column is scored only if a bound on its score reaches the n-th score so far, so the
lists are exact. The first bound, |p| |q| + offset, rules out the short vectors of a long tail. Where it leaves many,
a second comes from q's direction in one byte a factor, which is a quarter of the memory to read.
"""

from typing import NamedTuple

import numpy as np

from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.factorization.kernels.top_n import Lists
from dist_escape.numerics.jit import kernel
from dist_escape.numerics.vectors import dot_four_rows
from dist_escape.ratings.shard import Shard

_STRETCH = 256  # columns whose bounds are compared with one threshold
_LEVELS = 127  # of a direction's entries, on either side of 0
_ROUNDING = 1e-4  # by which a computed score may pass its bound, relative to its terms
_NO_ROWS, _NO_COLUMNS = np.empty(0, np.int64), np.empty(0, np.uint32)


class Scannable(NamedTuple):
    """A row for each column of the scores. An offset of minus infinity rules a column out."""

    padded: np.ndarray
    offsets: np.ndarray
    lengths: np.ndarray
    directions: np.ndarray  # int8, of the shape (stretches, rank, _STRETCH)

    @staticmethod
    def of(block: FactorBlock) -> "Scannable":
        lengths = np.empty(len(block), block.dtype)
        directions = np.zeros((-(-len(block) // _STRETCH), block.rank, _STRETCH), np.int8)
        _measure(block.padded, lengths, directions)
        return Scannable(block.padded, block.bias, lengths, directions)

    @staticmethod
    def of_scores(scores: np.ndarray) -> "Scannable":
        """For scores that are the same for all queries, which then have no factors."""
        return Scannable.of(FactorBlock(np.empty((len(scores), 0)), scores.astype(np.float64), 0))

    def among(self, allowed: np.ndarray | None) -> "Scannable":
        return self if allowed is None else self._replace(offsets=ruled_out(self.offsets, allowed))


def ruled_out(offsets: np.ndarray, allowed: np.ndarray | None) -> np.ndarray:
    """With minus infinity for the columns that are not `allowed`."""
    return offsets if allowed is None else np.where(allowed, offsets, offsets.dtype.type(-np.inf))


class _Bounds(NamedTuple):
    products: np.ndarray  # at least those of the query with the columns' unit vectors
    lengths: np.ndarray
    offsets: np.ndarray
    by_cosine: bool
    floor: float  # that a column's bound must reach


def scan(
    queries: np.ndarray,
    table: Scannable,
    n: int,
    excluded: Shard | None,
    candidates: Shard | None = None,
    by_cosine: bool = False,
) -> Lists:
    """The `n` largest of q . row + offset for each of the padded `queries`. Ties go to the earlier column.

    `excluded` and `candidates` have a row for each query. They may be in any order, repeat a column, and name
    columns that the table lacks. With `by_cosine`, each row of the table counts as if its length were 1.
    """
    columns, scores = np.empty((len(queries), n), np.int64), np.empty((len(queries), n), queries.dtype)
    left_out = (_NO_ROWS, _NO_COLUMNS) if excluded is None else (excluded.indptr, excluded.columns)
    chosen = (_NO_ROWS, _NO_COLUMNS) if candidates is None else (candidates.indptr, candidates.columns)
    _scan(queries, *table, by_cosine, *left_out, *chosen, columns, scores)
    return Lists(columns, scores)


@kernel(fastmath={"reassoc", "contract"}, _nrt=False)
def _measure(padded: np.ndarray, lengths: np.ndarray, directions: np.ndarray) -> None:
    for row in range(len(padded)):
        squares = 0.0
        for k in range(padded.shape[1]):
            squares += np.float64(padded[row, k]) ** 2
        lengths[row] = np.sqrt(squares)
        scale = _LEVELS / np.sqrt(squares) if squares else 0.0
        for k in range(directions.shape[1]):
            directions[row // _STRETCH, k, row % _STRETCH] = np.rint(scale * padded[row, k])


@kernel
def _scan(
    queries: np.ndarray,
    padded: np.ndarray,
    offsets: np.ndarray,
    lengths: np.ndarray,
    directions: np.ndarray,
    by_cosine: bool,
    excluded_starts: np.ndarray,
    excluded: np.ndarray,
    candidate_starts: np.ndarray,
    candidates: np.ndarray,
    columns: np.ndarray,
    best: np.ndarray,
) -> None:
    size, last, number = len(offsets), best.shape[1] - 1, best.dtype.type
    is_closed = np.empty(size // 64 + 1, np.uint64)  # a bit for each column that is excluded or listed
    picked, products = np.zeros(_STRETCH + 4, np.int64), np.empty(_STRETCH + 4, best.dtype)
    for query in range(len(queries)):
        for place in range(last + 1):
            columns[query, place], best[query, place] = -1, -np.inf
        for word in range(len(is_closed)):
            is_closed[word] = 0
        first, stop = _span(excluded_starts, query, 0)
        for position in range(first, stop):
            if excluded[position] < size:
                _close(is_closed, excluded[position])
        squares = total = 0.0
        for k in range(queries.shape[1]):
            squares, total = squares + np.float64(queries[query, k]) ** 2, total + abs(queries[query, k])
        length = np.sqrt(squares)
        # Each entry of a direction is off by at most half a level.
        reach, slack = number(length * (1 + _ROUNDING)), number(total / (2 * _LEVELS) + length * _ROUNDING)
        first, stop = _span(candidate_starts, query, size)
        for start in range(first, stop, _STRETCH):
            end, count, threshold = min(start + _STRETCH, stop), 0, best[query, last]
            if len(candidate_starts):
                for position in range(start, end):
                    if candidates[position] < size:
                        picked[count], count = candidates[position], count + 1
            else:
                floor = number(threshold - _ROUNDING * abs(threshold))
                stretch = _Bounds(products, lengths[start:end], offsets[start:end], by_cosine, floor)
                for k in range(_STRETCH):
                    products[k] = reach
                count = _count_reaching(stretch)
                if count > _STRETCH // 8:
                    _bound_products(queries[query], directions[start // _STRETCH], slack, products)
                    count = _count_reaching(stretch)
                if count:
                    count = _pick_reaching(stretch, start, picked)
            _multiply(queries, query, padded, picked, count, products)
            for k in range(count):
                column, score = picked[k], products[k]
                if by_cosine and lengths[column] > 0:
                    score /= lengths[column]
                score += offsets[column]
                if score >= threshold and score > -np.inf and not _close(is_closed, column):
                    _insert(columns, best, query, column, score)
                    threshold = best[query, last]


@kernel(forceinline=True, _nrt=False)
def _span(starts: np.ndarray, query: int, otherwise: int) -> tuple[int, int]:
    return (starts[query], starts[query + 1]) if len(starts) else (0, otherwise)


@kernel(forceinline=True, _nrt=False)
def _close(is_closed: np.ndarray, column: int) -> bool:
    """Set the column's bit, and tell whether it was set already."""
    word, bit = np.uint64(column) >> np.uint64(6), np.uint64(1) << (np.uint64(column) & np.uint64(63))
    was_closed = is_closed[word] & bit != 0
    is_closed[word] |= bit
    return was_closed


@kernel(fastmath={"reassoc", "contract"}, _nrt=False)
def _bound_products(query: np.ndarray, directions: np.ndarray, slack: float, out: np.ndarray) -> None:
    """At least the product of `query` with each unit vector of a stretch."""
    number, rank = out.dtype.type, len(directions)
    for j in range(_STRETCH):
        out[j] = slack * _LEVELS
    # Four factors at a time, since each sum must wait for the store of the one before.
    for k in range(0, rank - 3, 4):
        a, b, c, d = query[k], query[k + 1], query[k + 2], query[k + 3]
        p, q, r, s = directions[k], directions[k + 1], directions[k + 2], directions[k + 3]
        for j in range(_STRETCH):
            out[j] += a * number(p[j]) + b * number(q[j]) + c * number(r[j]) + d * number(s[j])
    for k in range(rank - rank % 4, rank):
        a, p = query[k], directions[k]
        for j in range(_STRETCH):
            out[j] += a * number(p[j])
    for j in range(_STRETCH):
        out[j] *= number(1 / _LEVELS)


@kernel(forceinline=True, _nrt=False)
def _reaches(stretch: _Bounds, k: int) -> bool:
    bound = stretch.products[k] if stretch.by_cosine else stretch.products[k] * stretch.lengths[k]
    return bound + stretch.offsets[k] >= stretch.floor


@kernel(forceinline=True, _nrt=False)
def _count_reaching(stretch: _Bounds) -> int:
    count = 0
    for k in range(np.uint64(len(stretch.lengths))):
        count += _reaches(stretch, k)
    return count


@kernel(forceinline=True, _nrt=False)
def _pick_reaching(stretch: _Bounds, start: int, picked: np.ndarray) -> int:
    count = np.uint64(0)
    for k in range(np.uint64(len(stretch.lengths))):
        picked[count] = start + np.int64(k)
        count += np.uint64(_reaches(stretch, k))
    return int(count)


@kernel(forceinline=True, _nrt=False)
def _multiply(
    queries: np.ndarray, query: int, padded: np.ndarray, rows: np.ndarray, count: int, out: np.ndarray
) -> None:
    """Four rows at a time. Up to three entries of `rows` past `count` are read, so they must be rows too."""
    width, origin = padded.shape[1], np.int64(padded.ctypes.data)
    step = width * padded.itemsize
    for k in range(0, count, 4):
        a, b, c, d = step * rows[k], step * rows[k + 1], step * rows[k + 2], step * rows[k + 3]
        dot_four_rows(queries, query * width, (origin + a, origin + b, origin + c, origin + d), width, out, k)


@kernel(forceinline=True, _nrt=False)
def _insert(columns: np.ndarray, best: np.ndarray, query: int, column: int, score: float) -> None:
    place = best.shape[1]
    while place > 0 and (
        best[query, place - 1] < score
        or (best[query, place - 1] == score and columns[query, place - 1] > column)
    ):
        if place < best.shape[1]:
            best[query, place], columns[query, place] = best[query, place - 1], columns[query, place - 1]
        place -= 1
    if place < best.shape[1]:
        best[query, place], columns[query, place] = score, column


@kernel
def find_numbers(table: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """The position of each of `asked` in an increasing `table`, or -1."""
    rows = np.empty(len(asked), np.int64)
    for index in range(len(asked)):
        low, high = 0, len(table)
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if table[middle] < asked[index] else (low, middle)
        rows[index] = low if low < len(table) and table[low] == asked[index] else -1
    return rows


@kernel
def find_texts(starts: np.ndarray, text: np.ndarray, asked: np.ndarray, count: int) -> np.ndarray:
    """Likewise for texts as bytes. Each of the `count` that are `asked` ends in a zero byte."""
    rows, first = np.empty(count, np.int64), 0
    for index in range(count):
        length = 0
        while asked[first + length]:
            length += 1
        low, high, rows[index] = 0, len(starts) - 1, -1
        while low < high:
            middle, k = (low + high) // 2, 0
            start, size = starts[middle], starts[middle + 1] - starts[middle]
            while k < min(size, length) and text[start + k] == asked[first + k]:
                k += 1
            order = size - length if k == min(size, length) else np.int64(text[start + k]) - asked[first + k]
            if order == 0:
                rows[index] = middle
                break
            low, high = (middle + 1, high) if order < 0 else (low, middle)
        first += length + 1
    return rows
