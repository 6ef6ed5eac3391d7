"""The penalties. Each has the slope lam up to a first knot, which then falls evenly to 0 at a second, the knee."""

import math
from typing import NamedTuple

import numpy as np

from dist_escape.numerics.jit import kernel

# Free to reorder sums and fuse products, but not to assume that gamma is finite.
VECTORIZE = {"reassoc", "contract", "nsz"}
# A copy of an active column sits exactly on its threshold, and rounding must not let it in.
_ENTRY_MARGIN = 1e-13
# Moves whose objectives are this close are tied, as those of duplicate columns are. The first wins, not rounding.
TIE = 1e-13


# The first knot of each penalty, in units of lam.
ONSETS = {"mcp": 0.0, "scad": 1.0}


class Penalty(NamedTuple):
    """J(t) = lam s - 0.5 concavity max(s - onset lam, 0)^2, with s = min(|t|, gamma lam)."""

    onset: float
    gamma: float
    concavity: float


@kernel
def with_knots(onset: float, gamma: float) -> Penalty:
    return Penalty(onset, gamma, 1.0 / (gamma - onset))


@kernel
def knee(penalty: Penalty, lam: float) -> float:
    # An unpenalized variable of the lasso would give 0 * inf.
    return penalty.gamma * lam if lam > 0.0 else 0.0


@kernel
def cost(penalty: Penalty, lam: float, t: float) -> float:
    """J(t)."""
    size = min(abs(t), knee(penalty, lam))
    bent = max(size - penalty.onset * lam, 0.0)
    return lam * size - 0.5 * penalty.concavity * bent * bent


@kernel
def slope(penalty: Penalty, lam: float, t: float) -> float:
    """J'(|t|)."""
    return max(lam - penalty.concavity * max(abs(t) - penalty.onset * lam, 0.0), 0.0)


@kernel
def piece(penalty: Penalty, lam: float, t: float) -> int:
    """Where t lies: 0 on the straight piece of J, 1 on the concave one, and 2 on the flat one."""
    return (abs(t) >= penalty.onset * lam) + (abs(t) >= knee(penalty, lam))


@kernel(forceinline=True)
def threshold(penalty: Penalty, lam: float, z: float, curvature: float) -> float:
    """The t that minimizes 0.5 curvature t^2 - z t + J(t)."""
    size, onset, flat = abs(z), penalty.onset * lam, knee(penalty, lam)
    if curvature <= penalty.concavity:
        # The concave piece has no minimum, so the best of each other piece are compared.
        near, far = min(max(size - lam, 0.0) / curvature, onset), max(size / curvature, flat)
        gap = (far - near) * (0.5 * curvature * (far + near) - size) + cost(penalty, lam, far) - lam * near
        return math.copysign(far if gap < -TIE else near, z)
    if size <= lam + _ENTRY_MARGIN:
        return 0.0
    # As products, so that the slow divisions need not wait for z.
    if size >= curvature * flat:
        return z * (1.0 / curvature)
    if size <= lam + curvature * onset:
        return math.copysign(size - lam, z) * (1.0 / curvature)
    return math.copysign(size - lam - penalty.concavity * onset, z) * (1.0 / (curvature - penalty.concavity))


@kernel(forceinline=True)
def descent_step(penalty: Penalty, lam: float, z: float, curvature: float, t: float) -> float:
    """`threshold`, unless the problem has two minima and t lies beside one. Leaps are left to the searches."""
    if curvature <= penalty.concavity:
        size, along = abs(z), z * t >= 0.0
        if abs(t) <= penalty.onset * lam and size <= lam * (1.0 + curvature * penalty.onset) + _ENTRY_MARGIN:
            return math.copysign(size - lam, z) / curvature if size > lam + _ENTRY_MARGIN else 0.0
        if along and min(abs(t), size / curvature) >= knee(penalty, lam):
            return z / curvature
    return threshold(penalty, lam, z, curvature)


@kernel
def violation(penalty: Penalty, lam: float, t: float, neg_grad: float) -> float:
    """The distance from `neg_grad` to the subdifferential of J at t; not positive for a zero that should stay."""
    pull = slope(penalty, lam, t)
    return abs(neg_grad) - lam if t == 0.0 else abs(neg_grad - (pull if t > 0.0 else -pull))


@kernel(_nrt=False)
def stationarity_error(penalty: Penalty, lams: np.ndarray, beta: np.ndarray, neg_grad: np.ndarray) -> float:
    worst = 0.0
    for j in range(len(beta)):
        worst = max(worst, violation(penalty, lams[j], beta[j], neg_grad[j]))
    return worst


@kernel(fastmath=VECTORIZE, _nrt=False)
def is_stationary(
    penalty: Penalty, lams: np.ndarray, beta: np.ndarray, neg_grad: np.ndarray, tol: float
) -> bool:
    """`stationarity_error(...) <= tol`, as a count, which vectorizes where a maximum does not."""
    violators = 0
    for j in range(len(beta)):
        violators += violation(penalty, lams[j], beta[j], neg_grad[j]) > tol
    return violators == 0


@kernel(fastmath=VECTORIZE, _nrt=False)
def total_cost(penalty: Penalty, lams: np.ndarray, beta: np.ndarray) -> float:
    total = 0.0
    for j in range(len(beta)):
        total += cost(penalty, lams[j], beta[j])
    return total


@kernel(fastmath=VECTORIZE, _nrt=False)
def explained(beta: np.ndarray, neg_grad: np.ndarray, xy: np.ndarray) -> float:
    """|y|^2 - |y - X beta|^2 - ridge |beta|^2."""
    total = 0.0
    for j in range(len(beta)):
        total += beta[j] * (xy[j] + neg_grad[j])
    return total


@kernel(_nrt=False)
def objective(
    penalty: Penalty, lams: np.ndarray, beta: np.ndarray, neg_grad: np.ndarray, xy: np.ndarray
) -> float:
    """L(beta) for |y| = 1."""
    return 0.5 - 0.5 * explained(beta, neg_grad, xy) + total_cost(penalty, lams, beta)
