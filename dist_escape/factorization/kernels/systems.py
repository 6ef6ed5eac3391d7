"""Solving the normal equations of several rows at once, with one row in each lane of a vector.

The unknowns are a row's factors and then its bias. The right-hand side rides along as the next row of
the matrix, so the Cholesky factorization does the forward substitution too.
"""

from typing import NamedTuple

import numpy as np

from dist_escape.factorization.kernels.factors import padded_width
from dist_escape.factorization.kernels.tiles import BLOCK, subtract_products
from dist_escape.numerics.jit import kernel
from dist_escape.numerics.vectors import VECTOR_BYTES, aligned_zeros, inverse_sqrt, lanes, load, store


class Systems(NamedTuple):
    """A lower triangle of vectors. Use `at` to find an entry."""

    entries: np.ndarray
    diagonal: np.ndarray  # as it was before the factorization
    inverse_pivots: np.ndarray  # of the Cholesky factor's diagonal
    unknowns: int  # also the row of the right-hand side
    order: int  # rows, in whole blocks
    stride: int


def empty_systems(rank: int, dtype: np.dtype) -> Systems:
    count, order = VECTOR_BYTES // dtype.itemsize, rank + 2 + -(rank + 2) % BLOCK
    # An odd number of vectors a row spreads the rows over the cache's sets.
    stride = (max(order, padded_width(rank, dtype)) | 1) * count
    entries, diagonal, pivots = (aligned_zeros((order * size,), dtype) for size in (stride, count, count))
    return Systems(entries, diagonal, pivots, rank + 1, order, stride)


@kernel(forceinline=True, _nrt=False)
def at(systems: Systems, row: int, column: int) -> int:
    """Where the first lane of an entry is."""
    return row * systems.stride + column * lanes(systems.entries)


@kernel(_nrt=False)
def factorize(systems: Systems) -> None:
    """Left-looking Cholesky in each lane. What lands in and past the right-hand side's own column is unused."""
    entries, count = systems.entries, lanes(systems.entries)
    for k in range(systems.unknowns):
        store(systems.diagonal, k * count, load(entries, at(systems, k, k)))
    for left in range(0, systems.order, BLOCK):
        for top in range(left, systems.order, BLOCK):
            subtract_products(entries, systems.stride, top, left)
            for j in range(BLOCK):
                column = left + j
                for i in range(BLOCK):
                    row = top + i
                    if row >= column:
                        entry = load(entries, at(systems, row, column))
                        for k in range(j):
                            beside = load(entries, at(systems, row, left + k))
                            entry = entry - beside * load(entries, at(systems, column, left + k))
                        if row == column:
                            store(systems.inverse_pivots, column * count, inverse_sqrt(entry))
                        else:
                            entry = entry * load(systems.inverse_pivots, column * count)
                            store(entries, at(systems, row, column), entry)


@kernel(_nrt=False)
def substitute_back(systems: Systems) -> None:
    """Turn the right-hand side of factorized systems into their solution."""
    entries, side = systems.entries, systems.unknowns
    for row in range(systems.unknowns - 1, -1, -1):
        value = load(entries, at(systems, side, row)) * load(systems.inverse_pivots, row * lanes(entries))
        store(entries, at(systems, side, row), value)
        for k in range(row):
            place = at(systems, side, k)
            store(entries, place, load(entries, place) - value * load(entries, at(systems, row, k)))
