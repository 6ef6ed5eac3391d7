"""The swap search: drop an active variable, add an inactive one, or both, and refit the rest.

With the other penalties replaced by their tangents, the cost of every such move follows from the
inverse of G on the support. The most promising few are polished by coordinate descent.
"""

from typing import NamedTuple

import numpy as np

from dist_escape.numerics.jit import kernel
from dist_escape.regression.kernels.descent import GridPoint, solve_working_set
from dist_escape.regression.kernels.gram import Gram, WorkingSet, lacks_row, restrict, write_back
from dist_escape.regression.kernels.penalty import TIE, VECTORIZE, Penalty, cost, objective, slope
from dist_escape.regression.kernels.vectors import (
    assign,
    integers,
    largest,
    subtract_multiple,
    subtract_short_rows,
    support,
    zeros,
)

_CANDIDATES = 200  # inactive variables that may come in
_POLISHED = 3  # moves tried before the search gives up
_MOST_MOVES = 200
# A variable with less variance than this left over by the support counts as a copy of it.
_COLLINEAR = 1e-6
# Enough to tell whether a move pays. The caller finishes the descent.
_POLISH_TOL_SHARE = 1e-3
_POLISH_SWEEPS = 100


class _Tableau(NamedTuple):
    """G of a working set, eliminated on a basis S: the support, less any collinear variables.

    Row i of S holds inverse(G_SS) in the columns of S, and in every other column c the
    coefficient of x_i in the regression of x_c on S.
    """

    rows: np.ndarray
    in_basis: np.ndarray  # 1 or 0
    variance: np.ndarray  # of x_c, left over by S


@kernel
def swap(gram: Gram, point: GridPoint, least_gain: float) -> bool:
    """Make moves for as long as they gain. False if rows of G are lacking."""
    lams, penalty, _, _, beta, neg_grad, wanted = point
    members = largest(screening_scores(gram, lams, beta, neg_grad), 0.0, len(support(beta)) + _CANDIDATES)
    if len(members) == 0:
        return True
    work = restrict(gram, members, lams, beta, neg_grad)
    width = len(work.beta)
    tableau = _Tableau(np.empty(len(work.gram)), zeros(width), zeros(width))
    for i in range(len(members)):
        tableau.variance[i] = work.curvatures[i]
    trial = WorkingSet(members, work.gram, work.curvatures, work.xy, work.lams, zeros(width), zeros(width))
    tol = 0.0
    for i in range(len(members)):
        tol = max(tol, _POLISH_TOL_SHARE * work.lams[i])
    value, moves = objective(penalty, work.lams, work.beta, work.neg_grad, work.xy), 0
    while moves < _MOST_MOVES:
        _follow_support(work, tableau)
        costs, partners = _score_moves(work, tableau, penalty)
        gained = False
        for _ in range(_POLISHED):
            best = 0
            for i in range(len(costs)):
                best = i if costs[i] < costs[best] - TIE else best
            if costs[best] == np.inf:
                break
            costs[best] = np.inf
            dropped, added = (best, partners[best]) if tableau.in_basis[best] else (-1, best)
            if added >= 0:
                wanted[members[added]] = True
                if lacks_row(work, added):
                    return False
            _make_move(work, tableau, dropped, added, trial)
            if solve_working_set(trial, penalty, tol, np.int64(_POLISH_SWEEPS), wanted, 0.0) == 0:
                return False
            polished = objective(penalty, work.lams, trial.beta, trial.neg_grad, work.xy)
            if polished < value - least_gain and _differs(work.beta, trial.beta):
                value, gained = polished, True
                break
        if not gained:
            break
        assign(work.beta, trial.beta)
        assign(work.neg_grad, trial.neg_grad)
        moves += 1
    if moves:
        write_back(gram, work, lams, beta, neg_grad)
    return True


@kernel(_nrt=False)
def _differs(beta: np.ndarray, other: np.ndarray) -> bool:
    """Whether the signs differ. A trial that falls back to the same ones has only converged further."""
    changes = 0
    for i in range(len(beta)):
        changes += (beta[i] > 0.0) != (other[i] > 0.0) or (beta[i] < 0.0) != (other[i] < 0.0)
    return changes > 0


@kernel
def screening_scores(gram: Gram, lams: np.ndarray, beta: np.ndarray, neg_grad: np.ndarray) -> np.ndarray:
    """Each variable's gradient over its lambda, now or once a near variable is dropped. Infinite on the support."""
    start, stop, columns, values = gram.near
    scores = zeros(len(beta))
    for k in range(len(beta)):
        scores[k] = max(scores[k], abs(neg_grad[k]))
        if beta[k] != 0.0 and start[k] >= 0:
            for at in range(start[k], stop[k]):
                j = columns[at]
                scores[j] = max(scores[j], abs(neg_grad[j] + values[at] * beta[k]))
    for k in range(len(beta)):
        scores[k] = np.inf if beta[k] != 0.0 else scores[k] / max(lams[k], 1e-9)
    return scores


@kernel
def _follow_support(work: WorkingSet, tableau: _Tableau) -> None:
    for i in range(len(work.members)):
        if tableau.in_basis[i] and work.beta[i] == 0.0:
            _pivot_out(tableau, i)
    for i in range(len(work.members)):
        if not tableau.in_basis[i] and work.beta[i] != 0.0 and tableau.variance[i] > _COLLINEAR:
            _pivot_in(work, tableau, i)


@kernel(fastmath=VECTORIZE)
def _pivot_in(work: WorkingSet, tableau: _Tableau, j: int) -> None:
    rows, in_basis, variance = tableau
    width = len(variance)
    row, weights, offsets, count = rows[j * width : (j + 1) * width], zeros(width), integers(width), 0
    for c in range(width):
        row[c] = 0.0 if in_basis[c] else work.gram[j * width + c]
        if in_basis[c]:
            weights[count], offsets[count] = work.gram[j * width + c], c * width
            count += 1
    subtract_short_rows(row, weights, rows, offsets, count)
    inverse = 1.0 / variance[j]
    for c in range(width):
        variance[c] -= row[c] * row[c] * inverse
        row[c] *= inverse
    row[j] = inverse
    for k in range(count):
        other = rows[offsets[k] : offsets[k] + width]
        weight, other[j] = other[j], 0.0
        subtract_multiple(other, weight, rows, j * width)
    in_basis[j] = 1.0


@kernel(fastmath=VECTORIZE, _nrt=False)
def _pivot_out(tableau: _Tableau, i: int) -> None:
    rows, in_basis, variance = tableau
    width = len(variance)
    row = rows[i * width : (i + 1) * width]
    in_basis[i], inverse = 0.0, 1.0 / row[i]
    for k in range(width):
        variance[k] += row[k] * row[k] * inverse
        if in_basis[k]:
            other = rows[k * width : (k + 1) * width]
            weight = other[i] * inverse
            subtract_multiple(other, weight, rows, i * width)
            other[i] = -weight
    variance[i] = inverse


@kernel(fastmath=VECTORIZE)
def _score_moves(work: WorkingSet, tableau: _Tableau, penalty: Penalty) -> tuple[np.ndarray, np.ndarray]:
    """For a member of the basis, the cost of its best exit and who then enters (or -1). For others, of entry."""
    members, _, _, _, lams, beta, neg_grad = work
    rows, in_basis, variance = tableau
    width = len(beta)
    costs, partners, entry_fee, entries = zeros(width), integers(width), zeros(width), zeros(width)
    for c in range(width):
        may_enter = c < len(members) and beta[c] == 0.0
        entry_fee[c] = cost(penalty, lams[c], np.inf) if may_enter else np.inf
        costs[c] = entry_fee[c] - 0.5 * neg_grad[c] ** 2 / variance[c] if variance[c] > _COLLINEAR else np.inf
    for i in range(len(members)):
        if not in_basis[i]:
            continue
        row = rows[i * width : (i + 1) * width]
        inverse = 1.0 / row[i]
        for c in range(width):
            freed, room = neg_grad[c] + row[c] * beta[i] * inverse, variance[c] + row[c] * row[c] * inverse
            entries[c] = entry_fee[c] - 0.5 * freed * freed / room if room > _COLLINEAR else np.inf
        entry, partners[i] = 0.0, -1
        for c in range(width):
            if entries[c] < entry - TIE:
                entry, partners[i] = entries[c], c
        refund = cost(penalty, lams[i], beta[i]) - abs(beta[i]) * slope(penalty, lams[i], beta[i])
        costs[i] = 0.5 * beta[i] ** 2 * inverse - refund + entry if lams[i] > 0.0 else np.inf
    return costs, partners


@kernel(_nrt=False)
def _make_move(work: WorkingSet, tableau: _Tableau, dropped: int, added: int, trial: WorkingSet) -> None:
    """Put into `trial` the least-squares response of the basis to the move. Either variable may be -1."""
    rows, in_basis, variance = tableau
    width = len(variance)
    entering = leaving = 0.0
    if added >= 0:
        freed, room = work.neg_grad[added], variance[added]
        if dropped >= 0:
            share = rows[dropped * width + added] / rows[dropped * width + dropped]
            freed += share * work.beta[dropped]
            room += share * rows[dropped * width + added]
        entering = freed / room
    if dropped >= 0:
        rest = work.beta[dropped] - (entering * rows[dropped * width + added] if added >= 0 else 0.0)
        leaving = rest / rows[dropped * width + dropped]
    assign(trial.beta, work.beta)
    assign(trial.neg_grad, work.neg_grad)
    for i in range(len(work.members)):
        change = entering if i == added else 0.0
        if i == dropped:
            change = -work.beta[i]
        elif in_basis[i]:
            change -= entering * rows[i * width + added] if added >= 0 else 0.0
            change -= leaving * rows[i * width + dropped] if dropped >= 0 else 0.0
        if change != 0.0:
            trial.beta[i] += change
            subtract_multiple(trial.neg_grad, change, work.gram, i * width)
