"""Predictions, residuals and sparse products: passes that cost one dot product a rating."""

import numpy as np

from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.numerics.jit import kernel
from dist_escape.numerics.vectors import pointer_to
from dist_escape.ratings.kernels import mix
from dist_escape.ratings.shard import Shard


def predict_pairs(
    rows: np.ndarray, columns: np.ndarray, own: FactorTable, opposite: FactorTable, mean: float
) -> np.ndarray:
    """mean + a + b + p . q in float64, unclipped. An index of -1 contributes nothing."""
    pairs = rows.astype(np.int64, copy=False), columns.astype(np.int64, copy=False)
    return _predict(*pairs, own.addresses, own.bias, opposite.addresses, opposite.bias, own.rank, float(mean))


def residuals(shard: Shard, own: FactorBlock, opposite: FactorTable, mean: float) -> np.ndarray:
    """Each rating of `shard` minus its prediction, in float64."""
    rows = np.repeat(np.arange(shard.n_rows), shard.counts)
    return shard.values - predict_pairs(rows, shard.columns, FactorTable([own]), opposite, mean)


def sparse_product(shard: Shard, entries: np.ndarray, opposite: FactorTable) -> np.ndarray:
    """The matrix with `entries` at the shard's ratings, times the factors of `opposite`."""
    product = np.zeros((shard.n_rows, opposite.rank))
    _add_product(shard.indptr, shard.columns, entries, opposite.addresses, opposite.bias, product)
    return product


@kernel(fastmath={"reassoc", "contract"})
def _predict(
    rows: np.ndarray,
    columns: np.ndarray,
    own_addresses: np.ndarray,
    own_bias: np.ndarray,
    opposite_addresses: np.ndarray,
    opposite_bias: np.ndarray,
    rank: int,
    mean: float,
) -> np.ndarray:
    predictions = np.empty(len(rows))
    for pair in range(len(rows)):
        row, column, total = rows[pair], columns[pair], 0.0
        if row >= 0 and column >= 0:
            p, q = (
                pointer_to(own_addresses[row], own_bias),
                pointer_to(opposite_addresses[column], opposite_bias),
            )
            for k in range(rank):
                total += np.float64(p[k]) * np.float64(q[k])
        if row >= 0:
            total += own_bias[row]
        if column >= 0:
            total += opposite_bias[column]
        predictions[pair] = mean + total
    return predictions


@kernel
def _add_product(
    indptr: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    addresses: np.ndarray,
    like: np.ndarray,
    product: np.ndarray,
) -> None:
    for row in range(len(product)):
        for rating in range(indptr[row], indptr[row + 1]):
            opposite, entry = pointer_to(addresses[columns[rating]], like), entries[rating]
            for k in range(product.shape[1]):
                product[row, k] += entry * opposite[k]


@kernel
def row_noise(seed: int, first_row: int, n_rows: int, width: int) -> np.ndarray:
    """Uniform numbers of mean 0 and variance 1 that depend on the seed, the row and the column alone."""
    noise = np.empty((n_rows, width))
    salt = mix(np.uint64(seed))
    for row in range(n_rows):
        key = mix(salt ^ np.uint64(first_row + row))
        for k in range(width):
            noise[row, k] = (np.int64(mix(key + np.uint64(k)) >> np.uint64(11)) * 2.0**-52 - 1) * np.sqrt(3.0)
    return noise
