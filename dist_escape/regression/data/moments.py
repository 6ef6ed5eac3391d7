"""Means and centred cross-products of [X, y], which add up over blocks of rows without cancellation."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np

_NUMBERS_AT_ONCE = 2**21
_LEAST_ROWS_AT_ONCE = 2048  # fewer would spend more on adding up cross-products than on making them


@dataclass(frozen=True)
class Moments:
    """Of some weighted rows. The mean is `pivot + offset`, kept apart so that a mean of 1e9 costs no digits."""

    weight: float
    pivot: np.ndarray
    offset: np.ndarray
    scatter: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.pivot + self.offset

    def __add__(self, other: "Moments") -> "Moments":
        # The pairwise update of Chan, Golub and LeVeque.
        weight = self.weight + other.weight
        gap = (other.pivot - self.pivot) + (other.offset - self.offset)
        scatter = np.outer(gap, gap * (self.weight * (other.weight / weight)))
        scatter += self.scatter
        scatter += other.scatter
        return Moments(weight, self.pivot, self.offset + gap * (other.weight / weight), scatter)


def total(parts: Iterable[Moments | None]) -> Moments | None:
    """The sum, where None stands for no rows."""
    present = (part for part in parts if part is not None)
    first = next(present, None)
    return None if first is None else reduce(Moments.__add__, present, first)


def moments_of(X: np.ndarray, y: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> Moments | None:
    """Of the given rows, a few at a time, so that X is never copied whole."""
    rows = rows[weights[rows] > 0]
    step = max(_LEAST_ROWS_AT_ONCE, _NUMBERS_AT_ONCE // X.shape[1])
    pieces = (rows[start : start + step] for start in range(0, len(rows), step))
    return total(_of_few_rows(X, y, weights, piece) for piece in pieces)


def _of_few_rows(X: np.ndarray, y: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> Moments:
    adjacent = rows[-1] - rows[0] + 1 == len(rows)
    chosen = slice(rows[0], rows[-1] + 1) if adjacent else rows
    table = np.empty((len(rows), X.shape[1] + 1))
    table[:, :-1], table[:, -1], weights = X[chosen], y[chosen], weights[chosen]
    # Subtracting a row first leaves a constant column exactly zero.
    pivot = table[weights.argmax()].copy()
    table -= pivot
    offset = weights @ table / weights.sum()
    table -= offset
    if (weights != 1).any():
        table *= np.sqrt(weights)[:, None]
    return Moments(float(weights.sum()), pivot, offset, table.T @ table)
