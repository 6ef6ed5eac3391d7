"""A row's loss on its ratings, x' A x - 2 b' x + t't, and its derivatives, in one pass that never forms A."""

from typing import NamedTuple

import numpy as np

from dist_escape.factorization.kernels.equations import Observations
from dist_escape.numerics.jit import kernel
from dist_escape.numerics.vectors import (
    dot_four_rows,
    flush_denormals,
    lanes,
    load,
    pointer_to,
    restore_denormals,
    splat,
    store,
)

_STRETCH_BYTES = 2**14  # of opposite rows, which are then still in the first cache for their second use
_SPARE = 3


class _Stretch(NamedTuple):
    """Some ratings of a row, and spare ones that weigh nothing, so that they can be taken four at a time."""

    addresses: np.ndarray
    weights: np.ndarray
    errors: np.ndarray


def quadratic_terms(
    observed: Observations, vectors: np.ndarray, with_product: bool, is_point: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each padded row x of `vectors`: the loss, b - A x, and the diagonal of A.

    Unless x `is_point`, it is a direction: b and t count as 0, and the diagonal is left empty.
    """
    (n_rows, width), dtype = vectors.shape, vectors.dtype
    product, diagonal = (
        np.zeros((n_rows * is_wanted, width), dtype) for is_wanted in (with_product, is_point)
    )
    values, size = np.empty(n_rows), 4 * max(1, _STRETCH_BYTES // (4 * width * dtype.itemsize)) + _SPARE
    stretch = _Stretch(np.empty(size, np.int64), np.empty(size, dtype), np.empty(size, dtype))
    _over_ratings(observed, vectors, stretch, values, product, diagonal)
    return values, product, diagonal


@kernel(fastmath={"reassoc", "contract"}, _nrt=False)
def _over_ratings(
    observed: Observations,
    vectors: np.ndarray,
    stretch: _Stretch,
    values: np.ndarray,
    product: np.ndarray,
    diagonal: np.ndarray,
) -> None:
    indptr, (addresses, weights, errors) = observed.indptr, stretch
    mode, width, most = flush_denormals(), vectors.shape[1], len(errors) - _SPARE
    for row in range(len(vectors)):
        value = 0.0
        for first in range(indptr[row], indptr[row + 1], most):
            count, start = min(most, indptr[row + 1] - first), np.uint64(first)
            for k in range(np.uint64(count)):
                addresses[k] = observed.addresses[observed.columns[start + k]]
            for k in range(np.uint64(count), np.uint64(count + _SPARE)):
                addresses[k] = addresses[0]
            for at in range(0, count, 4):
                dot_four_rows(vectors, row * width, _four(addresses, at), width, errors, at)
            for k in range(np.uint64(count)):
                weights[k] = observed.weights[start + k] if len(observed.weights) else 1
            for k in range(np.uint64(count if len(diagonal) else 0)):
                target, prediction = np.float64(observed.values[start + k]), np.float64(errors[k])
                errors[k] = error = target - weights[k] * prediction
                value += target * target - prediction * (error + target)
            curvature = errors.dtype.type(0)
            for k in range(np.uint64(0 if len(diagonal) else count)):
                curvature += weights[k] * errors[k] * errors[k]
                errors[k] *= -weights[k]
            value += curvature
            for k in range(np.uint64(count), np.uint64(count + _SPARE)):
                errors[k] = weights[k] = 0
            for at in range(0, count if len(product) else 0, 4):
                _add_four(stretch, at, product, diagonal, row)
        values[row] = value
    restore_denormals(mode)


@kernel(forceinline=True, _nrt=False)
def _four(values: np.ndarray, at: int) -> tuple[int, int, int, int]:
    k = np.uint64(at)
    return values[k], values[k + np.uint64(1)], values[k + np.uint64(2)], values[k + np.uint64(3)]


@kernel(forceinline=True, _nrt=False)
def _add_four(stretch: _Stretch, at: int, product: np.ndarray, diagonal: np.ndarray, row: int) -> None:
    rows, weights, errors = _four(stretch.addresses, at), stretch.weights, stretch.errors
    first, second = pointer_to(rows[0], product), pointer_to(rows[1], product)
    third, fourth = pointer_to(rows[2], product), pointer_to(rows[3], product)
    a, b, c, d = splat(errors, at), splat(errors, at + 1), splat(errors, at + 2), splat(errors, at + 3)
    e, f, g, h = splat(weights, at), splat(weights, at + 1), splat(weights, at + 2), splat(weights, at + 3)
    for k in range(0, product.shape[1], lanes(product)):
        p, q, r, s = load(first, k), load(second, k), load(third, k), load(fourth, k)
        place = row * product.shape[1] + k
        store(product, place, load(product, place) + a * p + b * q + c * r + d * s)
        if len(diagonal):
            store(diagonal, place, load(diagonal, place) + e * p * p + f * q * q + g * r * r + h * s * s)
