"""The exact half-step: one ridge solve per row, against the opposite side.

For a row with targets t_j = r_j - mean - b_j and z_j = (q_j, 1), it minimizes over x = (p, a)

    sum (t_j - z_j . x)^2 + lam |p|^2 + lam_bias a^2.

Gram matrices are built a row at a time, in register tiles. The systems of several rows are then
transposed so that each vector lane holds one, and a single Cholesky factorization solves them all.
The right-hand side rides along as the last row of the matrix, which does the forward substitution.
"""

import numpy as np

from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable, aligned_zeros
from dist_escape.factorization.kernels.float64 import careful_loss, careful_solve
from dist_escape.factorization.kernels.tiles import (
    BLOCK,
    PREFETCH_DISTANCE,
    add_diagonal_tile,
    add_tile,
    set_diagonal_tile,
    set_tile,
    subtract_products,
    transpose,
)
from dist_escape.numerics.jit import kernel
from dist_escape.numerics.vectors import (
    VECTOR_BYTES,
    flush_denormals,
    inverse_sqrt,
    lanes,
    load,
    restore_denormals,
    store,
)
from dist_escape.ratings.shard import Shard

_WINDOW = 2048  # ratings whose opposite rows are looked up at a time
_CHUNK_BYTES = 24 * 1024  # of opposite rows, which all tiles then find in the first-level cache
_FLUSH_EVERY = 8192  # ratings of one row, after which partial sums move to float64
# A pivot that shrank more than this, in units of the precision, has lost too many digits.
_PIVOT_FLOOR = 1000.0
# The loss is a difference of two sums. Below this share of them, it is added up term by term.
_CANCELLATION = 0.01


def solve_rows(
    shard: Shard, opposite: FactorTable, lam: np.ndarray, lam_bias: float | None, mean: float
) -> tuple[FactorBlock, float]:
    """The best factors for the rows of `shard`, and their squared error plus their penalty.

    `lam_bias=None` keeps the biases at zero.
    """
    dtype = opposite.bias.dtype
    block = FactorBlock.zeros(shard.n_rows, opposite.rank, dtype)
    width, count = block.padded.shape[1], VECTOR_BYTES // dtype.itemsize
    order = opposite.rank + 2 + -(opposite.rank + 2) % BLOCK
    # An odd number of vectors a row spreads the rows over the cache's sets.
    stride = (max(order, width) | 1) * count
    losses, doubtful = np.empty(shard.n_rows), np.empty(shard.n_rows, np.bool_)
    ratings = (shard.indptr, shard.columns, shard.values.astype(dtype, copy=False))
    table = (opposite.addresses, opposite.bias + dtype.type(mean))
    # An infinite penalty, in effect, where there are no biases.
    penalties = (lam, np.inf if lam_bias is None else float(lam_bias))
    scratch = (
        aligned_zeros((count * (width + 2) * width,), dtype),
        aligned_zeros(((order + 1) * stride,), dtype),
        np.zeros((width + 2) * width),
        (np.zeros(_WINDOW + PREFETCH_DISTANCE, np.int64), np.zeros(_WINDOW + PREFETCH_DISTANCE, dtype)),
    )
    solution = (block.padded, block.bias, losses)
    tiniest_pivot = _PIVOT_FLOOR * float(np.finfo(dtype).eps)
    cancelled = np.empty(shard.n_rows, np.bool_)
    _solve_all(
        ratings,
        table,
        penalties,
        opposite.rank,
        order,
        stride,
        tiniest_pivot,
        scratch,
        solution,
        doubtful,
        cancelled,
    )
    if doubtful.any():
        careful_solve(np.flatnonzero(doubtful), ratings, table, penalties, opposite.rank, solution)
    if (redo := np.flatnonzero(doubtful | cancelled)).size:
        careful_loss(redo, ratings, table, penalties, opposite.rank, solution)
    return block, float(losses.sum())


@kernel
def _solve_all(
    ratings: tuple,
    table: tuple,
    penalties: tuple,
    rank: int,
    order: int,
    stride: int,
    tiniest_pivot: float,
    scratch: tuple,
    solution: tuple,
    doubtful: np.ndarray,
    cancelled: np.ndarray,
) -> None:
    indptr = ratings[0]
    lam, lam_bias = penalties
    grams, systems, wide_gram, window = scratch
    factors, bias, losses = solution
    n_rows, width = factors.shape
    count = lanes(grams)
    size = (width + 2) * width
    pivots = (
        order * stride
    )  # the spare last row holds each diagonal entry, then the inverse root of its pivot
    diagonal = np.empty((rank + 1) * count, grams.dtype)
    window_start = -_WINDOW - 1
    mode = flush_denormals()
    for first in range(0, n_rows, count):
        batch = min(count, n_rows - first)
        for lane in range(batch):
            row = first + lane
            start, stop = indptr[row], indptr[row + 1]
            window_start, total, squares = _build_gram(
                ratings, table, start, stop, grams, lane * size, width, rank, wide_gram, window, window_start
            )
            losses[row] = squares
            bias[row] = total
        _load_systems(grams, width, rank, systems, order, stride)
        for lane in range(batch):
            row = first + lane
            for k in range(rank):
                systems[k * (stride + count) + lane] += lam[row]
            systems[rank * (stride + count) + lane] = indptr[row + 1] - indptr[row] + lam_bias
            systems[(rank + 1) * stride + rank * count + lane] = bias[row]
        for k in range(rank + 1):
            store(diagonal, k * count, load(systems, k * (stride + count)))
        _factorize(systems, order, stride, pivots)
        right_side = (rank + 1) * stride
        for lane in range(batch):
            explained, sound = 0.0, True
            for k in range(rank + 1):
                explained += np.float64(systems[right_side + k * count + lane]) ** 2
                if k < rank or lam_bias < np.inf:
                    sound &= (
                        systems[pivots + k * count + lane] ** 2 * diagonal[k * count + lane] * tiniest_pivot
                        < 1
                    )
            doubtful[first + lane] = not (sound and np.isfinite(explained))
            cancelled[first + lane] = explained > (1 - _CANCELLATION) * losses[first + lane]
            losses[first + lane] -= explained
        _substitute_back(systems, rank + 1, stride, pivots)
        for lane in range(batch):
            for k in range(rank):
                factors[first + lane, k] = systems[right_side + k * count + lane]
            bias[first + lane] = systems[right_side + rank * count + lane]
    restore_denormals(mode)


@kernel(inline="always")
def _build_gram(
    ratings: tuple,
    table: tuple,
    start: int,
    stop: int,
    grams: np.ndarray,
    origin: int,
    width: int,
    rank: int,
    wide_gram: np.ndarray,
    window: tuple,
    window_start: int,
) -> tuple[int, float, float]:
    """One row's Gram matrix and borders. Returns where the window now starts, sum(t) and sum(t^2)."""
    count = lanes(grams)
    chunk = min(256, max(32, _CHUNK_BYTES // max(1, width * grams.itemsize)))
    total = squares = 0.0
    position, unflushed, flushed = start, 0, False
    while True:
        end = min(position + chunk, stop)
        if end > window_start + _WINDOW:
            window_start = position
            _fill_window(ratings, table, position, window)
        span = (position - window_start, end - window_start)
        chunk_total, chunk_squares = _sums(window[1], span[0], span[1])
        total, squares = total + chunk_total, squares + chunk_squares
        for top in range(0, rank, count):
            if unflushed == 0:
                set_diagonal_tile(grams, origin, width, window, span, top, top)
                for left in range(0, top, count):
                    set_tile(grams, origin, width, window, span, top, left)
            else:
                add_diagonal_tile(grams, origin, width, window, span, top, top)
                for left in range(0, top, count):
                    add_tile(grams, origin, width, window, span, top, left)
        position, unflushed = end, unflushed + end - position
        if unflushed >= _FLUSH_EVERY or (flushed and end == stop):
            for k in range(len(wide_gram)):
                wide_gram[k] = grams[origin + k] + (wide_gram[k] if flushed else 0.0)
                grams[origin + k] = wide_gram[k]
            unflushed, flushed = 0, True
        if end == stop:
            return window_start, total, squares


@kernel(_nrt=False)
def _fill_window(ratings: tuple, table: tuple, start: int, window: tuple) -> None:
    _, columns, values = ratings
    row_addresses, offsets = table
    addresses, targets = window
    for k in range(np.uint64(min(len(addresses), len(columns) - start))):
        rating = np.uint64(start) + k
        addresses[k] = row_addresses[columns[rating]]
        targets[k] = values[rating] - offsets[columns[rating]]


@kernel(_nrt=False, fastmath={"reassoc", "contract"})
def _sums(targets: np.ndarray, start: int, stop: int) -> tuple[float, float]:
    total = squares = 0.0
    for k in range(np.uint64(start), np.uint64(stop)):
        target = np.float64(targets[k])
        total += target
        squares += target * target
    return total, squares


@kernel(_nrt=False)
def _load_systems(
    grams: np.ndarray, width: int, rank: int, systems: np.ndarray, order: int, stride: int
) -> None:
    """From one Gram matrix after another to one matrix of vectors, with the borders right below it."""
    count = lanes(grams)
    for row in range(rank + 2):
        source = row if row < rank else width + row - rank
        for left in range(0, min(row + 1, rank), count):
            transpose(grams, source * width + left, (width + 2) * width, systems, row * stride + left * count)


@kernel(_nrt=False)
def _factorize(systems: np.ndarray, order: int, stride: int, pivots: int) -> None:
    """Left-looking Cholesky in each lane. What lands in and past the right-hand side's own column is unused."""
    count = lanes(systems)
    for left in range(0, order, BLOCK):
        for top in range(left, order, BLOCK):
            subtract_products(systems, stride, top, left)
            for j in range(BLOCK):
                column = left + j
                for i in range(BLOCK):
                    row = top + i
                    if row >= column:
                        entry = load(systems, row * stride + column * count)
                        for k in range(j):
                            offset = (left + k) * count
                            product = load(systems, row * stride + offset) * load(
                                systems, column * stride + offset
                            )
                            entry = entry - product
                        if row == column:
                            store(systems, pivots + column * count, inverse_sqrt(entry))
                        else:
                            entry = entry * load(systems, pivots + column * count)
                            store(systems, row * stride + column * count, entry)


@kernel(_nrt=False)
def _substitute_back(systems: np.ndarray, unknowns: int, stride: int, pivots: int) -> None:
    count = lanes(systems)
    right_side = unknowns * stride
    for row in range(unknowns - 1, -1, -1):
        value = load(systems, right_side + row * count) * load(systems, pivots + row * count)
        store(systems, right_side + row * count, value)
        for k in range(row):
            place = right_side + k * count
            store(systems, place, load(systems, place) - value * load(systems, row * stride + k * count))
