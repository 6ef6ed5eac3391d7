"""The few numbers that the driver knows of a side. Those of shards add up."""

from dataclasses import dataclass

import numpy as np

_ROWS_AT_ONCE = 4096
# Above this rank, the products of a few rows are made in the factors' own precision, which halves their cost.
_ALWAYS_FLOAT64 = 64


def products_of(rows: np.ndarray) -> np.ndarray:
    """rows' rows, in float64."""
    products = np.zeros((rows.shape[1],) * 2)
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part = rows[start : start + _ROWS_AT_ONCE].astype(_precision(rows), copy=False)
        products += part.T @ part
    return products


def _precision(factors: np.ndarray) -> np.dtype:
    return factors.dtype if factors.shape[1] > _ALWAYS_FLOAT64 else np.dtype(np.float64)


@dataclass(frozen=True)
class FactorMoments:
    """Of the rows z = (p, bias, 1)."""

    weighted: np.ndarray  # sum of lam_row z z^T
    plain: np.ndarray  # sum of z z^T

    @staticmethod
    def of(factors: np.ndarray, bias: np.ndarray, lam: np.ndarray) -> "FactorMoments":
        size = factors.shape[1] + 2
        weighted, plain = np.zeros((size, size)), np.zeros((size, size))
        for start in range(0, len(bias), _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            rows = np.empty((len(bias[part]), size), _precision(factors))
            rows[:, :-2], rows[:, -2], rows[:, -1] = factors[part], bias[part], 1.0
            plain += rows.T @ rows
            rows *= np.sqrt(lam[part, None])
            weighted += rows.T @ rows
        return FactorMoments(weighted, plain)

    def __add__(self, other: "FactorMoments") -> "FactorMoments":
        return FactorMoments(self.weighted + other.weighted, self.plain + other.plain)

    @property
    def gram(self) -> np.ndarray:
        """sum of lam_row p p^T."""
        return self.weighted[:-2, :-2]

    def penalty(self, lam_bias: float | None) -> float:
        return float(np.trace(self.gram) + (lam_bias or 0.0) * self.plain[-2, -2])

    def after(self, matrix: np.ndarray) -> "FactorMoments":
        """The moments once every z has become z @ matrix."""
        return FactorMoments(matrix.T @ self.weighted @ matrix, matrix.T @ self.plain @ matrix)


@dataclass(frozen=True)
class Summary:
    error: float  # the loss on the ratings of these rows
    factor_penalty: float
    bias_penalty: float
    moments: FactorMoments | None
    gram: np.ndarray | None = None  # sum of p p^T, in a model whose half-steps need it

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(
            self.error + other.error,
            self.factor_penalty + other.factor_penalty,
            self.bias_penalty + other.bias_penalty,
            self.moments + other.moments if self.moments and other.moments else None,
            None if self.gram is None or other.gram is None else self.gram + other.gram,
        )

    @property
    def penalty(self) -> float:
        return self.factor_penalty + self.bias_penalty
