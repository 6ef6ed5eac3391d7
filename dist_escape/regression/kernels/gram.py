"""The cached rows of G = X'X as kernels read them, and the dense working sets cut from them."""

from typing import NamedTuple

import numpy as np

from dist_escape.numerics.jit import kernel
from dist_escape.regression.kernels.vectors import (
    assign,
    dot,
    integers,
    padded,
    subtract_combination,
    subtract_multiple,
    support,
    zeros,
)

_ABSENT = -1.0  # on the diagonal of a working set


class SparseRows(NamedTuple):
    """Some rows of a matrix. Row k is `values[start[k]:stop[k]]`, or absent if `start[k]` is negative."""

    start: np.ndarray
    stop: np.ndarray
    columns: np.ndarray  # beside `values`, rising within a row; empty if the rows are dense
    values: np.ndarray


class Gram(NamedTuple):
    """G = rows - shift shift'. The second term centres a sparse X without filling it in."""

    rows: SparseRows
    shift: np.ndarray  # empty if the rows are dense
    near: SparseRows  # for each row present, the entries off the diagonal above rho_min in size
    xy: np.ndarray
    # The standardized columns of X end to end, if they are so short that kernels do without absent rows.
    short_columns: np.ndarray


class WorkingSet(NamedTuple):
    """The problem over `members` alone. Vectors are padded with idle variables to a common width."""

    members: np.ndarray
    gram: np.ndarray  # flat; row i starts at i * width. Only a member that moves needs its row.
    xy: np.ndarray
    lams: np.ndarray
    beta: np.ndarray
    neg_grad: np.ndarray


@kernel
def has_rows(gram: Gram, variables: np.ndarray, wanted: np.ndarray) -> bool:
    """Mark these rows as wanted, and tell whether all are cached."""
    complete = True
    for k in variables:
        wanted[k] = True
        complete &= gram.rows.start[k] >= 0
    return complete


@kernel
def can_move(gram: Gram, variables: np.ndarray, wanted: np.ndarray) -> bool:
    """Whether `subtract_rows` can serve these variables."""
    return len(gram.short_columns) > 0 or has_rows(gram, variables, wanted)


@kernel(inline="always")
def lacks_row(work: WorkingSet, i: int) -> bool:
    return work.gram[i * len(work.beta) + i] == _ABSENT


@kernel
def subtract_rows(gram: Gram, variables: np.ndarray, weights: np.ndarray, neg_grad: np.ndarray) -> None:
    """neg_grad -= weights @ G[variables]."""
    start, stop, columns, values = gram.rows
    if len(gram.shift) == 0:
        offsets, cached = integers(len(variables)), True
        for i in range(len(variables)):
            offsets[i] = start[variables[i]]
            cached &= offsets[i] >= 0
        if cached:
            subtract_combination(neg_grad, weights, values, offsets, len(variables))
            return
        n = len(gram.short_columns) // len(neg_grad)
        residual = zeros(n)
        for i in range(len(variables)):
            subtract_multiple(residual, weights[i], gram.short_columns, variables[i] * n)
        for j in range(len(neg_grad)):
            neg_grad[j] += dot(residual, gram.short_columns, j * n)
        return
    mean = 0.0
    for i in range(len(variables)):
        mean += weights[i] * gram.shift[variables[i]]
        for at in range(start[variables[i]], stop[variables[i]]):
            neg_grad[columns[at]] -= weights[i] * values[at]
    subtract_multiple(neg_grad, -mean, gram.shift, np.int64(0))


@kernel
def refresh_gradient(gram: Gram, beta: np.ndarray, neg_grad: np.ndarray) -> None:
    active = support(beta)
    weights = zeros(len(active))
    for i in range(len(active)):
        weights[i] = beta[active[i]]
    assign(neg_grad, gram.xy)
    subtract_rows(gram, active, weights, neg_grad)


@kernel
def submatrix(gram: Gram, members: np.ndarray) -> np.ndarray:
    """G over the rising `members`, flat, with rows of `padded(len(members))` numbers, where known."""
    start, stop, columns, values = gram.rows
    size, width = len(members), padded(len(members))
    block, n = np.empty(size * width), len(gram.short_columns) // len(start)
    for i in range(size):
        k, row = members[i], block[i * width : (i + 1) * width]
        at = start[k]
        if at < 0 and n > 0:
            column = gram.short_columns[k * n : (k + 1) * n]
            for c in range(size):
                row[c] = block[c * width + i] if c < i else dot(column, gram.short_columns, members[c] * n)
        elif at < 0:
            row[i] = _ABSENT
        elif len(gram.shift) == 0:
            for c in range(size):
                row[c] = values[np.uint64(at + members[c])]
        else:
            for c in range(size):
                while at < stop[k] and columns[at] < members[c]:
                    at += 1
                stored = values[at] if at < stop[k] and columns[at] == members[c] else 0.0
                row[c] = stored - gram.shift[k] * gram.shift[members[c]]
        for c in range(size, width):
            row[c] = 0.0
    return block


@kernel
def restrict(
    gram: Gram, members: np.ndarray, lams: np.ndarray, beta: np.ndarray, neg_grad: np.ndarray
) -> WorkingSet:
    """Copy out the problem over `members`, which must hold every nonzero coefficient."""
    width = padded(len(members))
    block = submatrix(gram, members)
    work = WorkingSet(members, block, zeros(width), zeros(width), zeros(width), zeros(width))
    for i in range(len(members)):
        k = members[i]
        work.xy[i], work.lams[i], work.beta[i], work.neg_grad[i] = gram.xy[k], lams[k], beta[k], neg_grad[k]
    return work


@kernel
def write_back(gram: Gram, work: WorkingSet, beta: np.ndarray, neg_grad: np.ndarray) -> None:
    for i in range(len(work.members)):
        beta[work.members[i]] = work.beta[i]
    refresh_gradient(gram, beta, neg_grad)
