"""Small vector routines. NumPy's own take numba seconds each to compile."""

import numpy as np
from llvmlite.ir import Value
from numba import types
from numba.core import cgutils
from numba.core.typing import Context

from dist_escape.numerics.jit import kernel
from dist_escape.numerics.vectors import VECTOR_BYTES, Emitter, Intrinsic, emitting, intrinsic
from dist_escape.regression.kernels.penalty import VECTORIZE

# Loops over a multiple of this many numbers run wholly in vector instructions.
LANES = 16
# Sums of this many rows and lanes stay in registers.
TILE_ROWS, _TILE_LANES = 4, VECTOR_BYTES // 4
_STRETCH = 64


@kernel
def padded(size: int) -> int:
    return (size + LANES - 1) // LANES * LANES


@kernel
def zeros(size: int) -> np.ndarray:
    values = np.empty(size)
    for i in range(size):
        values[i] = 0.0
    return values


@kernel
def integers(size: int) -> np.ndarray:
    return np.empty(size, np.int64)


@kernel(_nrt=False)
def assign(target: np.ndarray, source: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@kernel
def support(beta: np.ndarray) -> np.ndarray:
    found, count = integers(len(beta)), 0
    for first in range(0, len(beta), _STRETCH):
        stretch, nonzero = beta[first : first + _STRETCH], 0
        # Counting vectorizes, and on wide data most stretches are empty.
        for j in range(len(stretch)):
            nonzero += stretch[j] != 0.0
        for j in range(len(stretch) if nonzero else 0):
            found[count] = first + j
            count += stretch[j] != 0.0
    return found[:count]


@kernel
def largest(scores: np.ndarray, floor: float, limit: int) -> np.ndarray:
    """In index order, the entries above `floor`: the `limit` largest of them, and any tied with the last."""
    found, count, high = integers(len(scores)), 0, floor
    for j in range(len(scores)):
        if scores[j] > floor:
            found[count] = j
            count += 1
            high = max(high, scores[j]) if scores[j] < np.inf else high
    for _ in range(40):
        if count <= limit:
            break
        middle, above = 0.5 * (floor + high), 0
        for i in range(count):
            above += scores[found[i]] > middle
        if above < limit:
            high = middle
            continue
        floor, kept = middle, 0
        for i in range(count):
            found[kept] = found[i]
            kept += scores[found[i]] > middle
        count = kept
    return found[:count]


@kernel(fastmath=VECTORIZE, forceinline=True, _nrt=False)
def dot(vector: np.ndarray, pool: np.ndarray, offset: int) -> float:
    """vector @ pool[offset : offset + len(vector)]."""
    total, first = 0.0, np.uint64(offset)
    for i in range(np.uint64(len(vector))):
        total += vector[i] * pool[first + i]
    return total


@kernel(fastmath=VECTORIZE, forceinline=True, _nrt=False)
def subtract_multiple(target: np.ndarray, weight: float, pool: np.ndarray, offset: int) -> None:
    """target -= weight * pool[offset : offset + len(target)]."""
    # Unsigned indices spare the test for negative ones, which would keep the loop scalar.
    first = np.uint64(offset)
    for i in range(np.uint64(len(target))):
        target[i] -= weight * pool[first + i]


@kernel(fastmath=VECTORIZE, _nrt=False)
def subtract_combination(
    target: np.ndarray, weights: np.ndarray, pool: np.ndarray, offsets: np.ndarray, count: int
) -> None:
    """`subtract_multiple` for the first `count` weights and offsets, four to each pass over `target`."""
    for k in range(0, count - 3, 4):
        a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
        p, q = np.uint64(offsets[k]), np.uint64(offsets[k + 1])
        r, s = np.uint64(offsets[k + 2]), np.uint64(offsets[k + 3])
        for i in range(np.uint64(len(target))):
            target[i] -= a * pool[p + i] + b * pool[q + i] + c * pool[r + i] + d * pool[s + i]
    for k in range(count - count % 4, count):
        subtract_multiple(target, weights[k], pool, offsets[k])


@kernel(fastmath=VECTORIZE)
def rough_products(vector: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """vector @ rows, in float32. Their number is a multiple of 4."""
    width = rows.shape[1]
    total = np.empty(width, np.float32)
    for j in range(width):
        total[j] = 0.0
    for i in range(0, len(rows), 4):
        a, b = np.float32(vector[i]), np.float32(vector[i + 1])
        c, d = np.float32(vector[i + 2]), np.float32(vector[i + 3])
        for j in range(width if a != 0.0 or b != 0.0 or c != 0.0 or d != 0.0 else 0):
            total[j] += a * rows[i, j] + b * rows[i + 1, j] + c * rows[i + 2, j] + d * rows[i + 3, j]
    return total


@kernel(forceinline=True, _nrt=False)
def subtract_short_rows(
    target: np.ndarray, weights: np.ndarray, pool: np.ndarray, offsets: np.ndarray, count: int
) -> None:
    """`subtract_combination` for contiguous rows of a padded length that stay in the processor's cache."""
    for first in range(0, len(target), LANES):
        _subtract_lanes((target, weights, pool, offsets), count, first)


@intrinsic
def _subtract_lanes(
    _: Context, arrays: types.BaseTuple, count: types.Integer, first: types.Integer
) -> Intrinsic:
    def emit(code: Emitter, arrays: list[Value], count: Value, first: Value) -> None:
        (target, weights, pool, offsets), builder = arrays, code.builder
        total = cgutils.alloca_once_value(builder, code.load(code.at(target, first)))
        with cgutils.for_range(builder, count) as loop:
            weight, offset = (builder.load(code.at(data, loop.index)) for data in (weights, offsets))
            code.add_product(total, code.splat(builder.fneg(weight)), code.load(code.at(pool, offset, first)))
        code.store(code.at(target, first), builder.load(total))

    return types.void(arrays, types.intp, types.intp), emitting(types.float64, emit, LANES)


@kernel(forceinline=True, _nrt=False)
def subtract_rows_above(matrix: np.ndarray, width: int, top: int, weights: np.ndarray) -> None:
    """From `TILE_ROWS` rows of a flat matrix, from `top` on, subtract combinations of the rows above them.

    `weights` has `TILE_ROWS` numbers for each of those. Most columns left of the diagonal are skipped.
    """
    for first in range(top // _TILE_LANES * _TILE_LANES, width, _TILE_LANES):
        _subtract_tile((matrix, weights), width, top, first)


@intrinsic
def _subtract_tile(
    _: Context, arrays: types.BaseTuple, width: types.Integer, top: types.Integer, first: types.Integer
) -> Intrinsic:
    def emit(code: Emitter, arrays: list[Value], width: Value, top: Value, first: Value) -> None:
        (matrix, weights), builder = arrays, code.builder
        places = [code.at(matrix, builder.mul(top, width), first, *[width] * r) for r in range(TILE_ROWS)]
        totals = [cgutils.alloca_once_value(builder, code.load(place)) for place in places]
        with cgutils.for_range(builder, top) as loop:
            above = code.load(code.at(matrix, builder.mul(loop.index, width), first))
            for r, total in enumerate(totals):
                weight = builder.load(code.at(weights, builder.mul(loop.index, top.type(TILE_ROWS)), r))
                code.add_product(total, code.splat(builder.fneg(weight)), above)
        for place, total in zip(places, totals, strict=True):
            code.store(place, builder.load(total))

    return types.void(arrays, types.intp, types.intp, types.intp), emitting(types.float64, emit, _TILE_LANES)
