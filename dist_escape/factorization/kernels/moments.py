"""Second moments of a side, and the affine maps that searches apply to it.

Both work on the augmented rows z = (p, bias, 1), of length rank + 2.
"""

from dataclasses import dataclass

import numpy as np

from dist_escape.factorization.kernels.factors import FactorBlock

_ROWS_AT_ONCE = 4096


@dataclass(frozen=True)
class Moments:
    weighted: np.ndarray  # sum of lam_row z z^T
    plain: np.ndarray  # sum of z z^T

    @staticmethod
    def of(block: FactorBlock, lam: np.ndarray) -> "Moments":
        size = block.rank + 2
        weighted, plain = np.zeros((size, size)), np.zeros((size, size))
        for start in range(0, len(block), _ROWS_AT_ONCE):
            part = block.between(start, start + _ROWS_AT_ONCE)
            rows = np.empty((len(part), size))
            rows[:, :-2], rows[:, -2], rows[:, -1] = part.factors, part.bias, 1.0
            plain += rows.T @ rows
            rows *= np.sqrt(lam[start : start + _ROWS_AT_ONCE, None])
            weighted += rows.T @ rows
        return Moments(weighted, plain)

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.weighted + other.weighted, self.plain + other.plain)

    @property
    def gram(self) -> np.ndarray:
        """sum of lam_row p p^T."""
        return self.weighted[:-2, :-2]

    def penalty(self, lam_bias: float | None) -> float:
        return float(np.trace(self.gram) + (lam_bias or 0.0) * self.plain[-2, -2])

    def after(self, matrix: np.ndarray) -> "Moments":
        """The moments once every z has become z @ matrix."""
        return Moments(matrix.T @ self.weighted @ matrix, matrix.T @ self.plain @ matrix)


def affine(block: FactorBlock, matrix: np.ndarray) -> FactorBlock:
    """The block with rows z @ matrix. The map never mixes the bias into the factors."""
    matrix = matrix.astype(block.dtype)
    factors = block.factors @ matrix[:-2, :-2] + matrix[-1, :-2]
    bias = block.factors @ matrix[:-2, -2] + block.bias * matrix[-2, -2] + matrix[-1, -2]
    return FactorBlock.of(factors, bias, block.dtype)


def linear(block: FactorBlock, matrix: np.ndarray) -> FactorBlock:
    """The block with factors p @ matrix, and the same biases."""
    return FactorBlock.of(block.factors @ matrix, block.bias, block.dtype)
