"""The three inner loops of a half-step, unrolled over registers."""

from functools import partial
from typing import Any

from llvmlite.ir import Value
from numba import types
from numba.core import cgutils
from numba.core.types import Array, BaseTuple, Integer
from numba.core.typing import Context

from dist_escape.numerics.vectors import INT64, REGISTERS, Emitter, Intrinsic, emitting, intrinsic

# Rows of the opposite factors are requested this many ratings before they are needed.
PREFETCH_DISTANCE = 64
# The Cholesky factor is built in square blocks whose accumulators fit the registers.
BLOCK = 4 if REGISTERS == 32 else 3
_INDEX = types.int64


def _gram_tile(diagonal: bool, first: bool) -> Any:
    def emit(code: Emitter, grams: Value, window: list[Value], place: list[Value], is_weighted: bool) -> None:
        (addresses, targets, weights), (origin, width, start, stop, top, left) = window, place
        builder, gram = code.builder, code.at(grams, origin)

        def opposite_row(rating: Value, offset: Value) -> Value:
            return code.at(builder.inttoptr(builder.load(code.at(addresses, rating)), gram.type), offset)

        totals = code.accumulators(code.lanes + 2 * diagonal)
        with cgutils.for_range(builder, stop, start=start) as loop:
            columns = code.load(opposite_row(loop.index, left))
            rows, weighted = opposite_row(loop.index, top), columns
            if is_weighted:
                weighted = builder.fmul(columns, code.splat(builder.load(code.at(weights, loop.index))))
            for row in range(code.lanes):
                code.add_product(totals[row], code.splat(builder.load(code.at(rows, row))), weighted)
            if diagonal:
                code.prefetch(opposite_row(builder.add(loop.index, INT64(PREFETCH_DISTANCE)), left))
                builder.store(builder.fadd(builder.load(totals[-2]), columns), totals[-2])
                code.add_product(totals[-1], code.splat(builder.load(code.at(targets, loop.index))), columns)

        for index, total in enumerate(totals):
            in_tile = index < code.lanes
            row = builder.add(top if in_tile else width, INT64(index if in_tile else index - code.lanes))
            entries, value = code.at(gram, builder.mul(row, width), left), builder.load(total)
            code.store(entries, value if first else builder.fadd(value, code.load(entries)))

    @intrinsic
    def tile(_: Context, grams: Array, window: types.NamedTuple, place: BaseTuple) -> Intrinsic:
        is_weighted = isinstance(window.types[-1], Array)
        return types.void(grams, window, place), emitting(grams.dtype, partial(emit, is_weighted=is_weighted))

    return tile


# Each takes the Gram matrices, a `Window` and a `Tile`, and sets or adds that tile of sum(w q q^T). A diagonal
# tile also fills its columns of the two rows below the matrix: sum(q), which borders the system for the
# bias, and sum(target q).
set_tile = _gram_tile(diagonal=False, first=True)
add_tile = _gram_tile(diagonal=False, first=False)
set_diagonal_tile = _gram_tile(diagonal=True, first=True)
add_diagonal_tile = _gram_tile(diagonal=True, first=False)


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
