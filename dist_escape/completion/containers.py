"""Tables of numbers as users hold them: read in blocks of whole rows, and given back in the same kind."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, TypeAlias, TypeVar

import dask
import dask.array
import numpy as np
import pandas as pd
import zarr
from pandas.api import types
from scipy.sparse import issparse
from sklearn.utils import check_array

from dist_escape.errors import InputError
from dist_escape.runtime.blocks import Blocks
from dist_escape.runtime.outages import computed
from dist_escape.runtime.workers import local_memory, require_memory
from dist_escape.tables.frames import as_pandas
from dist_escape.tables.table import shown

R = TypeVar("R")
Block: TypeAlias = np.ndarray | pd.DataFrame
Fill = Callable[[np.ndarray], np.ndarray]

_CELLS_AT_ONCE = 4_000_000
_LABELS_REMEDY = "If it labels the rows, make it the index or drop it. Otherwise write a gap as NaN."


class Container(ABC):
    header: Block  # no rows, but the columns

    @abstractmethod
    def each_block(
        self, function: Callable[..., R], firsts: Sequence[int] | None, *arguments: object
    ) -> list[R]:
        """`function(block, its first row, *arguments)`. The first rows are None until a pass has counted them."""

    @abstractmethod
    def filled(self, fill: Fill) -> Any: ...

    def frame_of(
        self, function: Callable[..., pd.DataFrame], firsts: Sequence[int], *arguments: object
    ) -> Any:
        """Those frames as one, which stays lazy if the table is."""
        return pd.concat(self.each_block(function, firsts, *arguments), ignore_index=True)

    @property
    def columns(self) -> pd.Index:
        return (
            self.header.columns
            if isinstance(self.header, pd.DataFrame)
            else pd.RangeIndex(self.header.shape[1])
        )


def container_of(X: Any) -> Container:
    if issparse(X):
        raise InputError(
            "A sparse matrix does not say which of its zeros are gaps. Give a dense table with NaN in the gaps, or "
            "fit its stored cells with MatrixFactorization."
        )
    if isinstance(X, str) or hasattr(X, "__fspath__"):
        raise InputError(
            "Give the table itself, such as pandas.read_csv(path), or use `dist-escape complete`."
        )
    if isinstance(X, zarr.Array):
        return _Zarr(X)
    if isinstance(X, dask.array.Array):
        return _DaskArray(X)
    if dask.is_dask_collection(X) and hasattr(X, "columns"):
        return _DaskFrame(X)
    return _InMemory(X)


def numbers_in(block: Block) -> np.ndarray:
    """As float64, with NaN in the gaps."""
    if isinstance(block, pd.DataFrame):
        if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(block.dtypes)):
            values = block.to_numpy(np.float64)
        else:
            values = np.column_stack([_column_numbers(name, cells) for name, cells in block.items()])
    elif block.dtype.kind in "biuf":
        values = np.ma.filled(block.astype(np.float64, copy=False), np.nan)
    elif block.dtype.kind in "mM":
        return numbers_in(pd.DataFrame(block))
    else:
        return numbers_in(pd.DataFrame(np.ma.filled(block.astype(object), None)))
    if (infinite := np.isinf(values)).any():
        row, column = np.argwhere(infinite)[0].tolist()
        name = block.columns[column] if isinstance(block, pd.DataFrame) else column
        raise InputError(
            f"The column {shown(name)} holds {values[row, column]}, which is not a finite number. "
            "Correct it, or write NaN there to have it filled."
        )
    return values


def _column_numbers(name: object, cells: pd.Series) -> np.ndarray:
    if types.is_numeric_dtype(cells) and cells.dtype.kind != "c":
        if cells.dtype.kind in "iu" and cells.hasnans and (cells.abs() > 2**53).any():
            raise InputError(f"The column {shown(name)} has more digits than a float keeps. {_LABELS_REMEDY}")
        return cells.to_numpy(np.float64, na_value=np.nan)
    objects = cells.to_numpy(object)
    known = pd.notna(objects)
    for cell in objects[known]:
        if isinstance(cell, str | bytes | complex) or types.is_scalar(cell) != hasattr(cell, "__float__"):
            raise InputError(
                f"The column {shown(name)} holds {shown(cell)}, which is not a number. {_LABELS_REMEDY}"
            )
    return np.where(known, objects, np.nan).astype(np.float64)


def filled_block(block: Block, fill: Fill) -> Block:
    """Floats keep their type, and other columns become float64."""
    if not isinstance(block, pd.DataFrame):
        return fill(numbers_in(block)).astype(_float_type(block.dtype), copy=False)
    values = numbers_in(block)
    return _with_columns(block, fill(values), np.ones(block.shape[1], bool))


def _with_columns(frame: pd.DataFrame, values: np.ndarray, replaced: np.ndarray) -> pd.DataFrame:
    dtypes = [_float_type(dtype) for dtype in frame.dtypes]
    if replaced.all() and len(set(dtypes)) == 1 and isinstance(dtypes[0], np.dtype):
        result = pd.DataFrame(values.astype(dtypes[0], copy=False), frame.index, frame.columns)
    else:
        columns = {
            k: pd.array(values[:, k], dtype) if replaced[k] else frame.iloc[:, k].array
            for k, dtype in enumerate(dtypes)
        }
        result = pd.DataFrame(columns, frame.index).set_axis(frame.columns, axis=1)
    result.attrs = frame.attrs
    return result


def _float_type(dtype: Any) -> Any:
    return dtype if dtype.kind == "f" else np.dtype(np.float64)


def _rows_at_once(n_columns: int) -> int:
    return max(1, _CELLS_AT_ONCE // max(n_columns, 1))


class _InMemory(Container):
    def __init__(self, X: Any) -> None:
        self._given, table = X, pd.DataFrame(X) if isinstance(X, dict) else as_pandas(X)
        if isinstance(table, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in table):
            table = np.ma.array(table)
        if not isinstance(table, pd.DataFrame):
            plain = np.ma.getdata(table) if isinstance(table, np.ma.MaskedArray) else table
            array = _checked(plain)
            table = np.ma.array(array, mask=table.mask) if plain is not table else array
        elif not table.shape[1]:
            raise InputError("The table has no columns. Give a table of numbers.")
        self._table, rows = table, table.iloc if isinstance(table, pd.DataFrame) else table
        step = _rows_at_once(table.shape[1])
        self._blocks = {first: rows[first : first + step] for first in range(0, max(len(table), 1), step)}
        self.header = rows[:0]

    def each_block(
        self, function: Callable[..., R], firsts: Sequence[int] | None, *arguments: object
    ) -> list[R]:
        return [function(block, first, *arguments) for first, block in self._blocks.items()]

    def filled(self, fill: Fill) -> Any:
        given, table = self._given, self._table
        values = np.empty(
            table.shape, np.float64 if isinstance(table, pd.DataFrame) else _float_type(table.dtype)
        )
        for first, block in self._blocks.items():
            values[first : first + len(block)] = fill(numbers_in(block))
        library = type(given).__module__.partition(".")[0]
        if not isinstance(table, pd.DataFrame):
            return given.copy(data=values) if library == "xarray" else values
        # A column without gaps stays as it is, so whole numbers keep their type and all their digits.
        frame = _with_columns(
            table, values, table.isna().any().to_numpy() | (table.dtypes == np.float64).to_numpy()
        )
        if library == "polars":
            result = sys.modules["polars"].from_pandas(frame)
            return result.lazy() if type(given).__name__ == "LazyFrame" else result
        return type(given).from_pandas(frame, preserve_index=None) if library == "pyarrow" else frame


def _checked(X: Any) -> np.ndarray:
    """Scikit-learn's own refusals, whose wording its users know."""
    if isinstance(X, list | tuple) and any(
        isinstance(cell, str) for row in X if np.iterable(row) for cell in row
    ):
        X = np.array(X, object)  # or NumPy would turn the numbers into text too
    try:
        return check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
    except ValueError as error:
        raise InputError(str(error)) from None


class _Lazy(Container):
    _rows: Any  # a Dask collection whose blocks have whole rows

    def each_block(
        self, function: Callable[..., R], firsts: Sequence[int] | None, *arguments: object
    ) -> list[R]:
        blocks = Blocks.of_collection(self._rows)
        return blocks.map(function, Blocks.of(firsts or [None] * len(blocks)), *arguments).fused().compute()

    def frame_of(
        self, function: Callable[..., pd.DataFrame], firsts: Sequence[int], *arguments: object
    ) -> Any:
        import dask.dataframe as dd

        shared = [dask.delayed(each, traverse=False) for each in arguments]
        blocks = (
            np.ravel(self._rows.to_delayed())
            if isinstance(self._rows, dask.array.Array)
            else self._rows.to_delayed()
        )
        parts = [
            dask.delayed(function)(block, first, *shared) for block, first in zip(blocks, firsts, strict=True)
        ]
        return dd.from_delayed(parts, meta=function(self.header, 0, *arguments), verify_meta=False)


class _DaskArray(_Lazy):
    def __init__(self, X: dask.array.Array) -> None:
        if X.ndim != 2 or not X.shape[1] > 0:
            raise InputError(
                f"A table has rows and a known number of columns, not the shape {X.shape}. Reshape it."
            )
        rows = min(X.chunksize[0], _rows_at_once(X.shape[1]))
        self._rows = X.rechunk({1: -1} if np.isnan(X.shape[0]) else (max(rows, 1), -1))
        self.header = np.empty((0, X.shape[1]))

    def filled(self, fill: Fill) -> Any:
        meta = np.empty((0, 0), _float_type(self._rows.dtype))
        return self._rows.map_blocks(filled_block, dask.delayed(fill, traverse=False), meta=meta)


class _DaskFrame(_Lazy):
    def __init__(self, X: Any) -> None:
        self._rows, self.header = X, X._meta

    def filled(self, fill: Fill) -> Any:
        meta = _with_columns(self.header, np.empty(self.header.shape), np.ones(self.header.shape[1], bool))
        shared = dask.delayed(fill, traverse=False)
        return self._rows.map_partitions(filled_block, shared, meta=meta, align_dataframes=False)


class _Zarr(_DaskArray):
    def __init__(self, X: zarr.Array) -> None:
        # A name of its own, since Dask's would be the same for a store that has been rewritten.
        lazy = dask.array.from_array(X, chunks=X.chunks, name=False)
        # Cells that were never written hold the fill value. The default of 0 may well be a measurement.
        marks = X.fill_value or None, X.attrs.get("_FillValue"), X.attrs.get("missing_value")
        for mark in {mark for mark in marks if isinstance(mark, Real) and not np.isnan(float(mark))}:
            lazy = dask.array.where(lazy == mark, np.nan, lazy)
        super().__init__(lazy)
        self._given = X

    def filled(self, fill: Fill) -> zarr.Array:
        lazy, given = super().filled(fill), self._given
        remedy = "Give dask.array.from_zarr(X), and write the lazy result with its to_zarr."
        require_memory(
            1.5 * lazy.nbytes, local_memory(), "The filled table, as a zarr array in memory,", remedy
        )
        names = getattr(given.metadata, "dimension_names", None)
        result = zarr.create_array(
            {},
            shape=given.shape,
            chunks=given.chunks,
            shards=given.shards,
            fill_value=np.nan,
            dtype=lazy.dtype,
            attributes=dict(given.attrs),
            dimension_names=names,
        )
        step = given.chunks[0] * max(1, 4 * _rows_at_once(given.shape[1]) // given.chunks[0])
        for first in range(0, given.shape[0], step):
            result[first : first + step] = computed(lazy[first : first + step])[0]
        return result
