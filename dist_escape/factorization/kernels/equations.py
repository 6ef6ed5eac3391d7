"""Building the normal equations Z'WZ x = Z't of several rows.

A row's rating j has the target t_j = r_j - offset_j, the weight w_j, and z_j = (q_j, 1). Gram matrices are built a row
at a time, in register tiles, and then transposed so that each vector lane holds one.
"""

from typing import NamedTuple

import numpy as np

from dist_escape.factorization.kernels.factors import padded_width
from dist_escape.factorization.kernels.systems import Systems, at
from dist_escape.factorization.kernels.tiles import PREFETCH_DISTANCE, add_tile, tiling, transpose
from dist_escape.numerics.jit import kernel
from dist_escape.numerics.vectors import VECTOR_BYTES, aligned_zeros, lanes

_WINDOW = 2048  # ratings whose opposite rows are looked up at a time
_CHUNK_BYTES = 24 * 1024  # of opposite rows, which all tiles then find in the first-level cache
_FLUSH_EVERY = 8192  # ratings of one row, after which partial sums move to float64


class Observations(NamedTuple):
    """The ratings of a shard, and what is known of each column."""

    indptr: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    addresses: np.ndarray  # of q
    offsets: np.ndarray  # the mean plus the bias
    weights: np.ndarray  # empty if all are 1, as they must be in a model with biases


class Window(NamedTuple):
    """A stretch of ratings, looked up."""

    addresses: np.ndarray
    targets: np.ndarray
    weights: np.ndarray | None  # None compiles tiles that spare the product


class Tile(NamedTuple):
    origin: int  # of its Gram matrix
    width: int
    start: int  # in the window
    stop: int
    is_first: bool  # if so, what the matrix held is replaced
    shape: int
    top: int
    left: int


class Workspace(NamedTuple):
    grams: np.ndarray  # for each lane, width + 2 rows
    tiles: np.ndarray  # see `tiling`
    zeros: np.ndarray  # two vectors
    float64_gram: np.ndarray
    totals: np.ndarray  # sum(t) of each lane
    window: Window
    window_start: np.ndarray  # one number
    width: int


def empty_workspace(rank: int, dtype: np.dtype, is_weighted: bool) -> Workspace:
    width, count = padded_width(rank, dtype), VECTOR_BYTES // dtype.itemsize
    size, length = (width + 2) * width, _WINDOW + PREFETCH_DISTANCE
    window = Window(
        np.zeros(length, np.int64), np.zeros(length, dtype), np.zeros(length, dtype) if is_weighted else None
    )
    grams, zeros = aligned_zeros((count * size,), dtype), np.zeros(2 * count, dtype)
    window_start = np.array([-_WINDOW - 1])
    return Workspace(
        grams, tiling(rank, count), zeros, np.zeros(size), np.zeros(count), window, window_start, width
    )


@kernel(_nrt=False)
def build_equations(
    observed: Observations, first: int, batch: int, work: Workspace, systems: Systems, squares: np.ndarray
) -> None:
    """Fill `systems` for `batch` rows from `first` on, and `squares` with each row's t't."""
    rank, width, count = systems.unknowns - 1, work.width, lanes(work.grams)
    for lane in range(batch):
        work.totals[lane], squares[first + lane] = _build_gram(observed, first + lane, lane, work)
    # The borders go right below the matrix.
    for row in range(rank + 2):
        source = row if row < rank else width + row - rank
        for left in range(0, min(row + 1, rank), count):
            origin = source * width + left
            transpose(work.grams, origin, (width + 2) * width, systems.entries, at(systems, row, left))
    for lane in range(batch):
        n_ratings = observed.indptr[first + lane + 1] - observed.indptr[first + lane]
        systems.entries[at(systems, rank, rank) + lane] = n_ratings
        systems.entries[at(systems, rank + 1, rank) + lane] = work.totals[lane]


@kernel(_nrt=False)
def build_triangles(
    observed: Observations, rank: int, work: Workspace, triangles: np.ndarray, squares: np.ndarray
) -> None:
    """For each row, the lower triangle of [Z, t]'[Z, t] line by line, but for t't, which goes to `squares`."""
    for row in range(len(triangles)):
        total, squares[row] = _build_gram(observed, row, 0, work)
        for line in range(rank + 2):
            source, target = (
                (line if line < rank else work.width + line - rank) * work.width,
                line * (line + 1) // 2,
            )
            for k in range(np.uint64(min(line + 1, rank))):
                triangles[row, np.uint64(target) + k] = work.grams[np.uint64(source) + k]
        triangles[row, -rank - 3] = observed.indptr[row + 1] - observed.indptr[row]
        triangles[row, -2] = total


@kernel(forceinline=True, _nrt=False)
def _build_gram(observed: Observations, row: int, lane: int, work: Workspace) -> tuple[float, float]:
    """One row's Gram matrix and borders. Returns sum(t) and sum(t^2)."""
    grams, window, width = work.grams, work.window, work.width
    origin = lane * (width + 2) * width
    chunk = min(256, max(32, _CHUNK_BYTES // max(1, width * grams.itemsize)))
    total = squares = 0.0
    position, last, unflushed, flushed = observed.indptr[row], observed.indptr[row + 1], 0, False
    while True:
        end = min(position + chunk, last)
        if end > work.window_start[0] + _WINDOW:
            work.window_start[0] = position
            _fill_window(observed, position, window)
            _fill_weights(observed.weights, position, window.weights)
        start, stop = position - work.window_start[0], end - work.window_start[0]
        chunk_total, chunk_squares = _sums(window.targets, start, stop)
        total, squares = total + chunk_total, squares + chunk_squares
        for k in range(len(work.tiles)):
            shape, top, left = work.tiles[k, 0], work.tiles[k, 1], work.tiles[k, 2]
            add_tile(
                (grams, work.zeros),
                window,
                Tile(origin, width, start, stop, unflushed == 0, shape, top, left),
            )
        position, unflushed = end, unflushed + end - position
        if unflushed >= _FLUSH_EVERY or (flushed and end == last):
            for k in range(len(work.float64_gram)):
                work.float64_gram[k] = grams[origin + k] + (work.float64_gram[k] if flushed else 0.0)
                grams[origin + k] = work.float64_gram[k]
            unflushed, flushed = 0, True
        if end == last:
            return total, squares


@kernel(_nrt=False)
def _fill_window(observed: Observations, start: int, window: Window) -> None:
    for k in range(np.uint64(min(len(window.targets), len(observed.columns) - start))):
        column = observed.columns[np.uint64(start) + k]
        window.addresses[k] = observed.addresses[column]
        window.targets[k] = observed.values[np.uint64(start) + k] - observed.offsets[column]


@kernel(_nrt=False)
def _fill_weights(weights: np.ndarray, start: int, window: np.ndarray | None) -> None:
    if window is not None:
        for k in range(np.uint64(min(len(window), len(weights) - start))):
            window[k] = weights[np.uint64(start) + k]


@kernel(_nrt=False, fastmath={"reassoc", "contract"})
def _sums(targets: np.ndarray, start: int, stop: int) -> tuple[float, float]:
    total = squares = 0.0
    for k in range(np.uint64(start), np.uint64(stop)):
        target = np.float64(targets[k])
        total += target
        squares += target * target
    return total, squares
