"""The MC+ penalty: J(t) = lam |t| - t^2 / (2 gamma) up to the knee |t| = gamma lam, and flat beyond."""

import math

import numpy as np

from dist_escape.numerics.jit import kernel

# Free to reorder sums and fuse products, but not to assume that gamma is finite.
VECTORIZE = {"reassoc", "contract", "nsz"}
# A copy of an active column sits exactly on its threshold, and rounding must not let it in.
_ENTRY_MARGIN = 1e-13
# Moves whose objectives are this close are tied, as those of duplicate columns are. The first wins, not rounding.
TIE = 1e-13


@kernel
def knee(lam: float, gamma: float) -> float:
    # An unpenalized variable of the lasso would give 0 * inf.
    return gamma * lam if lam > 0.0 else 0.0


@kernel
def penalty(t: float, lam: float, gamma: float) -> float:
    size = min(abs(t), knee(lam, gamma))
    return size * (lam - 0.5 * size / gamma)


@kernel
def threshold(z: float, lam: float, gamma: float) -> float:
    """The t that minimizes 0.5 (t - z)^2 + J(t)."""
    if abs(z) <= lam + _ENTRY_MARGIN:
        return 0.0
    if abs(z) >= knee(lam, gamma):
        return z
    # As a product, so that the slow division moves out of the caller's loop.
    return (z - math.copysign(lam, z)) * (1.0 / (1.0 - 1.0 / gamma))


@kernel
def violation(t: float, neg_grad: float, lam: float, inverse_gamma: float) -> float:
    """The distance from `neg_grad` to the subdifferential of J at t; not positive for a zero that should stay."""
    slope = max(lam - abs(t) * inverse_gamma, 0.0)
    return abs(neg_grad) - lam if t == 0.0 else abs(neg_grad - (slope if t > 0.0 else -slope))


@kernel
def stationarity_error(beta: np.ndarray, neg_grad: np.ndarray, lams: np.ndarray, gamma: float) -> float:
    worst = 0.0
    for j in range(len(beta)):
        worst = max(worst, violation(beta[j], neg_grad[j], lams[j], 1.0 / gamma))
    return worst


@kernel(fastmath=VECTORIZE)
def is_stationary(beta: np.ndarray, neg_grad: np.ndarray, lams: np.ndarray, gamma: float, tol: float) -> bool:
    """`stationarity_error(...) <= tol`, as a count, which vectorizes where a maximum does not."""
    violators = 0
    for j in range(len(beta)):
        violators += violation(beta[j], neg_grad[j], lams[j], 1.0 / gamma) > tol
    return violators == 0


@kernel(fastmath=VECTORIZE)
def explained(beta: np.ndarray, neg_grad: np.ndarray, xy: np.ndarray) -> float:
    """|y|^2 - |y - X beta|^2."""
    total = 0.0
    for j in range(len(beta)):
        total += beta[j] * (xy[j] + neg_grad[j])
    return total


@kernel
def objective(
    beta: np.ndarray, neg_grad: np.ndarray, xy: np.ndarray, lams: np.ndarray, gamma: float
) -> float:
    """L(beta) for |y| = 1."""
    total = 0.5 - 0.5 * explained(beta, neg_grad, xy)
    for j in range(len(beta)):
        if beta[j] != 0.0:
            total += penalty(beta[j], lams[j], gamma)
    return total
