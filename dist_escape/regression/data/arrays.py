"""Matrices and vectors as users pass them: in memory, sparse, or lazy in blocks of whole rows."""

import sys
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import dask.array
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.utils.validation import check_array, column_or_1d

from dist_escape.errors import InputError
from dist_escape.regression.data.checks import unmasked
from dist_escape.regression.data.zarr_table import BLOCK_BYTES, from_zarr
from dist_escape.regression.data.zarr_witness import with_witnesses
from dist_escape.regression.losses.base import Vectors
from dist_escape.runtime.blocks import Blocks, evaluate
from dist_escape.tables.row_order import is_dask_frame
from dist_escape.tables.survey import numbers


def as_matrix(X: ArrayLike) -> Any:
    """A NumPy array or a sparse matrix of floats, or a Dask array."""
    if (lazy := as_lazy("X", X)) is not None:
        if lazy.ndim != 2 or 0 in lazy.shape:
            raise InputError(f"X must have rows and columns, but has the shape {lazy.shape}. Reshape it.")
        return (
            lazy.rechunk({0: "auto", 1: -1}, block_size_limit=BLOCK_BYTES) if lazy.numblocks[1] > 1 else lazy
        )
    matrix = as_floats("X", X, ndim=2)
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix, copy=not matrix.has_canonical_format)
        matrix.sum_duplicates()
    elif not (matrix.flags.c_contiguous or matrix.flags.f_contiguous):
        # BLAS cannot take other strides.
        matrix = np.ascontiguousarray(matrix)
    return matrix


def as_vector(role: str, values: ArrayLike, n_rows: int, may_be_lazy: bool) -> Any:
    if isinstance(values, pd.Series):
        values = numbers(values, role if values.name is None else str(values.name))
    vector = as_lazy(role, values)
    if vector is None or not may_be_lazy:
        vector = as_floats(role, values if vector is None else vector.compute(), ndim=1)
    if vector.shape == (n_rows, 1):
        vector = column_or_1d(vector, warn=role == "y") if isinstance(vector, np.ndarray) else vector[:, 0]
    if vector.shape != (n_rows,):
        raise InputError(
            f"{role} has the shape {vector.shape}, but X has {n_rows:,} rows. Give one number a row."
        )
    return vector


def squeezed(values: Any) -> Any:
    """A frame of one column as a series."""
    return values.iloc[:, 0] if isinstance(values, pd.DataFrame) and values.shape[1] == 1 else values


def without_rows(role: str, values: Any, positions: np.ndarray, n_rows: int) -> Any:
    """Values that were given for `n_rows` rows, less those at some positions."""
    if not len(positions):
        return values
    if dask.is_dask_collection(values):
        values = values.compute()
    values = values if isinstance(values, pd.Series | pd.DataFrame) else np.asanyarray(values)
    if values.shape[:1] != (n_rows,):
        raise InputError(
            f"{role} has the shape {values.shape}, but X has {n_rows:,} rows. Give one value a row."
        )
    return values[~np.isin(np.arange(n_rows), positions)]


def as_floats(name: str, values: Any, ndim: int) -> Any:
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


def as_lazy(name: str, values: Any) -> Any:
    """A Dask array with known sizes for Dask and zarr input, and None for anything else."""
    if is_dask_frame(values):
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


def computed_together(values: Mapping[str, Any]) -> dict[str, Any]:
    """With the Dask vectors among them in memory, from one run of the tasks that they share."""
    lazy = {name: x for name, x in values.items() if dask.is_dask_collection(x)}
    lazy |= {
        name: with_witnesses(x.rechunk({1: -1}) if x.ndim > 1 else x)
        for name, x in lazy.items()
        if not is_dask_frame(x)
    }
    fetched = evaluate([Blocks.of_collection(x) for x in lazy.values()]) if lazy else []
    joined = (
        pd.concat(parts) if is_dask_frame(x) else np.concatenate(list(map(unmasked, parts)))
        for x, parts in zip(lazy.values(), fetched, strict=True)
    )
    return dict(values) | dict(zip(lazy, joined, strict=True))


def vectors_in_blocks(vectors: Mapping[str, Any], lengths: Sequence[int]) -> Blocks[Vectors]:
    """The rows of each block, from NumPy or Dask arrays."""
    bounds = list(pairwise([0, *accumulate(lengths)]))
    cut = [
        Blocks.of(vector[start:stop] for start, stop in bounds)
        if isinstance(vector, np.ndarray)
        else Blocks.of_collection(vector.rechunk((tuple(lengths),)))
        for vector in vectors.values()
    ]
    return Blocks.from_calls(
        _named, [(list(vectors), *(each.one(k) for each in cut)) for k in range(len(lengths))]
    )


def _named(roles: list[str], *vectors: np.ndarray) -> Vectors:
    return dict(zip(roles, vectors, strict=True))
