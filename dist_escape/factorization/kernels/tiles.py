"""The three inner loops of a half-step, unrolled over registers."""

from typing import Any

from numba import types
from numba.core import cgutils

from dist_escape.numerics.vectors import INT64, REGISTERS, Emitter, intrinsic

# Rows of the opposite factors are requested this many ratings before they are needed.
PREFETCH_DISTANCE = 64
# The Cholesky factor is built in square blocks whose accumulators fit the registers.
BLOCK = 4 if REGISTERS == 32 else 3


def _gram_tile(diagonal: bool, first: bool) -> Any:
    @intrinsic
    def tile(
        _typing: Any, grams: Any, origin: Any, width: Any, window: Any, span: Any, top: Any, left: Any
    ) -> Any:
        def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
            code = Emitter(context, builder, grams.dtype)
            gram = code.at(code.data(grams, values[0]), values[1])
            width, top, left = values[2], values[5], values[6]
            addresses, targets = map(code.data, window, cgutils.unpack_tuple(builder, values[3]))
            start, stop = cgutils.unpack_tuple(builder, values[4])

            def opposite_row(rating: Any, offset: Any) -> Any:
                return code.at(builder.inttoptr(builder.load(code.at(addresses, rating)), gram.type), offset)

            totals = code.accumulators(code.lanes + 2 * diagonal)
            with cgutils.for_range(builder, stop, start=start) as loop:
                columns = code.load(opposite_row(loop.index, left))
                rows = opposite_row(loop.index, top)
                for row in range(code.lanes):
                    code.add_product(totals[row], code.splat(builder.load(code.at(rows, row))), columns)
                if diagonal:
                    code.prefetch(opposite_row(builder.add(loop.index, INT64(PREFETCH_DISTANCE)), left))
                    builder.store(builder.fadd(builder.load(totals[-2]), columns), totals[-2])
                    code.add_product(
                        totals[-1], code.splat(builder.load(code.at(targets, loop.index))), columns
                    )

            for index, total in enumerate(totals):
                in_tile = index < code.lanes
                row = builder.add(top if in_tile else width, INT64(index if in_tile else index - code.lanes))
                place = code.at(gram, builder.mul(row, width), left)
                value = builder.load(total)
                code.store(place, value if first else builder.fadd(value, code.load(place)))

        whole = types.int64
        return types.void(grams, whole, whole, window, types.UniTuple(whole, 2), whole, whole), emit

    return tile


# Each takes (grams, origin, width, (addresses, targets), (start, stop), top, left), and sets or adds
# the tile of sum(q q^T) whose corner is (top, left). A diagonal tile also fills its columns of the
# two rows below the matrix: sum(q), which borders the system for the bias, and sum(target q).
set_tile = _gram_tile(diagonal=False, first=True)
add_tile = _gram_tile(diagonal=False, first=False)
set_diagonal_tile = _gram_tile(diagonal=True, first=True)
add_diagonal_tile = _gram_tile(diagonal=True, first=False)


@intrinsic
def transpose(_typing: Any, source: Any, origin: Any, stride: Any, target: Any, destination: Any) -> Any:
    """Write a square of vectors, read `stride` apart, transposed and side by side."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        code = Emitter(context, builder, source.dtype)
        count, half = code.lanes, code.lanes // 2
        first = code.at(code.data(source, values[0]), values[1])
        rows = [code.load(code.at(first, builder.mul(values[2], INT64(row)))) for row in range(count)]
        interleaved = [lane + offset for lane in range(half) for offset in (0, count)]
        for _ in range(count.bit_length() - 1):
            rows = [
                code.shuffle(rows[row], rows[row + half], [pick + part for pick in interleaved])
                for row in range(half)
                for part in (0, half)
            ]
        for index, row in enumerate(rows):
            code.store(code.at(code.data(target, values[3]), values[4], index * count), row)

    return types.void(source, types.int64, types.int64, target, types.int64), emit


@intrinsic
def subtract_products(_typing: Any, systems: Any, stride: Any, top: Any, left: Any) -> Any:
    """A[i, j] -= sum over k < left of A[i, k] A[j, k], for the block at (top, left). Each entry is a vector."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        code = Emitter(context, builder, systems.dtype)
        matrix, (stride, top, left) = code.data(systems, values[0]), values[1:]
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

    return types.void(systems, types.int64, types.int64, types.int64), emit
