"""Predictions, residuals and sparse products: passes that cost one dot product a rating."""

import numpy as np

from dist_escape.factorization.kernels.factors import Addresses, FactorBlock, FactorTable
from dist_escape.numerics.hashing import splitmix64
from dist_escape.numerics.jit import kernel
from dist_escape.numerics.vectors import dot_rows, lanes, load, pointer_to, prefetch, splat, store
from dist_escape.ratings.shard import Shard

_AHEAD = 16
_HALF_RANGE = 3.0**0.5  # of uniform numbers with variance 1


def predict_pairs(
    rows: np.ndarray, columns: np.ndarray, own: FactorTable, opposite: FactorTable, mean: float
) -> np.ndarray:
    """mean + a + b + p . q in float64, unclipped. An index of -1 contributes nothing."""
    pairs = rows.astype(np.int64, copy=False), columns.astype(np.int64, copy=False)
    predictions = np.empty(len(rows))
    _predict(*pairs, own.compiled, opposite.compiled, float(mean), predictions)
    return predictions


def predict_shard(shard: Shard, own: FactorBlock, opposite: FactorTable, mean: float) -> np.ndarray:
    """The prediction of each rating, in float64."""
    rows = np.repeat(np.arange(shard.n_rows), shard.counts)
    return predict_pairs(rows, shard.columns, FactorTable([own]), opposite, mean)


def add_predictions(shard: Shard, own: FactorBlock, opposite: FactorTable, predictions: np.ndarray) -> None:
    """Add p . q + a for each rating, in the precision of the factors."""
    _add_predictions(shard.indptr, shard.columns, own.padded, own.bias, opposite.addresses, predictions)


def sparse_product(shard: Shard, entries: np.ndarray, opposite: FactorTable) -> FactorBlock:
    """The matrix with `entries` at the shard's ratings, times the factors of `opposite`."""
    product = FactorBlock.zeros(shard.n_rows, opposite.rank, opposite.bias.dtype)
    entries = entries.astype(product.dtype, copy=False)
    _add_product(shard.indptr, shard.columns, entries, opposite.addresses, product.padded)
    return product


@kernel(fastmath={"reassoc", "contract"}, _nrt=False)
def _predict(
    rows: np.ndarray,
    columns: np.ndarray,
    own: Addresses,
    opposite: Addresses,
    mean: float,
    predictions: np.ndarray,
) -> None:
    for pair in range(len(rows)):
        row, column, total = rows[pair], columns[pair], 0.0
        if row >= 0 and column >= 0:
            p = pointer_to(own.addresses[row], own.bias)
            q = pointer_to(opposite.addresses[column], opposite.bias)
            for k in range(own.rank):
                total += np.float64(p[k]) * np.float64(q[k])
        if row >= 0:
            total += own.bias[row]
        if column >= 0:
            total += opposite.bias[column]
        predictions[pair] = mean + total


@kernel(_nrt=False)
def _add_predictions(
    indptr: np.ndarray,
    columns: np.ndarray,
    own: np.ndarray,
    bias: np.ndarray,
    addresses: np.ndarray,
    out: np.ndarray,
) -> None:
    width = own.shape[1]
    for row in range(len(own)):
        for rating in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            prefetch(addresses[columns[min(rating + np.uint64(_AHEAD), np.uint64(len(columns) - 1))]])
            out[rating] += bias[row] + dot_rows(own, row * width, addresses[columns[rating]], width)


@kernel(_nrt=False)
def _add_product(
    indptr: np.ndarray, columns: np.ndarray, entries: np.ndarray, addresses: np.ndarray, out: np.ndarray
) -> None:
    width, last = out.shape[1], len(columns) - 1
    for row in range(len(out)):
        first, stop = indptr[row], indptr[row + 1]
        rest = stop - (stop - first) % 4
        # Four at a time, since each sum must wait for the store of the one before.
        for at in range(first, rest, 4):
            for ahead in range(at + _AHEAD, at + _AHEAD + 4):
                prefetch(addresses[columns[min(ahead, last)]])
            p, q = pointer_to(addresses[columns[at]], out), pointer_to(addresses[columns[at + 1]], out)
            r, s = pointer_to(addresses[columns[at + 2]], out), pointer_to(addresses[columns[at + 3]], out)
            a, b, c, d = (
                splat(entries, at),
                splat(entries, at + 1),
                splat(entries, at + 2),
                splat(entries, at + 3),
            )
            for k in range(0, width, lanes(out)):
                terms = (a * load(p, k) + b * load(q, k)) + (c * load(r, k) + d * load(s, k))
                store(out, row * width + k, load(out, row * width + k) + terms)
        for rating in range(rest, stop):
            prefetch(addresses[columns[min(rating + _AHEAD, last)]])
            opposite, entry = pointer_to(addresses[columns[rating]], out), splat(entries, rating)
            for k in range(0, width, lanes(out)):
                store(out, row * width + k, load(out, row * width + k) + entry * load(opposite, k))


def row_noise(seed: int, first_row: int, n_rows: int, width: int) -> np.ndarray:
    """Uniform numbers of mean 0 and variance 1 that depend on the seed, the row and the column alone."""
    noise = np.empty((n_rows, width))
    _fill_with_noise(seed, first_row, noise)
    return noise


@kernel(_nrt=False)
def _fill_with_noise(seed: int, first_row: int, noise: np.ndarray) -> None:
    salt = splitmix64(np.uint64(seed))
    for row in range(len(noise)):
        key = splitmix64(salt ^ np.uint64(first_row + row))
        for k in range(noise.shape[1]):
            bits = np.int64(splitmix64(key + np.uint64(k)) >> np.uint64(11))
            noise[row, k] = (bits / (1 << 52) - 1) * _HALF_RANGE


def row_normals(seed: int, first_row: int, n_rows: int, width: int, dtype: np.dtype) -> np.ndarray:
    """Likewise standard normal numbers, by the method of Box and Muller."""
    half = (width + 1) // 2
    uniform = row_noise(seed, first_row, n_rows, 2 * half) * (0.5 / _HALF_RANGE) + 0.5
    radii = np.sqrt(-2 * np.log(np.maximum(uniform[:, :half], 2.0**-53).astype(dtype)))
    angles = (2 * np.pi * uniform[:, half:]).astype(dtype)
    return np.hstack([radii * np.cos(angles), (radii * np.sin(angles))[:, : width - half]])
