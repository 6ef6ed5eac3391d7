"""The paper's searches: one pass of exact (beta_j, v) steps over j = 1, ..., d.

A pass reads only the rows of G that belong to nonzero coefficients. Variables that it brings in join
the sets E_j in the next pass, and the last pass, which changes nothing, therefore tries every step in full.
"""

import numpy as np

from dist_escape.numerics.jit import kernel
from dist_escape.regression.kernels.descent import GridPoint
from dist_escape.regression.kernels.gram import Gram, can_move, refresh_gradient, submatrix, subtract_rows
from dist_escape.regression.kernels.penalty import TIE
from dist_escape.regression.kernels.searches.step import Plane, exact_step
from dist_escape.regression.kernels.vectors import integers, padded, support, zeros

# A pass goes on after a step for which a row is lacking, to ask for a few in one batch. Not for all:
# most of the later steps gain only because that one was not taken.
_ROWS_ASKED_AT_ONCE = 4


@kernel
def scale_all(gram: Gram, point: GridPoint, least_gain: float) -> bool:
    """Take the best step with E_j = all others: each one changes all of beta. False if rows are lacking."""
    lams, penalty, _, _, beta, neg_grad, _ = point
    active = support(beta)
    order = _knee_order(active, lams, beta)
    # With X beta as the fit: fit'fit and fit'y. Then no product needs G.
    fit_fit = fit_y = 0.0
    sizes, their_lams = zeros(len(active)), zeros(len(active))
    for k in active:
        fit_fit += beta[k] * (gram.xy[k] - neg_grad[k])
        fit_y += beta[k] * gram.xy[k]
    scaled, count, left_out = integers(len(active) + 1), 0, True
    best_gain, best_j, best_b, best_v = least_gain, -1, 0.0, 1.0
    for j in range(len(beta)):
        if left_out or beta[j] != 0.0:
            count, left_out = 0, beta[j] != 0.0
            for i in order:
                if active[i] != j:
                    sizes[count], their_lams[count] = abs(beta[active[i]]), lams[active[i]]
                    count += 1
        if count == 0:
            continue
        xx = gram.diagonal[j] + gram.ridge
        cx = gram.xy[j] - neg_grad[j] - xx * beta[j]
        cc = fit_fit - beta[j] * (2.0 * cx + xx * beta[j])
        plane = Plane(cc, cx, fit_y - beta[j] * gram.xy[j], gram.xy[j], xx)
        b, v, gain = exact_step(plane, beta[j], lams[j], penalty, sizes[:count], their_lams[:count])
        if gain > best_gain + TIE:
            best_gain, best_j, best_b, best_v = gain, j, b, v
    if best_j < 0:
        return True
    count = 0
    for k in active:
        scaled[count] = k
        count += k != best_j
    return _take_step(gram, point, scaled[: count + 1], best_j, best_b, best_v)


@kernel
def scale_selected(gram: Gram, point: GridPoint, least_gain: float) -> bool:
    """Take each step that gains, with E_j = the variables near j. False if rows of G are lacking."""
    lams, penalty, _, _, beta, neg_grad, _ = point
    active = support(beta)
    among, width = submatrix(gram, active), padded(len(active))
    bounds, neighbours, correlations = _active_neighbours(gram, active, _knee_order(active, lams, beta))
    chosen, scaled = integers(len(active)), integers(len(active) + 1)
    weights, sizes, their_lams = zeros(len(active)), zeros(len(active)), zeros(len(active))
    moved, lacking = False, 0
    for j in range(len(beta)):
        count, cx, cc, c_residual = 0, 0.0, 0.0, 0.0
        for at in range(bounds[j], bounds[j + 1]):
            k = active[neighbours[at]]
            if beta[k] != 0.0:
                chosen[count] = neighbours[at]
                cx += beta[k] * correlations[at]
                c_residual += beta[k] * neg_grad[k]
                count += 1
        if count == 0:
            continue
        if moved:
            _sort_by_knee(chosen[:count], active, lams, beta)
        for i in range(count):
            k, row = active[chosen[i]], chosen[i] * width
            scaled[i], weights[i], sizes[i], their_lams[i] = k, beta[k], abs(beta[k]), lams[k]
            cross = 0.0
            for other in range(i):
                cross += weights[other] * among[np.uint64(row + chosen[other])]
            cc += beta[k] * ((gram.diagonal[k] + gram.ridge) * beta[k] + 2.0 * cross)
        xx = gram.diagonal[j] + gram.ridge
        plane = Plane(cc, cx, c_residual + cc + beta[j] * cx, neg_grad[j] + xx * beta[j] + cx, xx)
        b, v, gain = exact_step(plane, beta[j], lams[j], penalty, sizes[:count], their_lams[:count])
        if gain > least_gain:
            lacking += not _take_step(gram, point, scaled[: count + 1], j, b, v)
            moved = True
            if lacking == _ROWS_ASKED_AT_ONCE:
                break
    return lacking == 0


@kernel
def _take_step(gram: Gram, point: GridPoint, variables: np.ndarray, j: int, b: float, v: float) -> bool:
    """Set beta_j = b and scale `variables` by v. Their last entry is spare, and is given to j."""
    variables[-1] = j
    if not can_move(gram, variables, point.wanted):
        return False
    changes = zeros(len(variables))
    for i in range(len(variables)):
        k = variables[i]
        new = b if k == j else v * point.beta[k]
        changes[i], point.beta[k] = new - point.beta[k], new
    if len(gram.short_columns):
        refresh_gradient(gram, point.lams, point.beta, point.neg_grad)
    else:
        subtract_rows(gram, variables, changes, point.neg_grad)
    return True


@kernel
def _knee_order(active: np.ndarray, lams: np.ndarray, beta: np.ndarray) -> np.ndarray:
    order = integers(len(active))
    for i in range(len(active)):
        order[i] = i
    _sort_by_knee(order, active, lams, beta)
    return order


@kernel(_nrt=False)
def _sort_by_knee(order: np.ndarray, active: np.ndarray, lams: np.ndarray, beta: np.ndarray) -> None:
    """Sort positions in `active` by rising lam / |beta|. By insertion: mostly they are nearly in order."""
    for i in range(1, len(order)):
        entry, at = order[i], i
        k = active[entry]
        while at > 0:
            other = active[order[at - 1]]
            if lams[other] * abs(beta[k]) <= lams[k] * abs(beta[other]):
                break
            order[at] = order[at - 1]
            at -= 1
        order[at] = entry


@kernel
def _active_neighbours(
    gram: Gram, active: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The transpose of the near entries: for each j, its neighbours' positions in `active`, in `order`."""
    start, stop, columns, values = gram.near
    bounds = integers(len(start) + 2)
    for j in range(len(bounds)):
        bounds[j] = 0
    for k in active:
        for at in range(start[k], stop[k]):
            bounds[columns[at] + 2] += 1
    for j in range(2, len(bounds)):
        bounds[j] += bounds[j - 1]
    neighbours, correlations = integers(bounds[-1]), np.empty(bounds[-1])
    for i in order:
        for at in range(start[active[i]], stop[active[i]]):
            place = bounds[columns[at] + 1]
            neighbours[place], correlations[place] = i, values[at]
            bounds[columns[at] + 1] += 1
    return bounds, neighbours, correlations
