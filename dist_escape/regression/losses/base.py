"""What the solver knows of a family: a sum over rows, and its derivatives in the linear predictor."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from dist_escape.errors import InputError

# One number a row, under "y" and "sample_weight" and, if given, "offset", "time" and "strata".
Vectors: TypeAlias = dict[str, np.ndarray]
Columns: TypeAlias = "np.ndarray | sparse.csr_array"  # a row for each variable


class Fit(NamedTuple):
    """A loss at one linear predictor."""

    value: float  # half the weighted deviance; not finite after an overflow
    residuals: np.ndarray  # its negative gradient
    curvatures: np.ndarray
    eta: np.ndarray  # without the offset


class Curvature(NamedTuple):
    """The Hessian over some variables and the intercept."""

    among: np.ndarray
    with_intercept: np.ndarray
    of_intercept: float


class Loss(ABC):
    """Of some rows, all with a positive weight."""

    has_intercept: ClassVar[bool] = True
    adds_over_rows: ClassVar[bool] = True  # and so can be summed over shards
    ranking: ClassVar[str | None] = None  # what `concordance` is called in this family

    def __init__(self, vectors: Vectors) -> None:
        self.y, self.weights, self.offset = vectors["y"], vectors["sample_weight"], vectors.get("offset", 0.0)

    @staticmethod
    @abstractmethod
    def check(vectors: Vectors, first_row: int) -> None:
        """Refuse values that the family cannot have."""

    @staticmethod
    @abstractmethod
    def null_intercept(mean: float) -> float:
        """For this mean of y and no offset. It raises an `InputError` if there is nothing to learn."""

    @staticmethod
    @abstractmethod
    def response(eta: np.ndarray) -> np.ndarray:
        """What `predict` gives for a linear predictor."""

    @abstractmethod
    def at(self, eta: np.ndarray) -> Fit: ...

    @property
    @abstractmethod
    def saturated(self) -> float:
        """The negative log-likelihood of a perfect fit, which `Fit.value` leaves out."""

    def hessian(self, fit: Fit, columns: Columns, dtype: DTypeLike = np.float64) -> Curvature:
        """The products of dense columns are made in `dtype`."""
        roots = np.sqrt(fit.curvatures)
        if isinstance(columns, np.ndarray):
            scaled = np.multiply(columns, roots, out=np.empty_like(columns, dtype))
            among = (scaled @ scaled.T).astype(float, copy=False)
        else:
            among = ((columns * fit.curvatures) @ columns.T).toarray()
        return Curvature(among, columns @ fit.curvatures, fit.curvatures.sum())

    def concordance(self, eta: np.ndarray) -> float:
        """The share of comparable pairs of rows that `eta` puts in the right order; NaN if there are none."""
        raise NotImplementedError


def refuse_first(is_bad: np.ndarray, role: str, values: np.ndarray, first_row: int, remedy: str) -> None:
    if is_bad.any():
        row = int(is_bad.argmax())
        value = "NaN" if np.isnan(values[row]) else f"{values[row]:g}"
        raise InputError(f"{role} has {value} in row {first_row + row} (counting from 0). {remedy}")
