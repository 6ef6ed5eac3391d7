"""Solved points in the paper's units: what tasks hand to each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dist_escape.regression.kernels.penalty import TIE

# Where a point comes from. The position is the stored code, so new names go at the end.
SOURCES = ("A", "B", "C", "gamma-order", "swap", "restart")
MEASURES = ("objective", "unexplained", "error", "source")

# Lower by less than this is the same minimum, more closely converged.
_SAME_MINIMUM = 1e-9


@dataclass(frozen=True)
class Fits:
    """One row of `beta` and of `measures` per point."""

    beta: sparse.csr_array
    measures: np.ndarray  # columns as in MEASURES

    @property
    def objective(self) -> np.ndarray:
        return self.measures[:, 0]

    @property
    def error(self) -> np.ndarray:
        return self.measures[:, 2]

    def __len__(self) -> int:
        return len(self.measures)

    def take(self, points: np.ndarray | Sequence[int]) -> "Fits":
        points = np.asarray(points, dtype=np.intp)
        return Fits(self.beta[points], self.measures[points])

    def credited_to(self, source: str) -> "Fits":
        measures = self.measures.copy()
        measures[:, -1] = SOURCES.index(source)
        return replace(self, measures=measures)

    def improved_by(self, rivals: "Fits", points: np.ndarray | None = None) -> "Fits":
        """The lower of the two at each point. `rivals` are for the distinct `points`, or for all."""
        points = np.arange(len(self)) if points is None else points
        gain = self.objective[points] - rivals.objective
        wins = np.flatnonzero(gain > TIE)
        if not len(wins):
            return self
        chosen = np.arange(len(self))
        chosen[points[wins]] = len(self) + wins
        best = stacked([self, rivals]).take(chosen)
        same = points[gain <= _SAME_MINIMUM]
        best.measures[same, -1] = self.measures[same, -1]
        return best


def stacked(parts: Sequence[Fits]) -> Fits:
    beta = sparse.vstack([part.beta for part in parts], format="csr")
    return Fits(beta, np.concatenate([part.measures for part in parts]))
