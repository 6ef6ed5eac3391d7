"""What Newton's method asks of the training rows, in standardized variables and for each unit of weight."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from dist_escape.regression.losses.base import Curvature


class Evaluation(NamedTuple):
    """The loss at some coefficients."""

    value: float  # half the deviance
    pull: float  # on the intercept: its negative gradient
    shift: float  # the largest change of a row's linear predictor since the evaluation before
    spread: float  # the standard deviation of the linear predictor
    state: Any  # what the likelihood keeps of it


class Likelihood(Protocol):
    """It belongs to one chain, and may remember the `members` that it was last asked about."""

    def at(
        self, members: np.ndarray, values: np.ndarray, intercept: float, before: Evaluation | None
    ) -> Evaluation:
        """With all other coefficients at 0."""

    def neg_grad(self, at: Evaluation, members: np.ndarray | None = None) -> np.ndarray:
        """Of `members`, or of all variables."""

    def hessian(self, at: Evaluation, members: np.ndarray, is_exact: bool) -> Curvature:
        """Unless it `is_exact`, seven digits will do."""

    def saturated(self) -> float:
        """What the values leave out of the negative log-likelihood."""
