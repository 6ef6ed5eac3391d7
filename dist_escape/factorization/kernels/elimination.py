"""What remains of the objective when the rows of one side always take their best values. All is in float64.

A point is a row's factors, followed by its bias if there are biases. Its design is the same with a 1 for the bias.
For an eliminated row u with the design d, the matrix A and the ratings j of weights w and designs z, the
Gauss-Newton matrix of the columns gains the blocks

    (delta_ij w_i - w_i w_j z_i' A^-1 z_j) d d'.

Each block is symmetric, so only its lower triangle is kept.
"""

from typing import NamedTuple

import numpy as np

from dist_escape.factorization.kernels.factors import padded_width
from dist_escape.factorization.kernels.float64 import solve_in_place, solve_transposed
from dist_escape.numerics.jit import kernel
from dist_escape.numerics.vectors import lanes, load, splat, store

_FAST = {"reassoc", "contract"}


class Cells(NamedTuple):
    """Some rows' ratings, whose loss is t^2 - 2 t s + w s^2 at the prediction s."""

    indptr: np.ndarray
    columns: np.ndarray
    targets: np.ndarray  # t, less the mean and the column's bias
    weights: np.ndarray
    designs: np.ndarray  # of all columns


class Eliminated(NamedTuple):
    """Those rows at their best."""

    designs: np.ndarray
    roots: np.ndarray  # of each row's A, as `solve_in_place` leaves them. Their last line is the point.

    @staticmethod
    def empty(n_rows: int, size: int) -> "Eliminated":
        return Eliminated(np.empty((n_rows, size)), np.empty((n_rows, size + 1, size + 1)))


@kernel(fastmath=_FAST, _nrt=False)
def eliminate(
    cells: Cells, lam: np.ndarray, rank: int, prior: np.ndarray, out: Eliminated, slopes: np.ndarray
) -> float:
    """Solve the rows, and return their loss with their penalties. `prior` is the part of A that all rows share.

    Half of the loss's negative gradient in the columns is added to `slopes`.
    """
    size, loss = cells.designs.shape[1], 0.0
    for row in range(len(lam)):
        system, design = out.roots[row], out.designs[row]
        for a in range(size):
            system[size, a] = 0.0
            for b in range(size):
                system[a, b] = prior[a, b]
            system[a, a] += lam[row] if a < rank else 0.0
        for cell in range(cells.indptr[row], cells.indptr[row + 1]):
            z = cells.designs[cells.columns[cell]]
            for a in range(np.uint64(size)):
                system[size, a] += cells.targets[cell] * z[a]
                weighted = cells.weights[cell] * z[a]
                for b in range(a + np.uint64(1)):
                    system[a, b] += weighted * z[b]
        solve_in_place(system, size)
        point = system[size]
        for a in range(size):
            design[a] = point[a] if a < rank else 1.0
            loss += point[a] * (_dot(prior[a], point) + (lam[row] * point[a] if a < rank else 0.0))
        for cell in range(cells.indptr[row], cells.indptr[row + 1]):
            column, weight = cells.columns[cell], cells.weights[cell]
            fitted = _dot(cells.designs[column], point)
            loss += (cells.targets[cell] - fitted) ** 2 + (weight - 1.0) * fitted**2
            _add(slopes[column], cells.targets[cell] - weight * fitted, design)
    return loss


def block_length(size: int) -> int:
    """Of a block's triangle, line by line, in whole vectors."""
    return padded_width(size * (size + 1) // 2, np.float64)


def add_blocks(cells: Cells, rows: Eliminated, band: np.ndarray) -> None:
    """`band[j, o]` gains the block of the columns j and j + o. It has room for every o that occurs, or for 0 alone."""
    longest, size = int(np.diff(cells.indptr).max()), cells.designs.shape[1]
    _add_blocks(cells, rows, band, np.zeros(band.shape[2]), np.empty((size, longest)), np.empty(longest))


@kernel(fastmath=_FAST, _nrt=False)
def _add_blocks(
    cells: Cells,
    rows: Eliminated,
    band: np.ndarray,
    square: np.ndarray,
    whitened: np.ndarray,
    shares: np.ndarray,
) -> None:
    size, (_, reach, length) = cells.designs.shape[1], band.shape
    for row in range(len(rows.roots)):
        first, stop, design, root = (
            cells.indptr[row],
            cells.indptr[row + 1],
            rows.designs[row],
            rows.roots[row],
        )
        columns, weights, count = cells.columns[first:stop], cells.weights[first:stop], stop - first
        # L^-1 w z for all ratings at once, so that the loops run along the ratings.
        for a in range(size):
            for j in range(np.uint64(count)):
                whitened[a, j] = weights[j] * cells.designs[columns[j], a] * root[a, a]
            for b in range(a):
                _add(whitened[a, :count], -root[a, b] * root[a, a], whitened[b])
            for b in range(a + 1):
                square[a * (a + 1) // 2 + b] = design[a] * design[b]
        for j in range(count):
            own = shares[: count - j if reach > 1 else 1]
            for i in range(np.uint64(len(own))):
                own[i] = 0.0
            own[0] = weights[j]
            for a in range(size):
                _add(own, -whitened[a, j], whitened[a, j:])
            origin = np.int64(columns[j]) * (reach - 1)
            for i in range(len(own)):
                place, share = (origin + columns[np.uint64(j + i)]) * length, splat(own, i)
                for k in range(0, length, lanes(band)):
                    store(band, place + k, load(band, place + k) + share * load(square, k))


@kernel(fastmath=_FAST, _nrt=False)
def add_product(
    cells: Cells, rows: Eliminated, moves: np.ndarray, responses: np.ndarray, product: np.ndarray
) -> None:
    """Add the matrix times `moves` to `product`.

    `responses` come in as any further pull on each row, and leave as the negative of the move with which it follows.
    """
    size = cells.designs.shape[1]
    for row in range(len(rows.roots)):
        first, stop, design, response = (
            cells.indptr[row],
            cells.indptr[row + 1],
            rows.designs[row],
            responses[row],
        )
        for cell in range(first, stop):
            column = cells.columns[cell]
            _add(response, cells.weights[cell] * _dot(design, moves[column]), cells.designs[column])
        _solve_forward(rows.roots[row], response)
        solve_transposed(rows.roots[row], response, size)
        for cell in range(first, stop):
            column = cells.columns[cell]
            left = _dot(design, moves[column]) - _dot(response, cells.designs[column])
            _add(product[column], cells.weights[cell] * left, design)


@kernel(fastmath=_FAST, forceinline=True, _nrt=False)
def _solve_forward(root: np.ndarray, vector: np.ndarray) -> None:
    for a in range(np.uint64(len(vector))):
        entry = vector[a]
        for b in range(a):
            entry -= root[a, b] * vector[b]
        vector[a] = entry * root[a, a]


@kernel(fastmath=_FAST, forceinline=True, _nrt=False)
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for k in range(np.uint64(len(left))):
        total += left[k] * right[k]
    return total


@kernel(fastmath=_FAST, forceinline=True, _nrt=False)
def _add(total: np.ndarray, factor: float, vector: np.ndarray) -> None:
    for k in range(np.uint64(len(total))):
        total[k] += factor * vector[k]
