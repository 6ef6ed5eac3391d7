"""What the stages ask of a standardized problem, whatever its family."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from dist_escape.regression.data.designs import Standardization, Units
from dist_escape.regression.engine.solutions import Solutions
from dist_escape.regression.losses.base import Loss

# Above this, for a loss of curvature 1, searches seldom find another minimum.
_NEARLY_CONVEX_GAMMA = 20.0


@dataclass(frozen=True)
class SolverSettings:
    """What a solver needs besides its data."""

    loss: type[Loss] | None  # None for least squares
    penalty_factors: np.ndarray
    standardization: Standardization
    onset: float  # the first knot of the penalty
    rho_min: float | None  # None if no search asks which variables are near
    tol: float
    max_sweeps: int


class Solving(Protocol):
    def solve(
        self, lambdas: np.ndarray, gammas: float, starts: Solutions, searches: int = 0
    ) -> Solutions: ...


class Solver(ABC):
    """Of one fold on one worker. It is safe to use from several threads at once."""

    def __init__(self, units: Units, settings: SolverSettings) -> None:
        self.units, self.settings, self.ridge = units, settings, 0.0
        self._with_ridges: dict[float, Self] = {}

    def with_ridge(self, ridge: float) -> Self:
        """All ridges share the data and the cache."""
        if ridge not in self._with_ridges:
            other = copy.copy(self)
            other.ridge, other._with_ridges = ridge, {}
            vars(other).pop("_null", None)
            self._with_ridges[ridge] = other
        return self._with_ridges[ridge]

    @property
    def null_fit(self) -> Solutions:
        """With only the unpenalized variables."""
        return self._null[0]

    @property
    def lambda_max(self) -> float:
        """The least at which no penalized variable enters."""
        factors = self.settings.penalty_factors
        return float((np.abs(self._null[1][factors > 0]) / factors[factors > 0]).max(initial=0))

    @property
    def nearly_convex_gamma(self) -> float:
        return _NEARLY_CONVEX_GAMMA / min(self.usual_curvature, 1.0)

    @property
    def usual_curvature(self) -> float:
        """Of the loss, along one variable."""
        return 1.0

    def pool_for(self, fits: Solutions) -> Solving | None:
        """A far quicker solver among the variables of `fits`, where there is one."""
        return None

    @abstractmethod
    def solve(
        self, lambdas: np.ndarray | float, gammas: np.ndarray | float, starts: Solutions, searches: int = 0
    ) -> Solutions:
        """Solve at each (lambda, gamma) in turn.

        The points are split evenly among `starts`. The first of each run begins at its start, and each of the
        others at the solution before it.
        """

    @cached_property
    def _null(self) -> tuple[Solutions, np.ndarray]:
        return self._fit_unpenalized()

    @abstractmethod
    def _fit_unpenalized(self) -> tuple[Solutions, np.ndarray]:
        """Also the negative gradient there."""
