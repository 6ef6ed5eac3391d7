"""Finish a slow coordinate descent with a linear solve.

While no coefficient changes sign or crosses a knot, L is a quadratic on the support, whose Hessian is G less
the concavity for those on the concave piece. The step here stays inside that region.
"""

import math

import numpy as np

from dist_escape.numerics.jit import kernel
from dist_escape.regression.kernels.gram import WorkingSet
from dist_escape.regression.kernels.penalty import VECTORIZE, Penalty, knee, piece, slope
from dist_escape.regression.kernels.vectors import (
    LANES,
    TILE_ROWS,
    integers,
    padded,
    subtract_multiple,
    subtract_rows_above,
    subtract_short_rows,
    support,
    zeros,
)

# Makes a singular support solvable: a flat direction with a slope then runs to the region's edge.
_RIDGE = 1e-10


@kernel
def solve_on_support(work: WorkingSet, penalty: Penalty) -> None:
    """Move to the minimum of the current region, or towards it as far as the region reaches.

    Where the region has no minimum, follow a direction of negative curvature downhill to its edge.
    """
    _, gram, _, _, lams, beta, neg_grad = work
    active = support(beta)
    size, width = len(active), padded(len(active))
    hessian, downhill, offsets = zeros((size + TILE_ROWS) * width), zeros(width), integers(size)
    for i in range(size):
        k = active[i]
        offsets[i] = k * len(beta)
        for c in range(i, size):
            hessian[i * width + c] = gram[np.uint64(offsets[i] + active[c])]
        hessian[i * width + i] += _RIDGE
        downhill[i] = neg_grad[k] - math.copysign(slope(penalty, lams[k], beta[k]), beta[k])
        if piece(penalty, lams[k], beta[k]) == 1:
            hessian[i * width + i] -= penalty.concavity
    step, length = _direction(hessian, downhill, size)
    blocker, edge = -1, 0.0
    for i in range(size):
        k = active[i]
        if step[i] != 0.0 and lams[k] > 0.0:
            ahead = _edge_ahead(penalty, lams[k], beta[k], step[i])
            if (ahead - beta[k]) / step[i] < length:
                length, blocker, edge = (ahead - beta[k]) / step[i], k, ahead
    if length == np.inf:
        return
    for i in range(size):
        step[i] *= length
        beta[active[i]] += step[i]
    if blocker >= 0:
        beta[blocker] = edge
    subtract_short_rows(neg_grad, step, gram, offsets, size)


@kernel
def _edge_ahead(penalty: Penalty, lam: float, t: float, step: float) -> float:
    """The end of t's piece that t meets when it moves along `step`."""
    edges = (0.0, penalty.onset * lam, knee(penalty, lam), np.inf)
    return math.copysign(edges[piece(penalty, lam, t) + (step * t > 0.0)], t)


@kernel(fastmath=VECTORIZE)
def _direction(matrix: np.ndarray, downhill: np.ndarray, size: int) -> tuple[np.ndarray, float]:
    """Newton's step and the length 1, or a downhill direction of negative curvature and no limit.

    The upper triangle of `matrix` is overwritten by U of U' D^-1 U, where D is the diagonal of U. It has
    spare rows, to fill the last tile.
    """
    width = len(downhill)
    weights, inverse, step = zeros(TILE_ROWS * width), zeros(width), zeros(width)
    definite = size
    for i in range(size):
        top = i // TILE_ROWS * TILE_ROWS
        if i == top:
            for k in range(top):
                for r in range(TILE_ROWS):
                    weights[k * TILE_ROWS + r] = matrix[np.uint64(k * width + top + r)] * inverse[k]
            subtract_rows_above(matrix, width, top, weights)
        # Starting left of the diagonal wastes a few products and keeps the loops whole vectors.
        first = i // LANES * LANES
        for k in range(top, i):
            weight = matrix[k * width + i] * inverse[k]
            subtract_multiple(matrix[i * width + first : (i + 1) * width], weight, matrix, k * width + first)
        if matrix[i * width + i] <= 0.0:
            definite = i
            break
        inverse[i] = 1.0 / matrix[i * width + i]
    reduced = zeros(width)
    if definite < size:
        step[definite] = 1.0
    else:
        for i in range(size):
            reduced[i] += downhill[i]
            subtract_multiple(reduced[i + 1 :], reduced[i] * inverse[i], matrix, i * width + i + 1)
    for i in range(definite - 1, -1, -1):
        row, known = matrix[i * width + i + 1 : (i + 1) * width], step[i + 1 :]
        total = reduced[i]
        for c in range(len(row)):
            total -= row[c] * known[c]
        step[i] = total * inverse[i]
    descent = 0.0
    for i in range(size):
        descent += step[i] * downhill[i]
    if descent < 0.0:
        for i in range(size):
            step[i] = -step[i]
    return step, 1.0 if definite == size else np.inf
