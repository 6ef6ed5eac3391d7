"""Counts: y has the mean exp(eta + offset)."""

import math
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from dist_escape.errors import InputError
from dist_escape.regression.losses.base import Fit, Loss, Vectors, refuse_first

_LARGEST_OFFSET = 100.0


class PoissonLoss(Loss):
    @staticmethod
    def check(vectors: Vectors, first_row: int) -> None:
        refuse_first(vectors["y"] < 0, "y", vectors["y"], first_row, "Counts cannot be negative.")
        if (offset := vectors.get("offset")) is not None:
            remedy = (
                "Its exponential would overflow. The offset is the logarithm of the exposure, so take that."
            )
            refuse_first(np.abs(offset) > _LARGEST_OFFSET, "offset", offset, first_row, remedy)

    @staticmethod
    def null_intercept(mean: float) -> float:
        if mean <= 0:
            raise InputError("Every count is 0, so there is nothing to predict.")
        return math.log(mean)

    @staticmethod
    def response(eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def at(self, eta: np.ndarray) -> Fit:
        whole = eta + self.offset
        with np.errstate(over="ignore", invalid="ignore"):
            means = np.exp(whole)
            value = self.weights @ (self.y * (self._logs - whole) + (means - self.y))
            return Fit(value, self.weights * (self.y - means), self.weights * means, eta)

    @cached_property
    def _logs(self) -> np.ndarray:
        return np.log(np.where(self.y > 0, self.y, 1.0))

    @property
    def saturated(self) -> float:
        return float(self.weights @ (self.y * (1 - self._logs) + gammaln(self.y + 1)))
