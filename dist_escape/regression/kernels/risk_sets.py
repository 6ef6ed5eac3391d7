"""Sums and comparisons over those who are still at risk."""

import numpy as np
from scipy import sparse

from dist_escape.numerics.jit import kernel

_COLUMNS_A_PASS = 8  # their sums fill a cache line


def sums_by_bin(
    columns: "np.ndarray | sparse.csr_array", weights: np.ndarray, bins: np.ndarray, count: int
) -> np.ndarray:
    """The weighted sums of the rows in each bin, as bins x variables, from `columns` as variables x rows."""
    if isinstance(columns, np.ndarray):
        sums = np.zeros((count, len(columns)))
        _add_to_bins(sums, np.ascontiguousarray(columns), weights, bins)
        return sums
    by_bin = sparse.csr_array((weights, bins, np.arange(len(bins) + 1)), (len(bins), count))
    return (columns @ by_bin).T.toarray(order="C")


@kernel
def _add_to_bins(sums: np.ndarray, columns: np.ndarray, weights: np.ndarray, bins: np.ndarray) -> None:
    for first in range(0, len(columns), _COLUMNS_A_PASS):
        stop = np.uint64(min(first + _COLUMNS_A_PASS, len(columns)))
        for row in range(len(bins)):
            target, weight = np.uint64(bins[row]), weights[row]
            for k in range(np.uint64(first), stop):
                sums[target, k] += weight * columns[k, row]


def running_sums(rows: np.ndarray, is_first: np.ndarray, backwards: bool) -> np.ndarray:
    """Cumulative sums within each run of rows. One sum over all would lose the digits of runs with small terms."""
    sums = np.array(rows, float, order="C")
    _accumulate(sums, is_first, backwards)
    return sums


@kernel
def _accumulate(sums: np.ndarray, is_first: np.ndarray, backwards: bool) -> None:
    for step in range(1, len(sums)):
        later = len(sums) - step if backwards else step
        target, source = (later - 1, later) if backwards else (later, later - 1)
        for k in range(0 if is_first[later] else sums.shape[1]):
            sums[target, k] += sums[source, k]


def concordance(
    scores: np.ndarray, times: np.ndarray, is_event: np.ndarray, weights: np.ndarray, strata: np.ndarray
) -> float:
    """Harrell's C: of the pairs in which one row's event comes first, the share where it has the higher score."""
    order = np.lexsort((is_event, -times, strata))
    ranks = np.unique(strata + 1j * scores, return_inverse=True)[1]
    right, pairs = _count_pairs(*(each[order] for each in (ranks, times, is_event, weights, strata)))
    return right / pairs if pairs else np.nan


@kernel
def _count_pairs(
    ranks: np.ndarray, times: np.ndarray, is_event: np.ndarray, weights: np.ndarray, strata: np.ndarray
) -> tuple[float, float]:
    """Rows come latest first, and join a Fenwick tree over the ranks once all events tied with them are counted."""
    tree = np.zeros(len(ranks) + 1)
    right, pairs, joined, total, of_other_strata = 0.0, 0.0, 0, 0.0, 0.0
    for row in range(len(ranks)):
        is_new_stratum = row > 0 and strata[row] != strata[row - 1]
        is_tied = row > 0 and not is_new_stratum and is_event[row - 1] and times[row] == times[row - 1]
        while joined < row and not is_tied:
            node = ranks[joined] + 1
            while node < len(tree):
                tree[node] += weights[joined]
                node += node & -node
            total, joined = total + weights[joined], joined + 1
        of_other_strata = total if is_new_stratum else of_other_strata
        if is_event[row]:
            # The mean of the weight below this score and of the weight up to it counts a tie as half.
            for node in (ranks[row], ranks[row] + 1):
                while node > 0:
                    right += 0.5 * weights[row] * tree[node]
                    node -= node & -node
            right -= weights[row] * of_other_strata
            pairs += weights[row] * (total - of_other_strata)
    return right, pairs
