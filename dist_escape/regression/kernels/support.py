"""Finish a slow coordinate descent with a linear solve.

While no coefficient changes sign or crosses its knee, L is a quadratic with the Hessian
G - diag(below the knee) / gamma on the support. The step here stays inside that region.
"""

import numpy as np

from dist_escape.numerics.jit import kernel
from dist_escape.regression.kernels.gram import WorkingSet
from dist_escape.regression.kernels.penalty import VECTORIZE, knee
from dist_escape.regression.kernels.vectors import (
    LANES,
    integers,
    padded,
    subtract_multiple,
    subtract_short_rows,
    support,
    zeros,
)

# Makes a singular support solvable: a flat direction with a slope then runs to the region's edge.
_RIDGE = 1e-10


@kernel
def solve_on_support(work: WorkingSet, gamma: float) -> None:
    """Move to the minimum of the current region, or towards it as far as the region reaches.

    Where the region has no minimum, follow a direction of negative curvature downhill to its edge.
    """
    _, gram, _, lams, beta, neg_grad = work
    active = support(beta)
    size, width = len(active), padded(len(active))
    hessian, downhill, offsets = zeros(size * width), zeros(width), integers(size)
    for i in range(size):
        k = active[i]
        offsets[i] = k * len(beta)
        for c in range(i, size):
            hessian[i * width + c] = gram[np.uint64(offsets[i] + active[c])]
        hessian[i * width + i] += _RIDGE
        downhill[i] = neg_grad[k]
        if abs(beta[k]) < knee(lams[k], gamma):
            hessian[i * width + i] -= 1.0 / gamma
            downhill[i] -= (lams[k] if beta[k] > 0.0 else -lams[k]) - beta[k] / gamma
    step, length = _direction(hessian, downhill, size)
    blocker, edge = -1, 0.0
    for i in range(size):
        k = active[i]
        if step[i] != 0.0 and lams[k] > 0.0:
            ahead = _edge_ahead(beta[k], step[i], knee(lams[k], gamma))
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
def _edge_ahead(t: float, step: float, bend: float) -> float:
    """The first of zero and the knee that t meets when it moves along `step`."""
    side = 1.0 if t > 0.0 else -1.0
    if step * side > 0.0:
        return side * (bend if abs(t) < bend else np.inf)
    return 0.0 if abs(t) < bend else side * bend


@kernel(fastmath=VECTORIZE)
def _direction(matrix: np.ndarray, downhill: np.ndarray, size: int) -> tuple[np.ndarray, float]:
    """Newton's step and the length 1, or a downhill direction of negative curvature and no limit.

    The upper triangle of `matrix` is overwritten by U of U' D^-1 U, where D is the diagonal of U.
    """
    width = len(downhill)
    weights, offsets, inverse, step = zeros(width), integers(size), zeros(width), zeros(width)
    definite = size
    for i in range(size):
        # Starting left of the diagonal wastes a few products and keeps the loops whole vectors.
        first = i // LANES * LANES
        for k in range(i):
            weights[k], offsets[k] = matrix[k * width + i] * inverse[k], k * width + first
        subtract_short_rows(matrix[i * width + first : (i + 1) * width], weights, matrix, offsets, i)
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
    slope = 0.0
    for i in range(size):
        slope += step[i] * downhill[i]
    if slope < 0.0:
        for i in range(size):
            step[i] = -step[i]
    return step, 1.0 if definite == size else np.inf
