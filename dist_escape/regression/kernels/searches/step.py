"""The exact step of the paper's appendix: the best beta_j together with a scale v for a set E of others.

With c = sum over E of beta_k x_k, and t the residual before x_j and c are subtracted, minimize

    f(b, v) = 0.5 xx b^2 + 0.5 cc v^2 + cx b v - xt b - ct v + J(b) + sum over E of J(v beta_k).
"""

from typing import NamedTuple

import numpy as np

from dist_escape.numerics.jit import kernel
from dist_escape.regression.kernels.penalty import TIE, Penalty, cost, knee, threshold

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
    xx: float


@kernel(_nrt=False)
def exact_step(
    plane: Plane, current: float, lam: float, penalty: Penalty, sizes: np.ndarray, lams: np.ndarray
) -> tuple[float, float, float]:
    """The minimizer (b, v) of f, and its gain over (`current`, 1).

    `sizes` holds the nonzero |beta_k| of E and `lams` their lambdas, by rising lams / sizes: the
    order in which they reach each of their knots as |v| grows.
    """
    cc, cx, ct, xt, xx = plane
    concavity, count = penalty.concavity, len(sizes)
    # Between two knots the penalty of E is flat + linear |v| - 0.5 concave v^2.
    flat, linear, concave, before, norm = 0.0, 0.0, 0.0, 0.0, 0.0
    for k in range(count):
        linear += lams[k] * sizes[k]
        norm += sizes[k] * sizes[k]
        before += cost(penalty, lams[k], sizes[k])
    before += _loss(plane, current, 1.0) + cost(penalty, lam, current)
    best, best_b, best_v = before, current, 1.0
    b = threshold(penalty, lam, xt, xx)
    at_kink = _loss(plane, b, 0.0) + cost(penalty, lam, b)
    if at_kink < best - TIE:
        best, best_b, best_v = at_kink, b, 0.0
    inverse, stretch = 1.0 / xx, 1.0 / (xx - concavity) if xx > concavity else 0.0
    pull = lam * (1.0 + concavity * penalty.onset)
    # b = psi + xi v: at zero, on its flat piece, and on either side on its concave and its straight piece.
    branches = (
        (0.0, 0.0),
        (xt * inverse, -cx * inverse),
        ((xt - pull) * stretch, -cx * stretch),
        ((xt + pull) * stretch, -cx * stretch),
        ((xt - lam) * inverse, -cx * inverse),
        ((xt + lam) * inverse, -cx * inverse),
    )
    bent, level, low = 0, 0, 0.0  # how many of E have passed their first knot, and their knee
    while True:
        next_bend = penalty.onset * lams[bent] / sizes[bent] if bent < count else np.inf
        next_knee = knee(penalty, lams[level]) / sizes[level] if level < bent else np.inf
        high = min(next_bend, next_knee)
        for branch in range(0 if high <= low else 6 if penalty.onset > 0.0 else 4):
            psi, xi = branches[branch]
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
            b = threshold(penalty, lam, xt - cx * side * size, xx)
            value = _loss(plane, b, side * size) + cost(penalty, lam, b)
            value += flat + size * (linear - 0.5 * concave * size)
            if value < best - TIE:
                best, best_b, best_v = value, b, side * size
        if high == np.inf:
            break
        k, sign = (bent, 1.0) if next_bend <= next_knee else (level, -1.0)
        onset = penalty.onset * lams[k]
        flat -= sign * 0.5 * concavity * onset * onset
        linear += sign * concavity * onset * sizes[k]
        concave += sign * concavity * sizes[k] * sizes[k]
        if sign > 0.0:
            bent += 1
        else:
            level += 1
            flat += cost(penalty, lams[k], np.inf)
            linear = linear - lams[k] * sizes[k] if level < count else 0.0
            concave = concave if level < bent else 0.0
        low = high
    return best_b, best_v, before - best


@kernel
def _loss(plane: Plane, b: float, v: float) -> float:
    return b * (0.5 * plane.xx * b + plane.cx * v - plane.xt) + v * (0.5 * plane.cc * v - plane.ct)
