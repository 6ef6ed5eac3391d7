"""Compiled loops over ratings: routing, merging, hashing and filtering."""

import numpy as np

from dist_escape.numerics.hashing import splitmix64
from dist_escape.numerics.jit import kernel


@kernel(forceinline=True, _nrt=False)
def _pair(user: int, item: int) -> np.uint64:
    return (np.uint64(user) << np.uint64(32)) | np.uint64(item)


@kernel(_nrt=False)
def scatter_records(
    own_codes: np.ndarray,
    rows: np.ndarray,
    destinations: np.ndarray,
    other_codes: np.ndarray,
    columns: np.ndarray,
    column_bits: int,
    payload: np.ndarray,
    cursors: np.ndarray,
    words: np.ndarray,
) -> None:
    """Write each rating's record at the cursor of its destination. `rows` and `columns` go by code."""
    for rating in range(len(own_codes)):
        row, column = rows[own_codes[rating]], columns[other_codes[rating]]
        pair = (np.uint64(row) << np.uint64(column_bits)) | np.uint64(column)
        place = np.uint64(cursors[destinations[rating]])
        cursors[destinations[rating]] += 1
        words[place, 0], words[place, 1] = np.uint32(pair), np.uint32(pair >> np.uint64(32))
        for word in range(payload.shape[1]):
            words[place, 2 + word] = payload[rating, word]


def unpack_keys(
    keys: np.ndarray, position_bits: int, column_bits: int, n_rows: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of sorted keys: each row's distinct pairs, each key's column, and whether it is the first of its pair."""
    unpacked = np.zeros(n_rows, np.int64), np.empty(len(keys), np.uint32), np.empty(len(keys), bool)
    _unpack_keys(keys, position_bits, column_bits, *unpacked)
    return unpacked


@kernel(_nrt=False)
def _unpack_keys(
    keys: np.ndarray,
    position_bits: int,
    column_bits: int,
    counts: np.ndarray,
    columns: np.ndarray,
    first: np.ndarray,
) -> None:
    previous, mask = ~np.uint64(0), np.uint64((1 << column_bits) - 1)
    for index in range(len(keys)):
        pair = keys[index] >> np.uint64(position_bits)
        columns[index], first[index] = pair & mask, pair != previous
        counts[pair >> np.uint64(column_bits)] += pair != previous
        previous = pair


@kernel(_nrt=False)
def merge_numbers(
    left: np.ndarray,
    left_counts: np.ndarray,
    right: np.ndarray,
    right_counts: np.ndarray,
    ids: np.ndarray,
    counts: np.ndarray,
) -> int:
    """Write the union of two sorted tallies into `ids` and `counts`, and return its length."""
    i = j = place = 0
    while i < len(left) or j < len(right):
        has_left = j == len(right) or (i < len(left) and left[i] <= right[j])
        has_right = i == len(left) or (j < len(right) and right[j] <= left[i])
        ids[place] = left[i] if has_left else right[j]
        count = (left_counts[i] if has_left else 0) + (right_counts[j] if has_right else 0)
        counts[place] = min(count, 2**32 - 1)
        i, j, place = i + has_left, j + has_right, place + 1
    return place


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


@kernel(_nrt=False)
def place_text(
    offsets: np.ndarray, text: np.ndarray, places: np.ndarray, union_offsets: np.ndarray, union: np.ndarray
) -> None:
    """Copy each string to its place in the union."""
    for index, place in enumerate(places):
        for byte in range(offsets[index + 1] - offsets[index]):
            union[union_offsets[place] + byte] = text[offsets[index] + byte]


@kernel(_nrt=False)
def content_hash(
    first_row: int, indptr: np.ndarray, columns: np.ndarray, value_bits: np.ndarray
) -> np.uint64:
    """A hash of a shard by user. Hashes add up, so their sum does not depend on the sharding."""
    total = np.uint64(0)
    for row in range(len(indptr) - 1):
        for rating in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            total += splitmix64(splitmix64(_pair(first_row + row, columns[rating])) ^ value_bits[rating])
    return total


@kernel(_nrt=False)
def draw_for_pairs(
    first_row: int, indptr: np.ndarray, columns: np.ndarray, by_user: bool, seed: int, draws: np.ndarray
) -> None:
    """Draw a uniform number in [0, 1) for each rating. It depends on the seed and the pair alone."""
    salt = splitmix64(np.uint64(seed))
    for row in range(len(indptr) - 1):
        for rating in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            own, other = first_row + row, columns[rating]
            pair = _pair(own, other) if by_user else _pair(other, own)
            draws[rating] = np.int64(splitmix64(splitmix64(pair) ^ salt) >> np.uint64(11)) / (1 << 53)


def kept_per_row(indptr: np.ndarray, keep: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(indptr) - 1, np.int64)
    _count_kept(indptr, keep, counts)
    return counts


@kernel(_nrt=False)
def _count_kept(indptr: np.ndarray, keep: np.ndarray, counts: np.ndarray) -> None:
    for row in range(len(counts)):
        for rating in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            counts[row] += keep[rating]


@kernel
def transpose_ratings(
    indptr: np.ndarray, columns: np.ndarray, first: int, places: np.ndarray, new_indptr: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Column `first + k` becomes row `places[k]`, unless that is -1. `new_indptr` comes in as zeros.

    Returns the new columns, and where each rating was.
    """
    for column in columns:
        if first <= column < first + len(places) and places[column - first] >= 0:
            new_indptr[places[column - first] + 1] += 1
    cursors = np.empty(len(new_indptr), np.int64)
    for row in range(len(new_indptr) - 1):
        cursors[row] = new_indptr[row]
        new_indptr[row + 1] += new_indptr[row]
    rows, origins = np.empty(new_indptr[-1], np.uint32), np.empty(new_indptr[-1], np.int64)
    for row in range(len(indptr) - 1):
        for rating in range(indptr[row], indptr[row + 1]):
            column = columns[rating]
            if first <= column < first + len(places) and places[column - first] >= 0:
                place = places[column - first]
                rows[cursors[place]], origins[cursors[place]] = row, rating
                cursors[place] += 1
    return rows, origins


@kernel
def rank_among_distinct(numbers: np.ndarray, limit: int, ranks: np.ndarray) -> np.ndarray:
    """The distinct `numbers`, which are below `limit`, in order; and into `ranks` the place of each, or -1 for -1."""
    marks, before, count = np.zeros(limit // 32 + 1, np.uint32), np.empty(limit // 32 + 1, np.uint32), 0
    for number in numbers:
        if number >= 0:
            marks[number >> 5] |= 1 << (number & 31)
    for word in range(len(marks)):
        before[word] = count
        count += _count_bits(marks[word])
    distinct = np.empty(count, np.uint32)
    for index, number in enumerate(numbers):
        ranks[index] = -1
        if number >= 0:
            ranks[index] = before[number >> 5] + _count_bits(marks[number >> 5] & ((1 << (number & 31)) - 1))
            distinct[ranks[index]] = number
    return distinct


@kernel(forceinline=True, _nrt=False)
def _count_bits(word: int) -> int:
    bits = np.int64(word)
    bits -= (bits >> 1) & 0x55555555
    bits = (bits & 0x33333333) + ((bits >> 2) & 0x33333333)
    return int(((((bits + (bits >> 4)) & 0x0F0F0F0F) * 0x01010101) >> 24) & 63)
