"""The three inner loops of a half-step, unrolled over registers."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
from llvmlite.ir import Value
from numba import types
from numba.core import cgutils
from numba.core.types import Array, BaseTuple, Integer
from numba.core.typing import Context

from dist_escape.numerics.vectors import (
    CACHE_LINE,
    INT64,
    REGISTERS,
    VECTOR_BYTES,
    Emitter,
    Intrinsic,
    emitting,
    intrinsic,
)

# Rows of the opposite factors are requested this many ratings before they are needed.
PREFETCH_DISTANCE = 64
# The Cholesky factor is built in square blocks whose accumulators fit the registers.
BLOCK = 4 if REGISTERS == 32 else 3
# A strip's height in steps, and whether it has the borders. The largest fill three quarters of the registers.
_STEP, _STRIPS = REGISTERS // 8, ((1, True), (2, True), (2, False), (3, False))
_INDEX = types.int64


class _Shape(NamedTuple):
    """The part of a Gram matrix that one pass over the ratings holds in registers."""

    rows: int
    vectors: int
    # Whether it also fills its columns of the two rows below the matrix: sum(q), for the bias, and sum(target q).
    has_borders: bool


def _shapes(lanes: int) -> list[_Shape]:
    squares = [_Shape(lanes, 1, has_borders) for has_borders in (False, True)]
    return squares + [_Shape(steps * _STEP, 2, has_borders) for steps, has_borders in _STRIPS]


@cache
def tiling(rank: int, lanes: int) -> np.ndarray:
    """The (shape, top, left) of tiles that cover the lower triangle of a Gram matrix, and its borders.

    Most are strips two vectors wide, which use each number that they load twice. They stop at the rank.
    """
    tiles = []
    for left in range(0, rank, 2 * lanes):
        top = left + lanes
        steps = max(0, -((top - rank) // _STEP))
        heights = [1 if steps in (1, 3) else 2] if steps else []
        while rest := steps - sum(heights):
            heights.append(2 if rest in (2, 4) else 3)
        for index, height in enumerate(heights):
            tiles.append((_Shape(height * _STEP, 2, index == 0), top, left))
            top += height * _STEP
        tiles.append((_Shape(lanes, 1, not heights), left, left))
    # The tiles with the borders prefetch, so they must be the first to read each part of a row.
    tiles.sort(key=lambda tile: not tile[0].has_borders)
    numbered = [(_shapes(lanes).index(shape), top, left) for shape, top, left in tiles]
    return np.array(numbered, np.int64).reshape(-1, 3)


def _emit_tile(
    code: Emitter,
    shape: _Shape,
    arrays: list[Value],
    window: list[Value],
    place: list[Value],
    is_weighted: bool,
) -> None:
    (grams, zeros), (addresses, targets, weights) = arrays, window
    origin, width, start, stop, is_first, _, top, left = place
    builder, offsets = code.builder, range(0, shape.vectors * code.lanes, code.lanes)

    def opposite_row(rating: Value, offset: Value) -> Value:
        return code.at(builder.inttoptr(builder.load(code.at(addresses, rating)), grams.type), offset)

    def add_products(totals: list[Value], number: Value, vectors: list[Value]) -> None:
        factor = code.splat(builder.load(number))
        for total, vector in zip(totals, vectors, strict=True):
            code.add_product(total, factor, vector)

    rows, borders = ([code.accumulators(shape.vectors) for _ in range(n)] for n in (shape.rows, 2))
    with cgutils.for_range(builder, stop, start=start) as loop:
        across, down = opposite_row(loop.index, left), opposite_row(loop.index, top)
        columns = [code.load(code.at(across, offset)) for offset in offsets]
        if shape.has_borders:
            ahead = opposite_row(builder.add(loop.index, INT64(PREFETCH_DISTANCE)), left)
            for offset in offsets[:: CACHE_LINE // VECTOR_BYTES]:
                code.prefetch(code.at(ahead, offset))
            for total, column in zip(borders[0], columns, strict=True):
                builder.store(builder.fadd(builder.load(total), column), total)
            add_products(borders[1], code.at(targets, loop.index), columns)
        if is_weighted:
            weight = code.splat(builder.load(code.at(weights, loop.index)))
            columns = [builder.fmul(column, weight) for column in columns]
        for row, totals in enumerate(rows):
            add_products(totals, code.at(down, row), columns)

    is_first = builder.trunc(is_first, cgutils.bool_t)
    for first, lines in [(top, rows), (width, borders)][: 1 + shape.has_borders]:
        line = code.at(grams, origin, builder.mul(first, width), left)
        for totals in lines:
            # Adding zeros spares a second copy of the tile that only stores.
            before = builder.select(is_first, zeros, line)
            for offset, total in zip(offsets, totals, strict=True):
                value = builder.fadd(builder.load(total), code.load(code.at(before, offset)))
                code.store(code.at(line, offset), value)
            line = code.at(line, width)


@intrinsic
def add_tile(_: Context, arrays: types.UniTuple, window: types.NamedTuple, place: BaseTuple) -> Intrinsic:
    """Add up the `Tile` at `place` of sum(w q q^T), over a part of the `Window`. `arrays` is (grams, zeros)."""

    def emit(
        code: Emitter, arrays: list[Value], window: list[Value], place: list[Value], is_weighted: bool
    ) -> None:
        for number, shape in enumerate(_shapes(code.lanes)):
            with code.builder.if_then(code.builder.icmp_signed("==", place[-3], INT64(number))):
                _emit_tile(code, shape, arrays, window, place, is_weighted)

    is_weighted = isinstance(window.types[-1], Array)
    return types.void(arrays, window, place), emitting(
        arrays.dtype.dtype, partial(emit, is_weighted=is_weighted)
    )


@intrinsic
def transpose(
    _: Context, source: Array, origin: Integer, stride: Integer, target: Array, to: Integer
) -> Intrinsic:
    """Write a square of vectors, read `stride` apart, transposed and side by side."""

    def emit(code: Emitter, source: Value, origin: Value, stride: Value, target: Value, to: Value) -> None:
        count, half = code.lanes, code.lanes // 2
        rows = [code.load(code.at(source, origin, code.builder.mul(stride, INT64(k)))) for k in range(count)]
        interleaved = [lane + offset for lane in range(half) for offset in (0, count)]
        for _ in range(count.bit_length() - 1):
            rows = [
                code.shuffle(rows[row], rows[row + half], [pick + part for pick in interleaved])
                for row in range(half)
                for part in (0, half)
            ]
        for index, row in enumerate(rows):
            code.store(code.at(target, to, index * count), row)

    return types.void(source, _INDEX, _INDEX, target, _INDEX), emitting(source.dtype, emit)


@intrinsic
def subtract_products(_: Context, systems: Array, stride: Integer, top: Integer, left: Integer) -> Intrinsic:
    """A[i, j] -= sum over k < left of A[i, k] A[j, k], for the block at (top, left). Each entry is a vector."""

    def emit(code: Emitter, matrix: Value, stride: Value, top: Value, left: Value) -> None:
        builder = code.builder
        rows, columns = (
            [code.at(matrix, builder.mul(builder.add(corner, INT64(step)), stride)) for step in range(BLOCK)]
            for corner in (top, left)
        )
        totals = [code.accumulators(BLOCK) for _ in rows]
        with cgutils.for_range(builder, left) as loop:
            offset = builder.mul(loop.index, INT64(code.lanes))
            column_entries = [code.load(code.at(column, offset)) for column in columns]
            for row, row_totals in zip(rows, totals, strict=True):
                entry = code.load(code.at(row, offset))
                for total, column_entry in zip(row_totals, column_entries, strict=True):
                    code.add_product(total, entry, column_entry)
        for row, row_totals in zip(rows, totals, strict=True):
            for step, total in enumerate(row_totals):
                place = code.at(row, builder.mul(left, INT64(code.lanes)), step * code.lanes)
                code.store(place, builder.fsub(code.load(place), builder.load(total)))

    return types.void(systems, _INDEX, _INDEX, _INDEX), emitting(systems.dtype, emit)
