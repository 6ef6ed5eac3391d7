"""The cached rows of G = X'X as kernels read them, and the dense working sets cut from them."""

from typing import NamedTuple

import numpy as np

from dist_escape.numerics.jit import kernel
from dist_escape.regression.kernels.penalty import VECTORIZE
from dist_escape.regression.kernels.vectors import (
    assign,
    dot,
    integers,
    padded,
    rough_products,
    subtract_combination,
    subtract_multiple,
    support,
    zeros,
)

_ABSENT = -1.0  # on the diagonal of a working set
# A gradient from float32 is computed again if it reaches this share of its lambda, less its rounding error.
_CLOSE_SHARE, _ROUGHNESS = 0.8, 1e-5


class SparseRows(NamedTuple):
    """Some rows of a matrix. Row k is `values[start[k]:stop[k]]`, or absent if `start[k]` is negative."""

    start: np.ndarray
    stop: np.ndarray
    columns: np.ndarray  # beside `values`, rising within a row; empty if the rows are dense
    values: np.ndarray


class Gram(NamedTuple):
    """G = rows - shift shift' + ridge I. The second term centres a sparse X without filling it in."""

    rows: SparseRows
    shift: np.ndarray  # empty if the rows are dense
    near: SparseRows  # for the rows that searches have asked for, the entries off the diagonal above rho_min in size
    xy: np.ndarray
    # The standardized columns of X end to end, if they are so short that kernels do without `rows`.
    short_columns: np.ndarray
    rough_rows: np.ndarray  # the same numbers in float32, row by row
    diagonal: np.ndarray  # of G, without the ridge
    ridge: float


class WorkingSet(NamedTuple):
    """The problem over `members` alone. Vectors are padded with idle variables to a common width."""

    members: np.ndarray
    gram: np.ndarray  # flat; row i starts at i * width. Only a member that moves needs its row.
    curvatures: np.ndarray  # its diagonal
    xy: np.ndarray
    lams: np.ndarray
    beta: np.ndarray
    neg_grad: np.ndarray


@kernel(_nrt=False)
def has_rows(rows: SparseRows, variables: np.ndarray, wanted: np.ndarray) -> bool:
    """Mark these rows as wanted, and tell whether all are there."""
    complete = True
    for k in variables:
        wanted[k] = True
        complete &= rows.start[k] >= 0
    return complete


@kernel(_nrt=False)
def can_move(gram: Gram, variables: np.ndarray, wanted: np.ndarray) -> bool:
    """Whether the gradient can follow a move of these variables."""
    return len(gram.short_columns) > 0 or has_rows(gram.rows, variables, wanted)


@kernel(forceinline=True, _nrt=False)
def lacks_row(work: WorkingSet, i: int) -> bool:
    return work.gram[i * len(work.beta) + i] == _ABSENT


@kernel
def subtract_rows(gram: Gram, variables: np.ndarray, weights: np.ndarray, neg_grad: np.ndarray) -> None:
    """neg_grad -= weights @ G[variables], from the cached rows."""
    start, stop, columns, values = gram.rows
    for i in range(len(variables)):
        neg_grad[variables[i]] -= gram.ridge * weights[i]
    if len(gram.shift) == 0:
        offsets = integers(len(variables))
        for i in range(len(variables)):
            offsets[i] = start[variables[i]]
        subtract_combination(neg_grad, weights, values, offsets, len(variables))
        return
    mean = 0.0
    for i in range(len(variables)):
        mean += weights[i] * gram.shift[variables[i]]
        for at in range(start[variables[i]], stop[variables[i]]):
            neg_grad[columns[at]] -= weights[i] * values[at]
    subtract_multiple(neg_grad, -mean, gram.shift, np.int64(0))


@kernel
def refresh_gradient(gram: Gram, lams: np.ndarray, beta: np.ndarray, neg_grad: np.ndarray) -> None:
    active = support(beta)
    weights = zeros(len(active))
    for i in range(len(active)):
        weights[i] = beta[active[i]]
    if len(gram.short_columns) == 0:
        assign(neg_grad, gram.xy)
        subtract_rows(gram, active, weights, neg_grad)
        return
    # This pass waits for memory, and nearly all variables are too far from entering to need float64.
    fit = zeros(len(gram.short_columns) // len(beta))
    for k in active:
        subtract_multiple(fit, -beta[k], gram.short_columns, k * len(fit))
    rough = rough_products(fit, gram.rough_rows)
    xy, is_close = gram.xy, np.empty(len(beta))
    for j in range(len(beta)):
        neg_grad[j] = xy[j] - rough[j]
        is_close[j] = (beta[j] != 0.0) | (abs(neg_grad[j]) > _CLOSE_SHARE * lams[j] - _ROUGHNESS)
    for j in support(is_close):
        neg_grad[j] = xy[j] - dot(fit, gram.short_columns, j * len(fit)) - gram.ridge * beta[j]


@kernel
def submatrix(gram: Gram, members: np.ndarray) -> np.ndarray:
    """G over the rising `members`, flat, with rows of `padded(len(members))` numbers, where known."""
    start, stop, columns, values = gram.rows
    size, width = len(members), padded(len(members))
    block, n = np.empty(size * width), len(gram.short_columns) // len(start)
    if n > 0:
        _multiply_short_columns(gram.short_columns, n, members, block)
    for i in range(size):
        k, row = members[i], block[i * width : (i + 1) * width]
        at = start[k]
        if at < 0:
            row[i] = row[i] if n > 0 else _ABSENT
        elif len(gram.shift) == 0:
            for c in range(size):
                row[c] = values[np.uint64(at + members[c])]
        else:
            for c in range(size):
                while at < stop[k] and columns[at] < members[c]:
                    at += 1
                stored = values[at] if at < stop[k] and columns[at] == members[c] else 0.0
                row[c] = stored - gram.shift[k] * gram.shift[members[c]]
        row[i] += gram.ridge if row[i] != _ABSENT else 0.0
        for c in range(size, width):
            row[c] = 0.0
    return block


@kernel(fastmath=VECTORIZE, _nrt=False)
def _multiply_short_columns(columns: np.ndarray, n: int, members: np.ndarray, block: np.ndarray) -> None:
    """Four products at a time, which share the loads of one column."""
    size, width = len(members), padded(len(members))
    for i in range(size):
        own = np.uint64(members[i] * n)
        for c in range(0, i + 1, 4):
            p, q = np.uint64(members[c] * n), np.uint64(members[min(c + 1, i)] * n)
            r, s = np.uint64(members[min(c + 2, i)] * n), np.uint64(members[min(c + 3, i)] * n)
            with_p = with_q = with_r = with_s = 0.0
            for k in range(np.uint64(n)):
                x = columns[own + k]
                with_p, with_q = with_p + x * columns[p + k], with_q + x * columns[q + k]
                with_r, with_s = with_r + x * columns[r + k], with_s + x * columns[s + k]
            at = i * width + c
            block[at], block[at + 1], block[at + 2], block[at + 3] = with_p, with_q, with_r, with_s
    for i in range(size):
        for c in range(i + 1, size):
            block[i * width + c] = block[c * width + i]


@kernel
def restrict(
    gram: Gram, members: np.ndarray, lams: np.ndarray, beta: np.ndarray, neg_grad: np.ndarray
) -> WorkingSet:
    """Copy out the problem over `members`, which must hold every nonzero coefficient."""
    width = padded(len(members))
    block = submatrix(gram, members)
    work = WorkingSet(members, block, zeros(width), zeros(width), zeros(width), zeros(width), zeros(width))
    for i in range(len(members)):
        k = members[i]
        work.curvatures[i] = gram.diagonal[k] + gram.ridge
        work.xy[i], work.lams[i], work.beta[i], work.neg_grad[i] = gram.xy[k], lams[k], beta[k], neg_grad[k]
    return work


@kernel
def write_back(
    gram: Gram, work: WorkingSet, lams: np.ndarray, beta: np.ndarray, neg_grad: np.ndarray
) -> None:
    for i in range(len(work.members)):
        beta[work.members[i]] = work.beta[i]
    refresh_gradient(gram, lams, beta, neg_grad)
