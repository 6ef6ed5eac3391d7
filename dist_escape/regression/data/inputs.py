"""From what users pass as X, y and weights to arrays: in memory, sparse, or lazy in blocks of whole rows."""

import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import dask.array
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils.validation import check_array, column_or_1d

from dist_escape.errors import InputError
from dist_escape.regression.data.checks import Matrix, unmasked
from dist_escape.regression.data.zarr_table import BLOCK_BYTES, ZarrTable, from_zarr
from dist_escape.regression.data.zarr_witness import with_witnesses

TableLike: TypeAlias = (
    "ArrayLike | pd.DataFrame | sparse.sparray | ZarrTable"  # Dask and zarr arrays are array-like
)
PenaltyFactors: TypeAlias = ArrayLike | Mapping[Any, float] | None

# What pandas and R call the row numbers that they wrote without a name.
_ROW_NUMBERS = re.compile(r"Unnamed: \d+|\s*")


@dataclass(frozen=True)
class RegressionData:
    """X is a NumPy array, a sparse matrix or a Dask array. Only beside the last may y and weights be lazy."""

    X: Any
    y: Any
    weights: Any  # None for equal weights
    names: tuple[str, ...] | None

    @property
    def is_lazy(self) -> bool:
        return isinstance(self.X, dask.array.Array)

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(dask.array.utils.meta_from_array(self.X) if self.is_lazy else self.X)


def as_data(X: TableLike, y: ArrayLike | None, sample_weight: ArrayLike | None = None) -> RegressionData:
    """Check shapes and types. Values are checked where they are read."""
    matrix, names = as_matrix(X)
    if y is None:
        raise InputError("MC+ regression requires y to be passed, but the target y is None.")
    weights = None if sample_weight is None else _as_vector("sample_weight", sample_weight, matrix)
    return RegressionData(matrix, _as_vector("y", y, matrix), weights, names)


def as_matrix(X: TableLike) -> tuple[Any, tuple[str, ...] | None]:
    """The predictors and, if they have any, their names."""
    names = None
    if isinstance(X, ZarrTable):
        return X.to_dask_array(), tuple(X.columns)
    if isinstance(X, pd.DataFrame) or _is_dask_frame(X):
        names = _predictor_names(X)
    if (lazy := _as_lazy("X", X)) is not None:
        if lazy.ndim != 2 or 0 in lazy.shape:
            raise InputError(f"X must have rows and columns, but has the shape {lazy.shape}. Reshape it.")
        if lazy.numblocks[1] > 1:
            lazy = lazy.rechunk({0: "auto", 1: -1}, block_size_limit=BLOCK_BYTES)
        return lazy, names
    matrix = _as_floats("X", X, ndim=2)
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix, copy=not matrix.has_canonical_format)
        matrix.sum_duplicates()
    elif not (matrix.flags.c_contiguous or matrix.flags.f_contiguous):
        # BLAS cannot take other strides.
        matrix = np.ascontiguousarray(matrix)
    return matrix, names


def as_penalty_factors(penalty_factors: Any, table: RegressionData) -> np.ndarray:
    """One factor per column, from a sequence, or from a mapping of some column names to factors."""
    d = table.X.shape[1]
    if penalty_factors is None:
        return np.ones(d)
    if isinstance(penalty_factors, pd.Series) and not pd.api.types.is_numeric_dtype(penalty_factors.index):
        penalty_factors = penalty_factors.to_dict()
    if isinstance(penalty_factors, Mapping):
        by_name = {str(name): factor for name, factor in penalty_factors.items()}
        names = table.names or tuple(map(str, range(d)))
        if unknown := sorted(set(by_name) - set(names)):
            raise InputError(f"penalty_factors names {unknown[0]!r}, which is not a column of X. Check it.")
        penalty_factors = [by_name.get(name, 1.0) for name in names]
    factors = _as_floats("penalty_factors", np.atleast_1d(penalty_factors), ndim=1)
    if factors.shape != (d,):
        raise InputError(
            f"penalty_factors has the shape {factors.shape}. Give one for each of the {d} columns."
        )
    if not (usable := np.isfinite(factors) & (factors >= 0)).all():
        at = int(usable.argmin())
        raise InputError(
            f"The penalty factor of column {table.names[at] if table.names else at!r} is {factors[at]:g}. "
            "Factors must be finite and not negative; 0 leaves a column unpenalized."
        )
    return factors.copy()


def _predictor_names(frame: pd.DataFrame) -> tuple[str, ...]:
    names = tuple(map(str, frame.columns))
    for name, dtype in zip(names, frame.dtypes, strict=True):
        if _ROW_NUMBERS.fullmatch(name):
            raise InputError(
                f"Column {name!r} of X has no name, and is probably row numbers. Drop it, or name it to use it."
            )
        if not (pd.api.types.is_numeric_dtype(dtype) or _holds_numbers(frame, name, dtype)):
            raise InputError(
                f"Column {name!r} of X holds {dtype}, not numbers. Drop it, or encode it (pandas.get_dummies)."
            )
    return names


def _holds_numbers(frame: pd.DataFrame, name: str, dtype: np.dtype) -> bool:
    if not pd.api.types.is_object_dtype(dtype) or _is_dask_frame(frame):
        return False
    column = frame.iloc[:, list(map(str, frame.columns)).index(name)]
    numbers = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
    return pd.api.types.infer_dtype(column) in numbers


def _as_vector(name: str, values: ArrayLike, matrix: "Matrix | dask.array.Array") -> Any:
    vector = _as_lazy(name, values)
    if vector is None or not isinstance(matrix, dask.array.Array):
        vector = _as_floats(name, values if vector is None else vector.compute(), ndim=1)
    if name == "y" and vector.shape == (matrix.shape[0], 1):
        vector = column_or_1d(vector, warn=True) if isinstance(vector, np.ndarray) else vector[:, 0]
    if vector.shape != matrix.shape[:1]:
        raise InputError(
            f"{name} has the shape {vector.shape}, but X has {matrix.shape[0]:,} rows. Give one number a row."
        )
    return vector


def _as_floats(name: str, values: Any, ndim: int) -> Any:
    # scikit-learn's check costs a few percent of a small surface, and has nothing to do here.
    if type(values) is np.ndarray and values.dtype == np.float64 and values.size and values.ndim == ndim:
        return values
    if np.isscalar(values):
        raise InputError(f"{name} must be an array, not {values!r}.")
    try:
        shapes = {"accept_sparse": "csr"} if ndim == 2 else {"ensure_2d": False}
        return check_array(unmasked(values), dtype=float, ensure_all_finite=False, input_name=name, **shapes)
    except ValueError as error:
        raise InputError(f"{name} is not a usable array of numbers: {error}") from None


def _as_lazy(name: str, values: Any) -> Any:
    """A Dask array with known sizes for Dask and zarr input, and None for anything else."""
    if _is_dask_frame(values):
        values = values.astype(float).to_dask_array(lengths=True)
    elif "zarr" in sys.modules and isinstance(values, sys.modules["zarr"].Array) and values.ndim:
        values = from_zarr(values)
    elif isinstance(values, dask.array.Array):
        values = with_witnesses(values)
    if not isinstance(values, dask.array.Array):
        return None
    if values.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {values.dtype}, not real numbers. Convert it.")
    # Counting changes an array in place, so it is done on a copy.
    return values.copy().compute_chunk_sizes() if np.isnan(values.shape).any() else values


def _is_dask_frame(values: object) -> bool:
    return dask.is_dask_collection(values) and hasattr(values, "to_dask_array")
