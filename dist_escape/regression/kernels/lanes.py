"""Combinations of short rows, summed in vector registers. LLVM fits the vectors to each processor."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dist_escape.numerics.jit import kernel
from dist_escape.regression.kernels.vectors import LANES

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


@kernel(inline="always")
def subtract_short_rows(
    target: np.ndarray, weights: np.ndarray, pool: np.ndarray, offsets: np.ndarray, count: int
) -> None:
    """`subtract_combination` for contiguous rows of a padded length that stay in the processor's cache."""
    for first in range(0, len(target), LANES):
        _subtract_lanes(target, weights, pool, offsets, count, first)  # type: ignore[call-arg]


@intrinsic
def _subtract_lanes(
    _context: Any, target: Any, weights: Any, pool: Any, offsets: Any, _count: Any, _first: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        *arrays, count, first = arguments
        target, weights, pool, offsets = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args, arrays, strict=False)
        )

        def lanes_at(data: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())

        total = cgutils.alloca_once_value(builder, builder.load(lanes_at(target, first), align=8))
        with cgutils.for_range(builder, count) as loop:
            weight, offset = (builder.load(builder.gep(data, [loop.index])) for data in (weights, offsets))
            single = builder.insert_element(_VECTOR(ir.Undefined), weight, ir.IntType(32)(0))
            spread = builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), LANES)(None))
            row = builder.load(lanes_at(pool, builder.add(offset, first)), align=8)
            product = builder.fmul(spread, row, flags=("contract",))
            builder.store(builder.fsub(builder.load(total), product, flags=("contract",)), total)
        builder.store(builder.load(total), lanes_at(target, first), align=8)

    return types.void(target, weights, pool, offsets, types.intp, types.intp), generate
