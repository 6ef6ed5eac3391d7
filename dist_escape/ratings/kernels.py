"""Compiled loops over ratings: sorting, hashing and filtering."""

import numpy as np

from dist_escape.runtime.jit import kernel


@kernel(inline="always")
def mix(value: np.uint64) -> np.uint64:
    """The SplitMix64 step: every input bit reaches every output bit."""
    value += np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@kernel(inline="always")
def _pair(user: int, item: int) -> np.uint64:
    return (np.uint64(user) << np.uint64(32)) | np.uint64(item)


@kernel
def group(keys: np.ndarray, n_keys: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable counting sort: the order that sorts `keys`, and the offset at which each key starts."""
    offsets = np.zeros(n_keys + 2, np.int64)
    for key in keys:
        offsets[key + 2] += 1
    for key in range(n_keys):
        offsets[key + 2] += offsets[key + 1]
    order = np.empty(len(keys), np.int64)
    for position in range(len(keys)):
        slot = np.uint64(keys[position] + 1)
        order[np.uint64(offsets[slot])] = position
        offsets[slot] += 1
    return order, offsets[:-1]


@kernel
def content_hash(
    first_row: int, indptr: np.ndarray, columns: np.ndarray, value_bits: np.ndarray
) -> np.uint64:
    """A hash of a shard by user. Hashes add up, so their sum does not depend on the sharding."""
    total = np.uint64(0)
    for row in range(len(indptr) - 1):
        for rating in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            total += mix(mix(_pair(first_row + row, columns[rating])) ^ value_bits[rating])
    return total


@kernel
def draws_between(
    first_row: int, indptr: np.ndarray, columns: np.ndarray, by_user: bool, seed: int, low: float, high: float
) -> np.ndarray:
    """Whether each rating's uniform number lies in [low, high). It depends on the seed and the pair alone."""
    salt = mix(np.uint64(seed))
    inside = np.empty(len(columns), np.bool_)
    for row in range(len(indptr) - 1):
        for rating in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            own, other = first_row + row, columns[rating]
            pair = _pair(own, other) if by_user else _pair(other, own)
            draw = np.int64(mix(mix(pair) ^ salt) >> np.uint64(11)) * 2.0**-53
            inside[rating] = (low <= draw) & (draw < high)
    return inside


@kernel
def kept_per_row(indptr: np.ndarray, keep: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(indptr) - 1, np.int64)
    for row in range(len(counts)):
        for rating in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            counts[row] += keep[rating]
    return counts
