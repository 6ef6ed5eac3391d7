"""Compiled loops over ratings: routing, merging, hashing and filtering."""

import numpy as np

from dist_escape.numerics.hashing import splitmix64
from dist_escape.numerics.jit import kernel


@kernel(inline="always")
def _pair(user: int, item: int) -> np.uint64:
    return (np.uint64(user) << np.uint64(32)) | np.uint64(item)


@kernel
def scatter_records(
    own_codes: np.ndarray,
    rows: np.ndarray,
    shards: np.ndarray,
    other_codes: np.ndarray,
    columns: np.ndarray,
    column_bits: int,
    payload: np.ndarray,
    cursors: np.ndarray,
    words: np.ndarray,
) -> None:
    """Write each rating's record at the cursor of its shard. `rows`, `shards` and `columns` go by code."""
    for rating in range(len(own_codes)):
        code = own_codes[rating]
        pair = (np.uint64(rows[code]) << np.uint64(column_bits)) | np.uint64(columns[other_codes[rating]])
        place = np.uint64(cursors[shards[code]])
        cursors[shards[code]] += 1
        words[place, 0], words[place, 1] = np.uint32(pair), np.uint32(pair >> np.uint64(32))
        for word in range(payload.shape[1]):
            words[place, 2 + word] = payload[rating, word]


@kernel
def unpack_keys(
    keys: np.ndarray, position_bits: int, column_bits: int, n_rows: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of sorted keys: each row's distinct pairs, each key's column, and whether it is the first of its pair."""
    counts = np.zeros(n_rows, np.int64)
    columns, first = np.empty(len(keys), np.uint32), np.empty(len(keys), np.bool_)
    previous, mask = ~np.uint64(0), np.uint64((1 << column_bits) - 1)
    for index in range(len(keys)):
        pair = keys[index] >> np.uint64(position_bits)
        columns[index], first[index] = pair & mask, pair != previous
        counts[pair >> np.uint64(column_bits)] += pair != previous
        previous = pair
    return counts, columns, first


@kernel
def merge_text(
    left_offsets: np.ndarray, left: np.ndarray, right_offsets: np.ndarray, right: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For two sorted lists of distinct strings, the position of each string in their sorted union."""
    n_left, n_right = len(left_offsets) - 1, len(right_offsets) - 1
    left_places, right_places = np.empty(n_left, np.int64), np.empty(n_right, np.int64)
    i = j = place = 0
    while i < n_left or j < n_right:
        order = np.int64(-1 if j == n_right else 1)
        if i < n_left and j < n_right:
            a, b = left_offsets[i], right_offsets[j]
            while a < left_offsets[i + 1] and b < right_offsets[j + 1] and left[a] == right[b]:
                a, b = a + 1, b + 1
            order = np.int64(left[a] if a < left_offsets[i + 1] else -1)
            order -= np.int64(right[b] if b < right_offsets[j + 1] else -1)
        if order <= 0:
            left_places[i], i = place, i + 1
        if order >= 0:
            right_places[j], j = place, j + 1
        place += 1
    return left_places, right_places


@kernel
def place_text(
    offsets: np.ndarray, text: np.ndarray, places: np.ndarray, union_offsets: np.ndarray, union: np.ndarray
) -> None:
    """Copy each string to its place in the union."""
    for index, place in enumerate(places):
        for byte in range(offsets[index + 1] - offsets[index]):
            union[union_offsets[place] + byte] = text[offsets[index] + byte]


@kernel
def content_hash(
    first_row: int, indptr: np.ndarray, columns: np.ndarray, value_bits: np.ndarray
) -> np.uint64:
    """A hash of a shard by user. Hashes add up, so their sum does not depend on the sharding."""
    total = np.uint64(0)
    for row in range(len(indptr) - 1):
        for rating in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            total += splitmix64(splitmix64(_pair(first_row + row, columns[rating])) ^ value_bits[rating])
    return total


@kernel
def pair_draws(
    first_row: int, indptr: np.ndarray, columns: np.ndarray, by_user: bool, seed: int
) -> np.ndarray:
    """A uniform number in [0, 1) for each rating. It depends on the seed and the pair alone."""
    salt = splitmix64(np.uint64(seed))
    draws = np.empty(len(columns))
    for row in range(len(indptr) - 1):
        for rating in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            own, other = first_row + row, columns[rating]
            pair = _pair(own, other) if by_user else _pair(other, own)
            draws[rating] = np.int64(splitmix64(splitmix64(pair) ^ salt) >> np.uint64(11)) * 2.0**-53
    return draws


@kernel
def kept_per_row(indptr: np.ndarray, keep: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(indptr) - 1, np.int64)
    for row in range(len(counts)):
        for rating in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            counts[row] += keep[rating]
    return counts
