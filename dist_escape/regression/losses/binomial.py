"""Yes or no: y is 1 with the probability 1 / (1 + exp(-eta))."""

import math
from functools import cached_property

import numpy as np
from scipy.special import entr, expit

from dist_escape.errors import InputError
from dist_escape.regression.kernels.risk_sets import concordance
from dist_escape.regression.losses.base import Fit, Loss, Vectors, refuse_first


class BinomialLoss(Loss):
    ranking = "auc"

    @staticmethod
    def check(vectors: Vectors, first_row: int) -> None:
        y = vectors["y"]
        refuse_first(
            (y < 0) | (y > 1), "y", y, first_row, "A binomial y has two labels, or shares from 0 to 1."
        )

    @staticmethod
    def null_intercept(mean: float) -> float:
        if not 0 < mean < 1:
            raise InputError("y has only one class, so there is nothing to tell apart.")
        return math.log(mean / (1 - mean))

    @staticmethod
    def response(eta: np.ndarray) -> np.ndarray:
        return expit(eta)

    def at(self, eta: np.ndarray) -> Fit:
        whole = eta + self.offset
        # From the odds of the less likely class, so that nothing overflows and small probabilities keep their digits.
        odds = np.exp(-np.abs(whole))
        unlikely, surplus = odds / (1 + odds), (whole > 0) - self.y
        value = self.weights @ (np.log1p(odds) + surplus * whole) - self.saturated
        residuals = np.where(whole > 0, unlikely, -unlikely) - surplus
        return Fit(value, self.weights * residuals, self.weights * unlikely * (1 - unlikely), eta)

    @cached_property
    def saturated(self) -> float:
        shares = np.flatnonzero((self.y > 0) & (self.y < 1))
        return float(self.weights[shares] @ (entr(self.y[shares]) + entr(1 - self.y[shares])))

    def concordance(self, eta: np.ndarray) -> float:
        # Each row counts as a yes that comes first, and as a no that outlasts it.
        is_yes, weights = (
            np.repeat([True, False], len(eta)),
            np.append(self.y, 1 - self.y) * np.tile(self.weights, 2),
        )
        return concordance(
            np.tile(eta + self.offset, 2), 1.0 - is_yes, is_yes, weights, np.zeros(len(weights))
        )
