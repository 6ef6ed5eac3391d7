"""Solved points in the paper's units: what tasks hand to each other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dist_escape.regression.kernels.penalty import TIE

# What may have found a point, by the code that stored formats give it.
SOURCE_CODES = {"A": 0, "B": 1, "C": 2, "gamma-order": 3, "swap": 4, "restart": 5}
SOURCE_NAMES = np.array(sorted(SOURCE_CODES, key=SOURCE_CODES.__getitem__))
POINT = np.dtype(
    [
        ("objective", "f8"),
        ("unexplained", "f8"),
        ("error", "f8"),  # of stationarity
        ("source", "i8"),
        ("intercept", "f8"),  # beside centred columns; 0 for least squares, whose y is centred too
        ("separated", "?"),  # the objective has no minimum here, so this is the fit with a small ridge
        ("held_out", "f8"),  # its score on a fold's test rows
    ]
)

# Lower by less than this is the same minimum, more closely converged.
_SAME_MINIMUM = 1e-9


@dataclass(frozen=True)
class Solutions:
    beta: sparse.csr_array  # a row for each point
    points: np.ndarray  # of `POINT`

    @property
    def objective(self) -> np.ndarray:
        return self.points["objective"]

    @property
    def as_rivals(self) -> np.ndarray:
        """The objectives, but infinite where a point is no minimum, and so may not replace another."""
        return np.where(self.points["separated"], np.inf, self.objective)

    def __len__(self) -> int:
        return len(self.points)

    def take(self, places: np.ndarray | slice) -> "Solutions":
        return Solutions(self.beta[places], self.points[places])

    def credited_to(self, source: str) -> "Solutions":
        points = self.points.copy()
        points["source"] = SOURCE_CODES[source]
        return replace(self, points=points)

    def with_points(
        self, places: np.ndarray, others: "Solutions", rows: np.ndarray | None = None
    ) -> "Solutions":
        """With these `rows` of `others`, or all of them, at `places`."""
        chosen = np.arange(len(self))
        chosen[places] = len(self) + (np.arange(len(others)) if rows is None else rows)
        return stacked([self, others]).take(chosen)

    def improved_by(self, rivals: "Solutions", places: np.ndarray | None = None) -> "Solutions":
        """The lower of the two at each point. `rivals` are for the distinct `places`, or for all."""
        places = np.arange(len(self)) if places is None else places
        gain = self.objective[places] - rivals.as_rivals
        wins = np.flatnonzero(gain > TIE)
        if not len(wins):
            return self
        best = self.with_points(places[wins], rivals, wins)
        same = places[gain <= _SAME_MINIMUM]
        best.points["source"][same] = self.points["source"][same]
        return best


def stacked(parts: Sequence[Solutions]) -> Solutions:
    beta = sparse.vstack([part.beta for part in parts], format="csr")
    return Solutions(beta, np.concatenate([part.points for part in parts], dtype=POINT))
