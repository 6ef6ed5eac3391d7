"""Missing numbers, which each fold replaces by the mean of its own training rows.

A gap holds a stand-in, and a further column of X marks it with a 1. Any fold's X is then linear in these columns,
so the sums of one pass serve all folds.
"""

from dataclasses import dataclass

import numpy as np

from dist_escape.regression.data.moments import Moments

# If filling the gaps leaves less than this share of a column's scatter, the rest is rounding.
_CANCELLED = 1e-12


@dataclass(frozen=True)
class Gaps:
    columns: np.ndarray  # that have any
    stand_ins: np.ndarray

    def __bool__(self) -> bool:
        return bool(len(self.columns))

    def marked(self, X: np.ndarray) -> np.ndarray:
        """From a matrix with NaN."""
        if not self:
            return X
        marks = np.isnan(X[:, self.columns])
        X = np.hstack([X, marks])
        X[:, self.columns] = np.where(marks, self.stand_ins, X[:, self.columns])
        return X

    def filled(self, X: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Without the marks, and with the weighted mean of the known cells in each gap."""
        if not self:
            return X
        marks, X = X[:, -len(self.columns) :] > 0, X[:, : -len(self.columns)].copy()
        for column, is_gap in zip(self.columns, marks.T, strict=True):
            if (known := weights * ~is_gap).any():
                # From a known cell, so that a constant column stays exactly constant.
                pivot = X[known.argmax(), column]
                X[is_gap, column] = pivot + known @ (X[:, column] - pivot) / known.sum()
        return X

    def shifts(self, training: Moments) -> np.ndarray:
        """From each stand-in to the mean of its column's known cells."""
        known = 1 - training.mean[-1 - len(self.columns) : -1]
        excess = (training.pivot[self.columns] - self.stand_ins) + training.offset[self.columns]
        return np.divide(excess, known, out=np.zeros(len(known)), where=known > _CANCELLED)

    def filled_moments(self, moments: Moments, shifts: np.ndarray) -> Moments:
        if not self:
            return moments
        marks = np.arange(len(moments.pivot))[-1 - len(self.columns) : -1]
        offset, scatter = moments.offset.copy(), moments.scatter.copy()
        offset[self.columns] += shifts * moments.mean[marks]
        scatter[self.columns] += shifts[:, None] * scatter[marks]
        scatter[:, self.columns] += shifts * scatter[:, marks]
        constant = self.columns[(scatter.diagonal() < _CANCELLED * moments.scatter.diagonal())[self.columns]]
        scatter[constant], scatter[:, constant] = 0.0, 0.0
        kept = np.delete(np.arange(len(offset)), marks)
        return Moments(moments.weight, moments.pivot[kept], offset[kept], scatter[np.ix_(kept, kept)])


NO_GAPS = Gaps(np.empty(0, int), np.empty(0))
