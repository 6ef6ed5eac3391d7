"""The exact step of the paper's appendix: the best beta_j together with a scale v for a set E of others.

With c = sum over E of beta_k x_k, and t the residual before x_j and c are subtracted, minimize

    f(b, v) = 0.5 b^2 + 0.5 cc v^2 + cx b v - xt b - ct v + J(b) + sum over E of J(v beta_k).
"""

from typing import NamedTuple

import numpy as np

from dist_escape.numerics.jit import kernel
from dist_escape.regression.kernels.penalty import TIE, knee, penalty, threshold

# Below this share of |beta_E|^2 a curvature is rounding noise. A piece that flat has its least
# value at an end, which belongs to the next piece too.
_FLAT = 1e-11
_END_SLACK = 1e-9


class Plane(NamedTuple):
    """The inner products among x_j, c and t."""

    cc: float
    cx: float
    ct: float
    xt: float


@kernel
def exact_step(
    plane: Plane, current: float, lam: float, gamma: float, sizes: np.ndarray, lams: np.ndarray
) -> tuple[float, float, float]:
    """The minimizer (b, v) of f, and its gain over (`current`, 1).

    `sizes` holds the nonzero |beta_k| of E and `lams` their lambdas, by rising lams / sizes: the
    order in which they reach their knees as |v| grows.
    """
    cc, cx, ct, xt = plane
    # Between two knees the penalty of E is flat + linear |v| - 0.5 concave v^2.
    flat, linear, before, norm = 0.0, 0.0, 0.0, 0.0
    for k in range(len(sizes)):
        linear += lams[k] * sizes[k]
        norm += sizes[k] * sizes[k]
        before += penalty(sizes[k], lams[k], gamma)
    concave = norm / gamma
    before += _loss(plane, current, 1.0) + penalty(current, lam, gamma)
    best, best_b, best_v = before, current, 1.0
    b = threshold(xt, lam, gamma)
    at_kink = _loss(plane, b, 0.0) + penalty(b, lam, gamma)
    if at_kink < best - TIE:
        best, best_b, best_v = at_kink, b, 0.0
    stretch, low = 1.0 / (1.0 - 1.0 / gamma), 0.0
    for k in range(len(sizes) + 1):
        high = knee(lams[k], gamma) / sizes[k] if k < len(sizes) else np.inf
        # b = psi + xi v: at zero, beyond its knee, and short of it on either side.
        for psi, xi in (
            (0.0, 0.0),
            (xt, -cx),
            ((xt - lam) * stretch, -cx * stretch),
            ((xt + lam) * stretch, -cx * stretch),
        ):
            curvature = cc + cx * xi - concave
            if curvature <= _FLAT * norm:
                continue
            # Of the two signs of v, only this one can have a stationary point.
            side = 1.0 if ct > cx * psi else -1.0
            drive = side * (ct - cx * psi) - linear
            if not low * curvature * (1.0 - _END_SLACK) <= drive <= high * curvature * (1.0 + _END_SLACK):
                continue
            # The best b for this v is taken afresh, so a wrong guess of its branch is merely not the best.
            size = min(max(drive / curvature, low), high)
            b = threshold(xt - cx * side * size, lam, gamma)
            value = _loss(plane, b, side * size) + penalty(b, lam, gamma)
            value += flat + size * (linear - 0.5 * concave * size)
            if value < best - TIE:
                best, best_b, best_v = value, b, side * size
        if high == np.inf:
            break
        last = k + 1 == len(sizes)
        flat += 0.5 * lams[k] * knee(lams[k], gamma)
        linear = 0.0 if last else linear - lams[k] * sizes[k]
        concave = 0.0 if last else concave - sizes[k] * sizes[k] / gamma
        low = high
    return best_b, best_v, before - best


@kernel
def _loss(plane: Plane, b: float, v: float) -> float:
    return b * (0.5 * b + plane.cx * v - plane.xt) + v * (0.5 * plane.cc * v - plane.ct)
